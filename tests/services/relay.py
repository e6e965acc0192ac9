"""A relay in front of a test's own broker, through which a client's first batch is refused."""

import socket
import struct
import threading
from contextlib import suppress

from stream_agg.demo.services import HOST

_PRODUCE = b"\0\0"
"""The API key with which a produce request begins."""


class FirstBatchRefused:
    """As if the broker became a partition's leader between a producer's first two requests.

    The first is held until the second comes, and is then passed on under the name of a topic that
    does not exist. Kafka itself refuses the one, with an error that may be retried, and stores the
    other. `is_holding` is set once the first has come.
    """

    def __init__(self, broker, topic):
        self._broker_port, self._topic = int(broker.rpartition(":")[2]), topic.encode()
        self._no_topic = b"x" * len(self._topic)
        self._server = socket.create_server((HOST, 0))
        self._port = self._server.getsockname()[1]
        self.address = f"{HOST}:{self._port}"
        self.is_holding, self._held = threading.Event(), None
        _in_background(self._accept)

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        while True:
            client, _ = self._server.accept()
            broker = socket.create_connection((HOST, self._broker_port))
            _in_background(_pass_on, client, broker, self._request)
            _in_background(_pass_on, broker, client, self._response)

    def _request(self, frame):
        if not frame.startswith(_PRODUCE):
            return [frame]
        if not self.is_holding.is_set():
            self._held = frame.replace(self._topic, self._no_topic)
            self.is_holding.set()
            return []
        held, self._held = self._held, None
        return [held, frame] if held else [frame]

    def _response(self, frame):
        """The broker's metadata must name the relay, or the client would go past it."""
        real, own = (HOST.encode() + struct.pack(">i", p) for p in (self._broker_port, self._port))
        return [frame.replace(real, own).replace(self._no_topic, self._topic)]


def _pass_on(source, target, rewrite):
    """Each request and response of Kafka's is a frame, with its length in the four bytes before."""
    with source, source.makefile("rb") as stream:
        while length := stream.read(4):
            for frame in rewrite(stream.read(int.from_bytes(length))):
                target.sendall(len(frame).to_bytes(4) + frame)
        target.shutdown(socket.SHUT_WR)


def _in_background(function, *arguments):
    def run():
        with suppress(OSError):  # The other end has gone.
            function(*arguments)

    threading.Thread(target=run, daemon=True).start()

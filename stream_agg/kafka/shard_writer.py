"""Writing packets and models to the shard topic, in records as small as the topic demands.

Someone else may have created the topic, or may change it, and a worker need not be allowed to read
its configuration. So the limit is learnt from the broker's refusals.
"""

import logging
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from stream_agg.engine import model_parts
from stream_agg.engine.log import FittedModel, Packet
from stream_agg.events.rejection import Origin, Rejection
from stream_agg.kafka import shard_log
from stream_agg.kafka.clients import MAX_MESSAGE_BYTES
from stream_agg.kafka.packing import Packer
from stream_agg.kafka.publisher import Publisher, RecordTooLargeError

log = logging.getLogger(__name__)

PACKET_BYTES = 900_000
"""The limit to start with. It fits Kafka's default, with room for a record's framing."""
_SMALLEST_LIMIT = 3000
"""A packet of one clock, or the header of a model's part, always fits this."""


class ShardWriter:
    """Each method returns once Kafka has acknowledged. What arrives twice is applied once."""

    def __init__(self, publisher: Publisher, topic: str) -> None:
        self._publisher, self._topic = publisher, topic
        self._limit = PACKET_BYTES
        self._largest_whole_model = MAX_MESSAGE_BYTES

    def write_events(self, packers: Sequence[Packer]) -> list[Rejection]:
        """Write the packers' events in order, and return those that no record can hold."""
        while True:
            try:
                too_large = [origin for packer in packers for origin in self._send(packer)]
                self._publisher.flush()
                break
            except RecordTooLargeError as error:
                self._halve_limit(error)
        detail = f"the event is too large for {self._topic}; raise that topic's max.message.bytes"
        return [Rejection("limit", detail, origin) for origin in too_large]

    def write_model(self, model: FittedModel, shard: int) -> None:
        """Write a model as one record if the topic takes that, and otherwise in parts."""
        whole = shard_log.pack(model)
        if len(whole) <= self._largest_whole_model:
            try:
                return self._write(whole, shard)
            except RecordTooLargeError:
                self._largest_whole_model = len(whole) // 2
        while True:
            try:
                for part in model_parts.split(model, self._limit):
                    carrier = Packet("", "", 0, 0.0, [], {}, model_part=part)
                    self._write(shard_log.pack(carrier), shard)
                return None
            except RecordTooLargeError as error:
                self._halve_limit(error)

    def _send(self, packer: Packer) -> Iterator[Origin]:
        for index, records in enumerate(zip_longest(*packer.records(self._limit))):
            if index:
                # A shard drops what lies behind the last position it applied, so the next part of
                # a packet must not arrive if this one is refused.
                self._publisher.flush()
            for shard, record in enumerate(records):
                if isinstance(record, Origin):
                    yield record
                elif record:
                    self._publisher.send(self._topic, None, record, partition=shard)

    def _write(self, record: bytes, shard: int) -> None:
        self._publisher.send(self._topic, None, record, partition=shard)
        self._publisher.flush()

    def _halve_limit(self, error: RecordTooLargeError) -> None:
        if self._limit // 2 < _SMALLEST_LIMIT:
            raise RecordTooLargeError(f"{error}; raise that topic's max.message.bytes") from None
        self._limit //= 2
        log.info(
            "the shard topic refused a record; making them smaller", extra={"bytes": self._limit}
        )

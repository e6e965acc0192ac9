"""A reverse proxy that serves a worker under a path prefix, and nothing outside it."""

import threading
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from stream_agg.demo.services import HOST


@contextmanager
def proxied(port, prefix):
    """The proxy's address with the prefix, and a list that collects the paths asked outside it."""
    strays = []

    class Forwarder(BaseHTTPRequestHandler):
        def do_GET(self):
            if not self.path.startswith(f"{prefix}/"):
                strays.append(self.path)
                self.send_error(404)
                return
            with closing(HTTPConnection(HOST, port)) as worker, suppress(ConnectionError):
                worker.request("GET", self.path.removeprefix(prefix), headers=dict(self.headers))
                answer = worker.getresponse()
                self.send_response(answer.status)
                for name, value in answer.getheaders():
                    if name != "Transfer-Encoding":
                        self.send_header(name, value)
                self.end_headers()
                while chunk := answer.read1():
                    self.wfile.write(chunk)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer((HOST, 0), Forwarder) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://{HOST}:{server.server_port}{prefix}", strays
        finally:
            server.shutdown()

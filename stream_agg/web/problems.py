"""Requests that cannot be answered, and the JSON that says why."""

import logging

from aiohttp import web
from aiohttp.typedefs import Handler

from stream_agg.errors import StreamAggError
from stream_agg.events.output import encode

log = logging.getLogger(__name__)

_STATUS = {
    "bad_request": 400,
    "unauthorized": 401,
    "not_found": 404,
    "read_only": 405,
    "internal": 500,
    "busy": 503,
    "unavailable": 503,
}
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    405: {"Allow": "GET"},
    503: {"Retry-After": "1"},
}


class RequestError(StreamAggError):
    """Raise this to answer a request with an error.

    `code` is for programs and decides the HTTP status. The message is for people.
    """

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def body(self) -> bytes:
        return encode({"error": self.code, "message": str(self)})

    def response(self) -> web.Response:
        status = _STATUS[self.code]
        headers = _HEADERS.get(status)
        return web.Response(
            body=self.body(), status=status, headers=headers, content_type="application/json"
        )


@web.middleware
async def as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Answer every failure, expected or not, with the API's JSON form of an error."""
    try:
        return await handler(request)
    except RequestError as error:
        problem = error
    except web.HTTPNotFound:
        problem = RequestError("not_found", "there is no such route; start at /api/v1/domains")
    except web.HTTPMethodNotAllowed:
        problem = RequestError("read_only", "only GET is served; send events through Kafka")
    except Exception:
        log.exception("a request failed", extra={"path": request.path})
        problem = RequestError("internal", "the request failed; the worker's log has the cause")
    return problem.response()

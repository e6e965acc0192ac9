"""HTTP security: the bearer token, and headers that limit what a browser lets the page do."""

import hashlib
import hmac
import logging

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from stream_agg.web.problems import RequestError

_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # The browser itself then refuses to turn any string into markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def guarded(handler: Handler, token: str | None) -> Handler:
    """The handler, made to refuse requests without the token. With no token set, it is open."""
    if not token:
        return handler
    expected = _digest(token)

    async def handle(request: web.Request) -> web.StreamResponse:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            message = "this worker needs its http_token; send `Authorization: Bearer TOKEN`"
            raise RequestError("unauthorized", message)
        if not hmac.compare_digest(_digest(given), expected):
            raise RequestError("unauthorized", "the token is not this worker's http_token")
        return await handler(request)

    return handle


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def quotes_no_request(record: logging.LogRecord) -> bool:
    """A log filter that drops aiohttp's parse errors, which may quote a line with the token."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def _digest(token: str) -> bytes:
    """A hash of the token. All hashes are equally long, so comparing them hides its length too."""
    return hashlib.sha256(token.strip().encode(errors="surrogateescape")).digest()

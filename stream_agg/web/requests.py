"""The query parameters of each route, paging by cursor, and the JSON that answers a bad request.

Ids go in the query and not in the path, since clients rewrite `..` and `/` in a path. A cursor is
the sort key of a page's last item, so items that come or go do not shift the later pages.
"""

import logging
from base64 import urlsafe_b64decode, urlsafe_b64encode
from bisect import bisect_right
from collections.abc import Sequence
from math import inf
from typing import Annotated, TypeVar, get_args

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from msgspec import Meta, Struct, field

from stream_agg.errors import StreamAggError
from stream_agg.events.limits import MAX_ID_LENGTH
from stream_agg.events.mismatch import Mismatch
from stream_agg.events.output import Status, encode
from stream_agg.events.rejection import RefusedError
from stream_agg.events.times import parse_time
from stream_agg.events.wire import DEFAULT_DOMAIN
from stream_agg.store.overview import SortKey

log = logging.getLogger(__name__)

_STATUS = {
    "bad_request": 400,
    "unauthorized": 401,
    "forbidden": 403,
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

DEFAULT_LIMIT, MAX_LIMIT = 100, 1000

Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
Limit = Annotated[int, Meta(ge=1, le=MAX_LIMIT)]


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


class Query(Struct, frozen=True, kw_only=True):
    """The parameters of a route. A subclass's fields are the only ones that the route accepts."""


class PageQuery(Query, frozen=True, kw_only=True):
    limit: Limit = DEFAULT_LIMIT
    cursor: str | None = None

    def page_of(self, sort_keys: Sequence[SortKey]) -> tuple[slice, str | None]:
        """This page's slice of an ascending list, and the cursor to the next page, if any."""
        last = sort_key_in(self.cursor)
        start = bisect_right(sort_keys, last) if last else 0
        end = start + self.limit
        return slice(start, end), cursor_at(sort_keys[end - 1] if end < len(sort_keys) else None)


class DomainQuery(Query, frozen=True, kw_only=True):
    domain: Id = DEFAULT_DOMAIN


class DomainPageQuery(PageQuery, frozen=True, kw_only=True):
    domain: Id = DEFAULT_DOMAIN


class SearchQuery(DomainQuery, frozen=True, kw_only=True):
    search: Annotated[str, Meta(max_length=MAX_ID_LENGTH)] = ""
    status: Status | None = None
    tag: Id | None = None
    series: Id | None = None
    view: Id | None = None


class QuestionsQuery(SearchQuery, frozen=True, kw_only=True):
    """A struct cannot take fields from two bases, so it has those of `PageQuery` again."""

    limit: Limit = DEFAULT_LIMIT
    cursor: str | None = None


class QuestionQuery(DomainPageQuery, frozen=True, kw_only=True):
    question: Id
    view: Id | None = None
    as_quantiles: bool = False
    at: str | None = None

    def time(self) -> float:
        """The event time that is asked about, which is infinite for the present."""
        try:
            return inf if self.at is None else parse_time(self.at, "at")
        except RefusedError as refusal:
            raise RequestError("bad_request", refusal.detail) from None


class ForecastersQuery(DomainPageQuery, frozen=True, kw_only=True):
    since: str | None = field(default=None, name="from")
    until: str | None = field(default=None, name="to")
    tag: Id | None = None
    series: Id | None = None
    sort: str = "rating"
    reverse: bool = False


class ForecasterQuery(DomainQuery, frozen=True, kw_only=True):
    forecaster: Id


class FeedQuery(Query, frozen=True, kw_only=True):
    domain: Id | None = None
    question: Id | None = None
    view: Id | None = None


Q = TypeVar("Q", bound=Query)


def parse(request: web.Request, query_type: type[Q]) -> Q:
    """The request's parameters. A missing, unknown, repeated or wrong one is a `bad_request`."""
    given, known = request.query, [each.encode_name for each in msgspec.structs.fields(query_type)]
    for name in given:
        if name not in known:
            message = f"there is no parameter {name!r:.40}; this route takes {', '.join(known)}"
            raise RequestError("bad_request", message)
        if len(given.getall(name)) > 1:
            raise RequestError("bad_request", f"the parameter {name} is given twice; give it once")
    try:
        return msgspec.convert(dict(given), query_type, strict=False)
    except msgspec.ValidationError as error:
        mismatch = Mismatch.of(error)
        name = mismatch.missing or mismatch.path[0]
        if mismatch.missing:
            cause = "it is required"
        elif name == "limit":
            cause = f"give a whole number from 1 to {MAX_LIMIT}"
        elif name in ("as_quantiles", "reverse"):
            cause = "give true or false"
        elif name == "status":
            cause = f"give one of {', '.join(get_args(Status))}"
        elif name == "search":
            cause = f"give up to {MAX_ID_LENGTH} characters"
        else:
            cause = f"an id has 1 to {MAX_ID_LENGTH} characters"
        raise RequestError("bad_request", f"wrong parameter {name}: {cause}") from None


def sort_key_in(cursor: str | None) -> SortKey | None:
    """The sort key at which the previous page ended, or None for the first page."""
    if cursor is None:
        return None
    try:
        return msgspec.json.decode(urlsafe_b64decode(f"{cursor}=="), type=SortKey)
    except (ValueError, msgspec.DecodeError):
        message = "the cursor is not one that this API gave; pass the last page's `next`"
        raise RequestError("bad_request", message) from None


def cursor_at(last: SortKey | None) -> str | None:
    """The cursor for the page that follows this sort key, or None without one."""
    return urlsafe_b64encode(msgspec.json.encode(last)).decode().rstrip("=") if last else None

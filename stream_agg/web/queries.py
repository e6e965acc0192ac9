"""What a request may ask. Ids go in the query, since clients rewrite `..` and `/` in a path."""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from bisect import bisect_right
from collections.abc import Sequence
from typing import Annotated, TypeVar

import msgspec
from aiohttp import web
from msgspec import Meta, Struct

from stream_agg.events.limits import MAX_ID_LENGTH
from stream_agg.events.wire import DEFAULT_DOMAIN
from stream_agg.store.browsing import Place
from stream_agg.web.problems import RequestError

MAX_LIMIT = 1000

Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]


class Query(Struct, frozen=True, kw_only=True):
    pass


class PageQuery(Query, frozen=True, kw_only=True):
    limit: Annotated[int, Meta(ge=1, le=MAX_LIMIT)] = 100
    cursor: str | None = None

    def place(self) -> Place | None:
        """Where the previous page ended."""
        if self.cursor is None:
            return None
        try:
            return msgspec.json.decode(urlsafe_b64decode(f"{self.cursor}=="), type=Place)
        except (ValueError, msgspec.DecodeError):
            message = "the cursor is not one that this API gave; pass the last page's `next`"
            raise RequestError("bad_request", message) from None

    def page_of(self, places: Sequence[Place]) -> tuple[slice, str | None]:
        """The part of an ascending list that is asked for, and the cursor to the rest."""
        place = self.place()
        start = bisect_right(places, place) if place else 0
        end = start + self.limit
        return slice(start, end), cursor_at(places[end - 1] if end < len(places) else None)


class DomainQuery(Query, frozen=True, kw_only=True):
    domain: Id = DEFAULT_DOMAIN


class DomainPageQuery(PageQuery, frozen=True, kw_only=True):
    domain: Id = DEFAULT_DOMAIN


class QuestionQuery(DomainPageQuery, frozen=True, kw_only=True):
    question: Id


class FeedQuery(Query, frozen=True, kw_only=True):
    domain: Id | None = None
    question: Id | None = None


Q = TypeVar("Q", bound=Query)


def parse(request: web.Request, kind: type[Q]) -> Q:
    given, known = request.query, kind.__struct_fields__
    for name in given:
        if name not in known:
            message = f"there is no parameter {name!r:.40}; this route takes {', '.join(known)}"
            raise RequestError("bad_request", message)
        if len(given.getall(name)) > 1:
            raise RequestError("bad_request", f"the parameter {name} is given twice; give it once")
    try:
        return msgspec.convert(dict(given), kind, strict=False)
    except msgspec.ValidationError as error:
        cause, _, name = str(error).removesuffix("`").partition(" - at `$.")
        if name == "limit":
            cause = f"give a whole number from 1 to {MAX_LIMIT}"
        elif name:
            cause = f"an id has 1 to {MAX_ID_LENGTH} characters"
        else:
            name, cause = cause.rpartition("`")[2], "it is required"
        raise RequestError("bad_request", f"wrong parameter {name}: {cause}") from None


def cursor_at(place: Place | None) -> str | None:
    return urlsafe_b64encode(msgspec.json.encode(place)).decode().rstrip("=") if place else None

"""The read-only JSON API. `docs/reference/http.md` describes each route."""

import time
from collections.abc import Callable
from typing import NamedTuple

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from stream_agg.engine.leaderboard import ALL_TIME, Leaderboard, Selection, require_order
from stream_agg.engine.presenting import consensus_event
from stream_agg.engine.question import QuestionState
from stream_agg.errors import StreamAggError
from stream_agg.events.output import MetricsEvent, encode
from stream_agg.store.labels import Search
from stream_agg.store.overview import (
    Overview,
    domain_names,
    question_counts,
)
from stream_agg.store.scorecards import leaderboard
from stream_agg.store.search import newest_states
from stream_agg.views import MAIN
from stream_agg.web.access import Access
from stream_agg.web.download import Downloads, csv_parts
from stream_agg.web.forecaster import record_of
from stream_agg.web.paced_reader import PacedReader
from stream_agg.web.question import Json, answer_on, labels
from stream_agg.web.requests import (
    DomainQuery,
    ForecasterQuery,
    ForecastersQuery,
    PageQuery,
    Q,
    QuestionQuery,
    QuestionsQuery,
    RequestError,
    SearchQuery,
    cursor_at,
    parse,
    sort_key_in,
)

_KEPT_RANKINGS = 16
_REUSE_FACTOR = 20
"""A ranking is reused, even if out of date, for this many times the processor time it took."""

CORE_SHARE = 0.15
"""The share of the worker's processor time that answering requests may take."""


class Ranking(NamedTuple):
    """A leaderboard, at one version of its domain's report."""

    version: int
    board: Leaderboard
    reused_until: float


class Rankings:
    """Caches the leaderboards asked for most recently, as each reads much.

    It is not thread-safe.
    """

    def __init__(self, overview: Overview) -> None:
        self._overview = overview
        self._kept: dict[tuple[str, Selection, str], Ranking] = {}

    def of(self, domain: str, selection: Selection = ALL_TIME, sort: str = "rating") -> Leaderboard:
        """It is made again if the domain's scores have changed, and it is old enough."""
        key, version = (domain, selection, sort), self._overview.report_version(domain)
        ranking = self._kept.pop(key, None)
        if not ranking or (ranking.version != version and ranking.reused_until < time.monotonic()):
            started = time.thread_time()
            board = leaderboard(self._overview, *key)
            until = time.monotonic() + _REUSE_FACTOR * (time.thread_time() - started)
            ranking = Ranking(version, board, until)
        self._kept[key] = ranking
        if len(self._kept) > _KEPT_RANKINGS:
            del self._kept[next(iter(self._kept))]
        return ranking.board


class Api:
    """The API's routes. Each answer is read, built and encoded on a `PacedReader`'s thread."""

    def __init__(self, overview: Overview, access: Access) -> None:
        self._overview, self._access, self._reader = overview, access, PacedReader(CORE_SHARE)
        self._rankings, self._downloads = Rankings(overview), Downloads(self._reader)

    def handlers(self) -> dict[str, Handler]:
        """The handler of each route, by its name under `/api/v1/`."""
        return {
            "domains": self._handler(PageQuery, self._domains, self._public_domains),
            "questions": self._handler(QuestionsQuery, self._questions, self._questions),
            "questions.csv": self._download,
            "question": self._handler(QuestionQuery, self._question, self._consensus),
            "forecasters": self._handler(ForecastersQuery, self._forecasters),
            "forecaster": self._handler(ForecasterQuery, self._forecaster),
            "methods": self._handler(DomainQuery, self._methods, self._accuracy),
        }

    def close(self) -> None:
        self._reader.close()

    def _handler(
        self,
        query_type: type[Q],
        whole: Callable[[Q], Json],
        public: Callable[[Q], Json] | None = None,
    ) -> Handler:
        """`public` answers a caller who may read nothing of any forecaster, if the route can."""

        async def handle(request: web.Request) -> web.Response:
            level = self._access.require(request, "consensus" if public else "all")
            answer = public if public and level != "all" else whole
            query = parse(request, query_type)
            body = await self._reader.run(lambda: encode(answer(query)))
            return web.Response(body=body, content_type="application/json")

        return handle

    def _domains(self, query: PageQuery) -> Json:
        names = sorted(domain_names(self._overview))
        page, cursor = query.page_of([(0, name) for name in names])
        counts, settings = question_counts(self._overview, names[page]), self._overview.settings
        domains = [
            {"domain": name, "method": settings.method_for(name).name, "questions": count}
            | ({"views": views} if (views := settings.views_of(name)) else {})
            for name, count in zip(names[page], counts, strict=True)
        ]
        return {"domains": domains, "access": "all", "next": cursor}

    def _public_domains(self, query: PageQuery) -> Json:
        return self._domains(query) | {"access": "consensus"}

    def _search(self, query: SearchQuery) -> Search:
        self._require_domain(query.domain)
        view = self._require_view(query.domain, query.view)
        return Search(query.search.strip(), query.status, query.series, query.tag, view)

    def _questions(self, query: QuestionsQuery) -> Json:
        wanted, below = self._search(query), sort_key_in(query.cursor)
        states, last = newest_states(self._overview, query.domain, below, query.limit, wanted)
        listed = [msgspec.to_builtins(consensus_event(x, wanted.view)) | labels(x) for x in states]
        return {"questions": listed, "next": cursor_at(last)}

    async def _download(self, request: web.Request) -> web.StreamResponse:
        self._access.require(request, "consensus")
        query = parse(request, SearchQuery)
        wanted = await self._reader.run(lambda: self._search(query))
        return await self._downloads.send(request, csv_parts(self._overview, query.domain, wanted))

    def _state(self, query: QuestionQuery) -> QuestionState:
        view = self._require_view(query.domain, query.view)
        state = self._overview.state(query.domain, query.question)
        if not (state and state.estimate_in(view)):
            self._require_domain(query.domain)
            message = f"the question {query.question!r} has no consensus yet, or has expired"
            raise RequestError("not_found", message)
        return state

    def _consensus(self, query: QuestionQuery) -> Json:
        return answer_on(self._overview, self._state(query), query, names_nobody=True)

    def _question(self, query: QuestionQuery) -> Json:
        return answer_on(self._overview, self._state(query), query, names_nobody=False)

    def _forecasters(self, query: ForecastersQuery) -> Json:
        self._require_domain(query.domain)
        try:
            require_order(query.sort)
            selection = Selection.of(query.since, query.until, query.tag, query.series)
        except StreamAggError as error:
            raise RequestError("bad_request", str(error)) from None
        board = self._rankings.of(query.domain, selection, query.sort)
        places, sort_keys = list(range(len(board.scores))), board.sort_keys
        if query.reverse:  # Those who lack the field stay last.
            known = sum(getattr(score, query.sort) is not None for score in board.scores)
            places[:known] = reversed(places[:known])
            sort_keys = [(at, "") for at in range(len(places))]
        page, cursor = query.page_of(sort_keys)
        forecasters = [
            {"rank": x + 1, **msgspec.to_builtins(board.scores[x])} for x in places[page]
        ]
        whole = {"total": len(board.scores), "sort": query.sort, "covers": board.covers}
        return {"forecasters": forecasters, **whole, "next": cursor}

    def _forecaster(self, query: ForecasterQuery) -> Json:
        self._require_domain(query.domain)
        for rank, score in enumerate(self._rankings.of(query.domain).scores, 1):
            if score.forecaster == query.forecaster:
                record = record_of(self._overview, query.domain, query.forecaster)
                return {"rank": rank, "score": score, **record}
        raise RequestError("not_found", f"the forecaster {query.forecaster!r} has no score yet")

    def _methods(self, query: DomainQuery) -> Json:
        self._require_domain(query.domain)
        reported = self._overview.models.metrics(query.domain)
        return {"metrics": msgspec.Raw(reported) if reported else None}

    def _accuracy(self, query: DomainQuery) -> Json:
        """The metrics without the models' explanations, in which a method may name forecasters."""
        reported = self._methods(query)["metrics"]
        metrics = msgspec.json.decode(reported, type=MetricsEvent) if reported else None
        for kind in metrics.kinds.values() if metrics else ():
            if kind.last_refit:
                kind.last_refit.explanation = {}
        return {"metrics": metrics}

    def _require_view(self, domain: str, view: str | None) -> str:
        if view and view not in self._overview.settings.views_of(domain):
            message = f"the domain has no view {view!r}; /api/v1/domains lists those that it has"
            raise RequestError("not_found", message)
        return view or MAIN

    def _require_domain(self, domain: str) -> None:
        if not self._overview.summaries_of(domain):
            message = f"there is no domain {domain!r}; /api/v1/domains lists them"
            raise RequestError("not_found", message)

"""Ranking a domain's forecasters, over all time or on some of its questions."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from math import inf
from operator import attrgetter, neg
from typing import Any, NamedTuple

import numpy as np

from stream_agg.engine.question import QuestionState
from stream_agg.engine.sample import Sample, panel_parts
from stream_agg.engine.scorecards import ROW, Scorecard, joined
from stream_agg.engine.scores import PRIOR_QUESTIONS, Prior, Sums, means, standing
from stream_agg.engine.track_records import scorecards_of
from stream_agg.errors import StreamAggError
from stream_agg.events.kinds import KINDS, Kind
from stream_agg.events.output import ScoreEvent
from stream_agg.events.rejection import RefusedError
from stream_agg.events.times import format_time, parse_time
from stream_agg.methods.directory import Directory

_LOSSES = ("brier", "log_score", "mae", "rmse", "wis", "peer_score")
_MERITS = (
    *("rating", "rating_low", "rating_high", "contribution", "time_averaged_contribution"),
    *("skill", "resolved", "weight", "information"),
)
ORDERS: dict[str, Callable[[Any], float]] = {
    **dict.fromkeys(_MERITS, neg),
    **dict.fromkeys((*_LOSSES, *(f"time_averaged_{x}" for x in ("brier", "mae", "wis"))), float),
    "bias": abs,
    "coverage_50": lambda share: abs(share - 0.5),
    "coverage_90": lambda share: abs(share - 0.9),
    "last_resolved": lambda time: -parse_time(time),
    "forecaster": lambda name: 0,  # Ties go by name.
}
"""For each field that a leaderboard can be sorted by, what is lowest for the best."""
_LAST = 1e300

SortKey = tuple[float, str]


class Selection(NamedTuple):
    """The questions whose cutoff is from `since` and before `until`, and that have these facts."""

    since: float = -inf
    until: float = inf
    tag: str | None = None
    series: str | None = None

    @classmethod
    def of(cls, since: Any, until: Any, tag: str | None, series: str | None) -> "Selection":
        """From times as users give them, or None."""
        try:
            start = -inf if since is None else parse_time(since, "from")
            end = inf if until is None else parse_time(until, "to")
        except RefusedError as refusal:
            raise StreamAggError(refusal.detail) from None
        if start >= end:
            raise StreamAggError("the period is empty: from must be before to")
        return cls(start, end, tag, series)

    def holds(self, state: QuestionState) -> bool:
        facts = state.definition
        is_wanted = self.tag in (None, *facts.tags) and self.series in (None, facts.series)
        return is_wanted and self.since <= state.cutoff < self.until


ALL_TIME = Selection()


@dataclass(frozen=True)
class Leaderboard:
    """Score events, best first. `covers` says on which questions."""

    scores: list[ScoreEvent]
    sort_keys: list[SortKey]
    covers: dict[str, Any]

    @classmethod
    def of(
        cls, scores: list[ScoreEvent], sort: str, questions: int, first: float | None
    ) -> "Leaderboard":
        """`first` is the earliest cutoff, unless that question may have expired."""
        keyed = sorted((_sort_key(score, sort), at) for at, score in enumerate(scores))
        last = max((parse_time(x.last_resolved) for x in scores if x.last_resolved), default=None)
        span = {"from": first, "to": last}
        covers = {name: None if x is None else format_time(x) for name, x in span.items()}
        in_order = [scores[at] for _, at in keyed]
        return cls(in_order, [key for key, _ in keyed], covers | {"questions": questions})

    @classmethod
    def of_cards(
        cls, cards: Iterable[Scorecard], sort: str, blank: ScoreEvent, excluded: Collection[str]
    ) -> "Leaderboard":
        """`blank` has the domain, the time and the version."""
        in_order = sorted(cards, key=attrgetter("cutoff", "question"))
        sums = summed(in_order)
        prior = Prior.of(each for name, each in sums.items() if name not in excluded)
        common: dict[str, Any] = {
            "domain": blank.domain,
            "time": blank.time,
            "version": blank.version,
        }
        scores = [
            ScoreEvent(
                forecaster=name,
                excluded=name in excluded,
                **common | means(each) | standing(each, prior),
            )
            for name, each in sums.items()
        ]
        return cls.of(scores, sort, len(in_order), in_order[0].cutoff if in_order else None)

    def sentence(self) -> str:
        count, first, last = (self.covers[name] for name in ("questions", "from", "to"))
        span = f"from {first}" if first else "from the start"
        return f"resolved questions: {count:,}" + (f", with cutoffs {span} to {last}" * bool(last))


def require_order(sort: str) -> None:
    if sort not in ORDERS:
        raise StreamAggError(f"cannot sort by {sort!r:.40}; give one of {', '.join(ORDERS)}")


def chosen_domains(known: Collection[str], domain: str | None) -> list[str]:
    if not known:
        raise StreamAggError(
            "there is no domain: no event was read, or prefix or redis_url is wrong"
        )
    if domain is not None and domain not in known:
        some = ", ".join(map(repr, sorted(known)[:10]))
        raise StreamAggError(f"there is no domain {domain!r}; among the domains are {some}")
    return sorted(known) if domain is None else [domain]


def cards_of(states: Iterable[QuestionState]) -> list[Scorecard]:
    """Score those of the questions that are resolved."""
    shapes: defaultdict[object, list[Sample]] = defaultdict(list)
    for state in states:
        if state.scored:
            shapes[state.scored.shape].append(state.scored)
    parts = (alike[part] for alike in shapes.values() for part in panel_parts(alike))
    return [card for part in parts for card in scorecards_of(part)]


def summed(cards: Sequence[Scorecard]) -> dict[str, dict[Kind, Sums]]:
    """Each forecaster's track record on these questions, by name."""
    sums: defaultdict[str, dict[Kind, Sums]] = defaultdict(dict)
    for kind in KINDS:
        if alike := [card for card in cards if card.kind == kind]:
            names, rows, owner = joined(alike)
            codes = (directory := Directory()).codes_of(names)
            columns = {name: np.bincount(codes, rows[name]) for name in ROW.names or ()}
            columns["has_newest"] = columns["count"]
            columns["newest"] = np.full(len(directory), -inf)
            cutoffs, stood = np.array([card.cutoff for card in alike])[owner], rows["count"] > 0
            np.maximum.at(columns["newest"], codes[stood], cutoffs[stood])
            table = zip(directory, *(each.tolist() for each in columns.values()), strict=True)
            for name, *row in table:
                sums[name][kind] = dict(zip(columns, row, strict=True))
    return dict(sorted(sums.items()))


def _sort_key(score: ScoreEvent, sort: str) -> SortKey:
    """Those without the field come last. Formats 1 and 2 stored no rating, so they go by skill."""
    if (value := getattr(score, sort)) is not None:
        return ORDERS[sort](value), score.forecaster
    skill = (score.skill or 0) * score.resolved / (score.resolved + PRIOR_QUESTIONS)
    return _LAST * (2 - skill if score.resolved else 4), score.forecaster

"""What a backtest found. These are the fields of `--json`; a figure that is undefined is null."""

from math import isfinite
from typing import Any, Literal

import msgspec
from msgspec import Struct

from stream_agg.events.kinds import Kind

Resampling = Literal["moments", "questions"]
Scores = dict[str, float | None]


class Ratio(Struct):
    """One total loss divided by another, with its 95% interval. Under 1 is better."""

    value: float | None
    low: float | None
    high: float | None

    @property
    def is_better(self) -> bool:
        """Whether the whole interval is below 1, to the three decimals that are shown."""
        return self.high is not None and round(self.high, 3) < 1

    @property
    def is_worse(self) -> bool:
        return self.low is not None and round(self.low, 3) > 1


class MethodResult(Struct):
    """One method's row in the table."""

    method: str
    loss_vs_mean: Ratio
    loss_vs_median: Ratio
    ready: float
    """The share of questions that the method answered itself, without the fallback pool."""
    capped: int
    """The number of questions on which its loss was cut down to the ceiling."""
    scores: Scores
    loss_vs_benchmark: Ratio
    """Its interval holds for all methods at once, and so is wider than the other two."""


class Recommendation(Struct):
    """The method to use for one kind of question."""

    method: str
    benchmark: str
    """What the others had to beat clearly: `auto`, or the fallback pool if that did not run."""
    rival: str
    """The best method whose interval is wholly below the benchmark, or else the best other."""
    exceptions: dict[str, str]
    """The domains in which another method clearly beat `method`, each with that method."""
    sentence: str = ""


class Skipped(Struct):
    """A method that is not in the table, and why."""

    method: str
    reason: Literal["not_served", "failed"]
    detail: str


class Revisions(Struct):
    """How last forecasts did against first ones, on the questions where anyone revised."""

    questions: int
    revised: int
    improved: int
    worsened: int
    pool: str
    last_vs_first: Ratio


class SeasonResult(Struct):
    """How `auto` did with a season of some length, against `auto` with none."""

    season_days: float
    loss_vs_none: Ratio
    domains: dict[str, float | None]
    """The same ratio in each domain in which the season was tried."""
    in_use: bool = False
    """Whether all those domains use it already, because it is declared or `auto` chooses it."""


class ForecasterResult(Struct):
    """One forecaster's track record in a domain, and their LVBC group if they have one."""

    forecaster: str
    resolved: int
    skill: float | None
    loss: float | None
    group: int | None
    rating: float | None
    rating_low: float | None
    rating_high: float | None


class DomainResult(Struct):
    """The results for the questions of one kind in one domain."""

    domain: str
    questions: int
    methods: list[MethodResult]
    forecasters: list[ForecasterResult]
    models: dict[str, dict[str, Any]]
    """What some methods have learned by the end of the events."""


class KindResult(Struct):
    """The results for one kind of question over all domains. The best method comes first."""

    kind: Kind
    questions: int
    series: int
    refits: int
    resampled: Resampling | None
    methods: list[MethodResult]
    skipped: list[Skipped]
    revisions: Revisions | None
    domains: list[DomainResult]
    seasons: list[SeasonResult]
    recommendation: Recommendation

    def row(self, method: str) -> MethodResult:
        return next(row for row in self.methods if row.method == method)


class Results(Struct):
    """The whole result of a backtest. `rejected` counts the events that could not be used."""

    seed: int
    rejected: int
    kinds: list[KindResult]

    def to_json(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self))


def finite(value: Any) -> float | None:
    """The value as a float, or None if it is NaN or infinite, which JSON cannot hold."""
    return float(value) if isfinite(value) else None

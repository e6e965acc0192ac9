"""What a backtest found. These are the fields of `--json`; a figure that is undefined is null."""

from math import isfinite
from typing import Any, Literal

import msgspec
from msgspec import Struct

from stream_agg.events.kinds import Kind

Resampling = Literal["moments", "questions"]
Scores = dict[str, float | None]


class Ratio(Struct):
    """A loss over another, with its 95% interval. Under 1 is better."""

    value: float | None
    low: float | None
    high: float | None


class MethodResult(Struct):
    method: str
    loss_vs_mean: Ratio
    loss_vs_median: Ratio
    ready: float
    """The share of questions on which no simple pool had to stand in."""
    capped: int
    """The questions on which the loss reached its ceiling."""
    scores: Scores


class Skipped(Struct):
    method: str
    reason: Literal["not_served", "failed"]
    detail: str


class Revisions(Struct):
    """Last forecasts against first ones, on the questions where anyone revised."""

    questions: int
    revised: int
    improved: int
    worsened: int
    pool: str
    last_vs_first: Ratio


class ForecasterResult(Struct):
    forecaster: str
    resolved: int
    skill: float | None
    loss: float | None
    group: int | None


class DomainResult(Struct):
    domain: str
    questions: int
    methods: list[MethodResult]
    forecasters: list[ForecasterResult]
    models: dict[str, dict[str, Any]]
    """What some methods have learned by the end of the events."""


class KindResult(Struct):
    """All domains' questions of one kind. The methods are in order of loss."""

    kind: Kind
    questions: int
    series: int
    refits: int
    resampled: Resampling | None
    methods: list[MethodResult]
    skipped: list[Skipped]
    revisions: Revisions | None
    domains: list[DomainResult]


class Results(Struct):
    seed: int
    rejected: int
    kinds: list[KindResult]

    def to_json(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self))


def finite(value: Any) -> float | None:
    return float(value) if isfinite(value) else None

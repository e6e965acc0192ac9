"""The events that the worker publishes."""

from typing import Any, Literal

import msgspec
from msgspec import UNSET, Struct, UnsetType

from stream_agg.events.kinds import Kind

Status = Literal["open", "closed", "resolved", "void"]

encode = msgspec.json.Encoder().encode
encode_lines = msgspec.json.Encoder().encode_lines


class _Output(Struct, tag_field="type", kw_only=True, gc=False):
    domain: str


class ConsensusEvent(_Output, tag="consensus", kw_only=True):
    """The consensus on one question. The highest version of a question is the right one.

    The forecast is in the field of the question's kind, and is null when no forecast stands.
    """

    question: str
    view: str | UnsetType = UNSET
    """Absent from the main consensus."""
    kind: Kind
    status: Status
    time: str
    version: int
    method: str
    model_version: int
    """0 if no model went into it, whatever the `method`."""
    forecasters: int
    withheld: Literal["hidden", "quorum"] | UnsetType = UNSET
    """During a blind round; or else while too few forecasts stand, when the numbers are null."""
    probability: float | UnsetType | None = UNSET
    probabilities: dict[str, float] | UnsetType | None = UNSET
    value: float | UnsetType | None = UNSET
    quantiles: dict[str, float] | UnsetType | None = UNSET
    cdf: dict[str, float] | UnsetType | None = UNSET
    """For each of the question's thresholds, the probability of an outcome at or below it."""
    quartiles: list[float] | dict[str, list[float]] | UnsetType | None = UNSET
    """Quartiles of the forecasters' probabilities, values or medians; for a choice, by option."""
    outcome: bool | float | str | UnsetType = UNSET

    def key(self) -> bytes:
        named = self.domain, self.question
        return encode((*named, self.view) if self.view else named)


class Scores(Struct, kw_only=True, omit_defaults=True, gc=False):
    """Means over resolved questions. A score is absent until a question of its kind resolves."""

    resolved: int
    brier: float | None = None
    log_score: float | None = None
    mae: float | None = None
    rmse: float | None = None
    wis: float | None = None
    coverage_50: float | None = None
    coverage_90: float | None = None
    time_averaged_brier: float | None = None
    time_averaged_mae: float | None = None
    time_averaged_wis: float | None = None
    skill: float | None = None
    bias: float | None = None


class ScoreEvent(Scores, tag_field="type", tag="score", kw_only=True, omit_defaults=True):
    """One forecaster's track record in one domain."""

    domain: str
    forecaster: str
    time: str
    version: int
    weight: float | None = None
    group: int | None = None
    information: float | None = None
    peer_score: float | None = None
    excluded: bool = False
    contribution: float | None = None
    time_averaged_contribution: float | None = None
    rating: float | None = None
    rating_low: float | None = None
    rating_high: float | None = None
    last_resolved: str | None = None

    def key(self) -> bytes:
        return encode((self.domain, self.forecaster))


class MethodScores(Scores, kw_only=True, omit_defaults=True):
    """Out-of-sample scores. `loss_vs_*` is the loss over a pool's on the same questions."""

    loss_vs_mean: float | None = None
    loss_vs_median: float | None = None
    absurd: int = 0
    """On how many questions the ratios leave out an absurd loss."""


class CalibrationBin(Struct, gc=False):
    """How often the things happened that the consensus gave about this probability."""

    count: int
    probability: float
    frequency: float


class Refit(Struct, gc=False):
    """The newest model: `time` is that of its newest evidence."""

    method: str
    model_version: int
    time: str
    questions: int
    explanation: dict[str, Any]


class Ratio(Struct, gc=False):
    """A ratio of losses, with its 95% interval. That is null while there are too few questions."""

    value: float
    low: float | None
    high: float | None


class Recent(Struct, kw_only=True, gc=False):
    """How the consensus did on the 500 questions that were resolved last."""

    questions: int
    """How many of them count. For a method that learns, only those whose consensus had a model."""
    without_model: int
    """How many do not count for want of a model, or because a backlog had overrun theirs."""
    absurd: int
    """On how many questions the ratios leave out an absurd loss."""
    loss_vs_mean: Ratio | None
    loss_vs_median: Ratio | None
    coverage_90: float | None


class KindMetrics(Struct, kw_only=True, gc=False):
    methods: dict[str, MethodScores]
    calibration: list[CalibrationBin]
    last_refit: Refit | None
    recent: Recent | UnsetType = UNSET
    """Absent only from an event that an earlier release published."""


class ViewMetrics(Struct, omit_defaults=True, gc=False):
    """A view beside the main consensus, on the resolved questions that both answered."""

    questions: int
    loss_vs_consensus: Ratio | None
    absurd: int = 0
    """On how many questions the ratio leaves out an absurd loss."""


class MetricsEvent(_Output, tag="metrics", kw_only=True):
    """How the consensus of one domain has scored, for each kind of question in it."""

    time: str
    version: int
    method: str
    resolved: int
    late_forecasts: int
    kinds: dict[Kind, KindMetrics]
    views: dict[str, dict[Kind, ViewMetrics]] | UnsetType = UNSET

    def key(self) -> bytes:
        return encode((self.domain,))

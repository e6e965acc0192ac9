"""When a refit is due, which evidence it takes, and how its model is packed and loaded again.

The worker and `replay` both refit by calling `is_refit_due` and then `refit`. They differ in where
the evidence comes from, which `EvidenceSource` hides, and in where they keep the result.
"""

import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import ceil
from operator import attrgetter
from typing import Protocol

import msgspec
import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from stream_agg.engine.domain import DomainSummary
from stream_agg.engine.log import FittedModel
from stream_agg.engine.profiles import Profiles
from stream_agg.engine.sample import Sample, training_panel
from stream_agg.engine.sampling import seen_by
from stream_agg.engine.sums import ExactSums
from stream_agg.engine.track_records import Table, moments_in
from stream_agg.events.kinds import NUMBER_KINDS, Kind
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.base import Method
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.series import Moments, SeriesTable, with_series
from stream_agg.methods.storage import dump_model, load_model
from stream_agg.settings import Settings
from stream_agg.views import split_scope

log = logging.getLogger(__name__)

_TRIAL_QUESTIONS = 8
"""A new model is first tried on this many questions, which nearly always shows that it works."""


class UnsoundModelError(Exception):
    """A new model gave nothing but NaN. Keep the last good one."""


class EvidenceSource(Protocol):
    """What a refit reads about a domain, across all shards: from Redis, or from memory."""

    @property
    def settings(self) -> Settings: ...

    def summaries_of(self, scope: str) -> list[DomainSummary]:
        """The summary of a domain, or of one of its views, in each shard that knows the domain."""

    def resolved_samples(self, domain: str, kind: Kind) -> list[Sample]:
        """The training window, as `training_window` cuts and orders it."""

    def unresolved_samples(self, domain: str, kind: Kind) -> list[Sample]:
        """The standing forecasts of about a window's worth of the most recently active questions
        that are open or closed.
        """

    def track_records(self, domain: str, kind: Kind, table: Table) -> ExactSums:
        """One table of track records, over the domain's whole history."""

    def profiles(self, domain: str) -> Profiles:
        """As they are now."""


class RefitAttempt(Struct, array_like=True, frozen=True, gc=False):
    """How much evidence the last refit had, whether or not it led to a model."""

    method: str = ""
    seen: int = 0
    """How much had ever come in, as `evidence_count` counts it."""
    size: int = 0
    """How much of that was in the training window."""
    patience: float | None = None
    """What `Model.patience` gave for the new model."""

    def is_outgrown(self, method: Method, count: int) -> bool:
        """Whether the evidence, now at `count`, has grown enough to be worth another refit."""
        return self.room(method, count) <= 0

    def room(self, method: Method, count: int) -> int:
        """How much more evidence than `count` it takes to outgrow this attempt.

        It must have grown by the share of the window that the model's or else the method's
        `patience` names. For a method other than the one last tried, any evidence will do.
        """
        if self.method != method.name:
            return 1 - count
        growth = max(1, ceil((self.patience or method.patience) * self.size))
        return growth - abs(count - self.seen)


class RefitStatus(Struct, array_like=True, frozen=True):
    """Where refitting stands for one kind of question in one domain. Times are wall-clock times."""

    attempt: RefitAttempt = field(default_factory=RefitAttempt)
    attempted_at: float = 0.0
    succeeded_at: float = 0.0
    version: int = 0
    """The highest model version known to have been used. No later model takes it again."""
    fitted: int = 0
    """The version of the model that is stored with this status, or 0 if there is none."""
    announced: bool = True
    """False until the newest model is known to be in every shard's log."""
    resets: int = 0
    """The sum of the shards' `DomainSummary.resets` at the last refit."""
    checkpointed: bool = False
    """Whether the newest model, or the lack of one, is known to be in the checkpoint topic."""

    def made_due(self) -> "RefitStatus":
        """This status without its last attempt, so that any evidence makes a refit due."""
        return replace(self, attempt=RefitAttempt())

    def without_model(self) -> "RefitStatus":
        """This status once its model is dropped. That takes a version, since reports change."""
        version = self.version + 1
        return replace(self, version=version, fitted=0, announced=True, checkpointed=False)


@dataclass(frozen=True)
class RefitResult:
    """What came of a refit. Without a new `fit`, the last model stays unless `is_reset`."""

    status: RefitStatus
    """The status to keep in place of the old one."""
    aggregator: Aggregator
    """The method with its whole model, new or not. The next refit starts from it."""
    fit: FittedModel | None = None
    """The new model, to be announced to the shards."""
    unsound: UnsoundModelError | None = None
    """Set if there was a new model, but it had to be thrown away."""
    is_reset: bool = False
    """Whether the last model was unfit to start from. It is then not to be kept either."""


def is_refit_due(
    settings: Settings,
    scope: str,
    kind: Kind,
    status: RefitStatus,
    summaries: Sequence[DomainSummary],
    now: float,
) -> bool:
    """Whether to refit. For a method that learns, any one of three reasons is enough.

    The evidence has outgrown the last attempt; or there is some new evidence, and that attempt is
    more than `refit_seconds` old; or a shard uses a model that `status` does not know of, which
    happens after Redis has lost state. After a reset, a refit is due for any method, if only to
    drop the old model.
    """
    method = settings.method_for(scope)
    if not learns(method, kind):
        return bool(status.fitted) and status.resets != _resets(summaries)
    count = evidence_count(method, kind, summaries)
    return (
        (status.resets != _resets(summaries) and bool(count or status.fitted))
        or status.attempt.is_outgrown(method, count)
        or (count != status.attempt.seen and now - status.attempted_at > settings.refit_seconds)
        or newest_announced(kind, summaries) > status.version
    )


def refit(
    source: EvidenceSource,
    scope: str,
    kind: Kind,
    previous: Aggregator,
    status: RefitStatus,
    clock: Callable[[], float],
) -> RefitResult:
    """Fit the method of `previous` on what the source holds now. Nothing is stored or announced.

    A view learns from its own part of the domain's training window. `clock` is read when the fit
    has ended, to date the new status. Whatever the method raises is passed on.
    """
    method, (domain, view) = previous.method, split_scope(scope)
    # Counted before the samples are read, so that what comes in meanwhile counts as new evidence.
    summaries = source.summaries_of(scope)
    if is_reset := status.resets != _resets(summaries):
        previous = Aggregator(method, previous.model.lasting() if previous.model else None)
    samples = _training_samples(source, domain, kind, method) if learns(method, kind) else []
    recipe, profiles, moments = source.settings.recipe(domain, view), source.profiles(domain), None
    if view or profiles.excluded:
        samples = [rest for sample in samples if (rest := seen_by(recipe, sample, profiles))]
    if kind in NUMBER_KINDS and not view:
        moments = moments_in(source.track_records(domain, kind, "forecasters"))
        moments = _moments_without(moments, profiles.excluded)
    version = max(status.version, newest_announced(kind, summaries))

    fitted, unsound = None, None
    try:
        fitted = fit_model(previous, scope, version + 1, samples, moments)
    except UnsoundModelError as error:
        unsound = error

    count, now = evidence_count(method, kind, summaries), clock()
    patience = fitted[0].model.patience() if fitted and fitted[0].model else None
    attempt = RefitAttempt(method.name, count, evidence_size(method, samples), patience)
    status = replace(
        status, attempt=attempt, attempted_at=now, version=version, resets=_resets(summaries)
    )
    if fitted is None:
        if is_reset and status.fitted:
            status = status.without_model()
        return RefitResult(status, previous, unsound=unsound, is_reset=is_reset)
    aggregator, fit = fitted
    status = replace(status, succeeded_at=now, version=fit.version, fitted=fit.version)
    status = replace(status, announced=False, checkpointed=False)
    return RefitResult(status, aggregator, fit, is_reset=is_reset)


def learns(method: Method, kind: Kind) -> bool:
    """Whether the method fits a model for questions of that kind."""
    return method.learns_from != "nothing" and kind in method.kinds


def evidence_count(method: Method, kind: Kind, summaries: Iterable[DomainSummary]) -> int:
    """How many forecasts or outcomes, whichever the method learns from, have ever come in."""
    if method.learns_from == "forecasts":
        return sum(summary.forecasts.get(kind, 0) for summary in summaries)
    return sum(summary.outcomes.get(kind, 0) for summary in summaries)


def evidence_size(method: Method, samples: Sequence[Sample]) -> int:
    """How many forecasts or outcomes, whichever the method learns from, the samples hold."""
    if method.learns_from == "forecasts":
        return sum(len(sample.forecasters) for sample in samples)
    return len(samples)


def training_window(resolved: Iterable[Sample], size: int) -> list[Sample]:
    """The `size` most recently resolved samples, oldest first."""
    return sorted(resolved, key=attrgetter("resolved", "question"))[-size:]


def _training_samples(
    source: EvidenceSource, domain: str, kind: Kind, method: Method
) -> list[Sample]:
    """The training window and, for a method that needs no outcomes, unresolved questions too."""
    resolved = source.resolved_samples(domain, kind)
    if method.learns_from != "forecasts":
        return resolved
    # A question that is reopened between the two reads is in both.
    taken = {sample.question for sample in resolved}
    unresolved = source.unresolved_samples(domain, kind)
    return resolved + [sample for sample in unresolved if sample.question not in taken]


def _moments_without(moments: Moments, excluded: Collection[str]) -> Moments:
    kept = [at for at, name in enumerate(moments.names) if name not in excluded]
    return Moments([moments.names[at] for at in kept], moments.sums[kept])


def _resets(summaries: Iterable[DomainSummary]) -> int:
    return sum(summary.resets for summary in summaries)


def newest_announced(kind: Kind, summaries: Iterable[DomainSummary]) -> int:
    """The highest model version that any shard has read from its log."""
    return max((summary.models.get(kind, 0) for summary in summaries), default=0)


def fit_model(
    previous: Aggregator,
    scope: str,
    version: int,
    samples: Sequence[Sample],
    moments: Moments | None,
) -> tuple[Aggregator, FittedModel] | None:
    """Fit on samples of one kind and, for numbers, on the moments in the track records.

    Returns the method with its whole new model, and the part of that model which predictions need,
    packed for the log. Returns None if the evidence is too thin for a model. The packed model is
    loaded and tried out first, so a bad one raises `UnsoundModelError` and reaches no shard.
    """
    if not samples:
        return None
    panel = training_panel(samples)
    aggregator = previous.fit(Evidence(panel, moments))
    if aggregator is previous or aggregator.model is None:
        return None
    fit = FittedModel(
        scope,
        panel.kind,
        aggregator.method.name,
        version,
        float(np.fmax.reduce(panel.resolved, initial=panel.time.max())),
        len(panel),
        msgspec.msgpack.encode(aggregator.series),
        dump_model(aggregator.model.served()),
    )
    try_out(_load(aggregator.method, fit), panel)
    return aggregator, fit


def try_out(aggregator: Aggregator, panel: Panel) -> None:
    """Raise `UnsoundModelError` if the model answers none of the questions it was fitted on."""
    for questions in (slice(-_TRIAL_QUESTIONS, None), slice(None)):
        trial = with_series(panel.take(questions).standing(), aggregator.series)
        if any(aggregator.predict(part).ready.any() for _, part in trial.by_width()):
            return
    raise UnsoundModelError(f"the new {aggregator.method.name} model gives only NaN")


def aggregator_of(method: Method, fit: FittedModel | None) -> Aggregator:
    """The method with the fitted model loaded, ready to predict.

    If the stored model no longer loads, the method does without one until the next refit.
    """
    try:
        return _load(method, fit) if fit else Aggregator(method)
    except (msgspec.DecodeError, ValueError, TypeError):
        log.exception("a stored %s model does not load", method.name)
        return Aggregator(method)


@lru_cache(maxsize=128)
def shared_copy(fit: FittedModel) -> FittedModel:
    """An equal model that another shard has read lately, or else this one.

    That saves memory, and the questions of shards that hold the same object are computed together.
    """
    return fit


@lru_cache(maxsize=128)
def _load(method: Method, fit: FittedModel) -> Aggregator:
    series = msgspec.msgpack.decode(fit.series, type=SeriesTable)
    return Aggregator(method, load_model(fit.model, method.model_type), series)

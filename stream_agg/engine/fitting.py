"""When to refit, the refit itself, and the model in the form that the log carries."""

import logging
from collections.abc import Iterable, Sequence
from functools import lru_cache
from operator import attrgetter

import msgspec
import numpy as np
from msgspec import Struct

from stream_agg.engine.log import FittedModel
from stream_agg.engine.sample import Sample, panel_of
from stream_agg.engine.shard import DomainSummary
from stream_agg.engine.sums import ExactSums
from stream_agg.engine.track_records import moments_in
from stream_agg.events.kinds import NUMBER_KINDS, Kind
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.base import Method
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.series import SeriesTable, with_series
from stream_agg.methods.storage import dump_model, load_model

log = logging.getLogger(__name__)

_TRIAL_QUESTIONS = 8


class UnsoundModelError(Exception):
    """A new model gave nothing but NaN. Keep the last good one."""


class RefitAttempt(Struct, array_like=True, frozen=True, gc=False):
    """The last try at a refit, whether or not it led to a model."""

    method: str = ""
    seen: int = 0
    """The count of evidence at the time, as `evidence_count` gives it."""
    size: int = 0
    """How much of it was in the training window."""

    def is_outgrown(self, method: Method, count: int) -> bool:
        """Whether enough has come in since for another."""
        if self.method != method.name:
            return count > 0
        return abs(count - self.seen) >= max(1, method.patience * self.size)


def learns(method: Method, kind: Kind) -> bool:
    return method.learns_from != "nothing" and kind in method.kinds


def evidence_count(method: Method, kind: Kind, summaries: Iterable[DomainSummary]) -> int:
    """How many of the things that the method learns from have ever come in."""
    if method.learns_from == "forecasts":
        return sum(summary.forecasts.get(kind, 0) for summary in summaries)
    return sum(summary.outcomes.get(kind, 0) for summary in summaries)


def evidence_size(method: Method, samples: Sequence[Sample]) -> int:
    if method.learns_from == "forecasts":
        return sum(len(sample.forecasters) for sample in samples)
    return len(samples)


def training_window(resolved: Iterable[Sample], size: int) -> list[Sample]:
    """The most recently resolved samples, oldest first."""
    return sorted(resolved, key=attrgetter("resolved", "question"))[-size:]


def refit(
    previous: Aggregator, domain: str, version: int, samples: Sequence[Sample], records: ExactSums
) -> tuple[Aggregator, FittedModel] | None:
    """Fit on a training window and the forecasters' track records, if those suffice."""
    if not samples:
        return None
    panel = panel_of(samples)
    evidence = Evidence(panel, moments_in(records) if panel.kind in NUMBER_KINDS else None)
    aggregator = previous.fit(evidence)
    if aggregator is previous or aggregator.model is None:
        return None
    fit = FittedModel(
        domain,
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
    """A model that answers none of the questions it was fitted on is of no use to any other."""
    for questions in (slice(-_TRIAL_QUESTIONS, None), slice(None)):
        trial = with_series(panel.take(questions).standing(), aggregator.series)
        if any(aggregator.predict(part).ready.any() for _, part in trial.by_width()):
            return
    raise UnsoundModelError(f"the new {aggregator.method.name} model gives only NaN")


def aggregator_of(method: Method, fit: FittedModel | None) -> Aggregator:
    """The method with the fit's model. One that no longer loads waits for the next refit."""
    try:
        return _load(method, fit) if fit else Aggregator(method)
    except (msgspec.DecodeError, ValueError, TypeError):
        log.exception("a stored %s model does not load", method.name)
        return Aggregator(method)


@lru_cache(maxsize=128)
def _load(method: Method, fit: FittedModel) -> Aggregator:
    series = msgspec.msgpack.decode(fit.series, type=SeriesTable)
    return Aggregator(method, load_model(fit.model, method.model_type), series)

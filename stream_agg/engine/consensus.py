"""Computing the consensus of many questions at once, and the event that publishes one."""

from collections.abc import Iterator
from functools import lru_cache
from math import inf, isnan

import numpy as np

from stream_agg.engine.log import FittedModel
from stream_agg.engine.question import QuestionState
from stream_agg.engine.sample import Estimate, Sample, panel_of
from stream_agg.events.kinds import BAND_LEVELS, NUMBER_KINDS
from stream_agg.events.output import ConsensusEvent
from stream_agg.events.times import format_time
from stream_agg.events.valid import label_names, value_name
from stream_agg.methods.aggregator import Aggregator, fallback
from stream_agg.methods.arrays import Floats
from stream_agg.methods.panel import Panel
from stream_agg.methods.series import with_series

_BAND_NAMES = [str(level) for level in BAND_LEVELS]
_format_time = lru_cache(maxsize=16)(format_time)
"""A new model gives the same time to all the questions that it moves."""


def estimates(
    aggregator: Aggregator, fit: FittedModel | None, samples: list[Sample], times: list[float]
) -> Iterator[Estimate]:
    """The consensus on each sample. All samples must have the same `shape`.

    `fit` is the model that the aggregator was loaded from, and `times` has the time of each
    sample's newest event. Where the method has no answer, the mean or median stands in, and the
    estimate says so.
    """
    panel = with_series(panel_of(samples), aggregator.series)
    # The panel has what the series give, so the aggregator need not look them up again.
    consensus = Aggregator(aggregator.method, aggregator.model).predict_or_fall_back(panel)
    method, stand_in = aggregator.method.name, fallback(panel.kind).name
    columns = (consensus.ready, consensus.values, consensus.band, _quartiles(panel))
    rows = zip(*(x.tolist() for x in (*columns, panel.baseline, panel.scale)), strict=True)
    for at, (sample, time, row) in enumerate(zip(samples, times, rows, strict=True)):
        ready, values, band, quartiles, baseline, scale = row
        used = fit if ready else None
        yield Estimate(
            method if ready else stand_in,
            used.version if used else 0,
            max(time, used.time) if used else time,
            len(sample.forecasters),
            sample.labels,
            values,
            [] if isnan(band[0]) else band,
            quartiles,
            baseline,
            scale,
            cdf=consensus.cdfs[at].tolist() if at in consensus.cdfs else [],
        )


def _quartiles(panel: Panel) -> Floats:
    """The quartiles of each question's forecasts, as an array of questions × columns × 3.

    The lower and upper ones are actual forecasts, the next towards the median, so that an absurd
    value at either end has no part in them.
    """
    segments, last = panel.segments, panel.counts - 1
    ordered = (
        segments.sort(panel.values) if panel.kind == "choice" else panel.order.ordered[:, None]
    )
    inset = np.minimum((last + 3) // 4, last // 2)
    low, high = segments.pick(ordered, np.array([inset, last - inset]))
    return np.array([low, segments.middle(ordered), high]).transpose(1, 2, 0)


def newest_time(state: QuestionState) -> float:
    """The `time` of a question's consensus: the newest event time among all that went into it."""
    time = (
        max(state.estimate.time, state.definition.time) if state.estimate else state.definition.time
    )
    if state.resolution:
        time = max(time, state.resolution.time)
    if time == -inf:  # The only forecast was replaced by a withdrawal.
        time = state.replaced_at
    return max(time, state.cutoff) if state.status == "closed" else time


def consensus_event(state: QuestionState) -> ConsensusEvent:
    """The event to publish for a question. It must have an estimate."""
    estimate, kind = state.estimate, state.kind
    assert estimate
    assert kind
    event = ConsensusEvent(
        domain=state.domain,
        question=state.question,
        kind=kind,
        status=state.status,
        time=_format_time(newest_time(state)),
        version=state.version,
        method=estimate.method,
        model_version=estimate.model_version,
        forecasters=estimate.forecasters,
    )
    values, names = estimate.values, label_names(estimate.labels)
    if kind == "binary":
        event.probability = values[0] if values else None
    elif kind == "numeric":
        event.value = values[0] if values else None
        if estimate.band:
            event.quantiles = dict(zip(_BAND_NAMES, estimate.band, strict=True))
    elif kind == "choice":
        event.probabilities = dict(zip(names, values, strict=True)) or None
    else:
        event.quantiles = dict(zip(names, values, strict=True)) or None
    if (thresholds := state.definition.thresholds) and kind in NUMBER_KINDS:
        keys = map(value_name, thresholds)
        event.cdf = dict(zip(keys, estimate.cdf, strict=True)) if estimate.cdf else None
    if values:
        by_option = kind == "choice"
        quartiles = estimate.quartiles
        event.quartiles = dict(zip(names, quartiles, strict=True)) if by_option else quartiles[0]
    if state.resolution and (outcome := state.resolution.outcome) is not None:
        event.outcome = {"binary": bool, "choice": str}.get(kind, float)(outcome)
    return event

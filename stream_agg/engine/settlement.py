"""Keeping the consensus of an ended question true to itself when a late event comes.

Such a question is computed again as it was when it ended: by the same model, with the same facts
and exclusions. Once that model is no longer kept, its answer moves only as far as the plain pool
does, so what the model added to the pool stays.
"""

from collections.abc import Callable, Sequence
from math import nan

import numpy as np
from msgspec.structs import replace

from stream_agg.engine.alignment import in_columns
from stream_agg.engine.explanation import after_late_events, explanation_from
from stream_agg.engine.log import FittedModel
from stream_agg.engine.question import AnyView, Settlement
from stream_agg.engine.sample import DistributionSample, Estimate, Sample, panel_of
from stream_agg.events.kinds import BAND_LEVELS, NUMBER_KINDS, Kind
from stream_agg.events.valid import unpack_levels
from stream_agg.methods.aggregator import fallback
from stream_agg.methods.arrays import Floats
from stream_agg.methods.base import Method

_FACTS = ("series", "baseline", "prior", "lower_bound", "upper_bound", "cutoff")


def fit_for(own: AnyView, method: Method, fits: Sequence[FittedModel]) -> FittedModel | None:
    """The model for a stale consensus: the one that its question ended with, or else the newest one
    that knows nothing which the question must not use.
    """
    assert own.stale
    usable = [fit for fit in reversed(fits) if fit.method == method.name]
    if own.settlement:
        return next((fit for fit in usable if (fit.method, fit.version) == own.source), None)
    return next((fit for fit in usable if fit.time <= own.stale[0]), None)


def settle(
    own: AnyView,
    method: Method,
    fits: Sequence[FittedModel],
    standing: Callable[[], tuple[Sample | None, float]],
    *,
    is_declared: bool,
) -> Sample | None:
    """Call before an ended question that has forecasts is changed.

    Returns the standing forecasts if the consensus cannot be made again. Pass them to `keep_final`
    should the change outdate it. `is_declared` says that it may be one of the question's facts.
    """
    if not own.settlement:
        if own.stale:
            fit = fit_for(own, method, fits)
            own.source = method.name, fit.version if fit else 0
        elif not own.source and (final := own.estimate):  # Formats 1 and 2 do not store it.
            own.source = final.method if final.model_version else method.name, final.model_version
        own.settlement = Settlement()
    if own.settlement.final:
        return None
    if own.source not in [(method.name, 0), *((method.name, fit.version) for fit in fits)]:
        return standing()[0]
    freezes = is_declared and method.learns_from != "nothing" and not own.settlement.facts
    if freezes and (sample := standing()[0]):
        own.settlement.facts = {name: getattr(sample, name) for name in _FACTS}
    return None


def keep_final(own: AnyView, before: Sample) -> None:
    """Keep the consensus, beside the plain pool of the forecasts that it was made from."""
    if (settlement := own.settlement) and (final := own.estimate) and final.values:
        [pool] = fallback(before.kind).predict(panel_of([before]), None).values
        absent = np.zeros(len(final.values))
        settlement.final = final
        settlement.pool = in_columns(pool, before.labels, final.labels, absent).tolist()
        if isinstance(before, DistributionSample):
            settlement.thresholds = tuple(before.distributions.thresholds.tolist())


def as_settled(sample: Sample, settlement: Settlement) -> Sample:
    """The sample from which to estimate. `settled` applies the bounds that hold now."""
    if settlement.final:
        return replace(sample, lower_bound=nan, upper_bound=nan)
    return replace(sample, **settlement.facts)


def settled(estimate: Estimate, sample: Sample, settlement: Settlement) -> Estimate:
    """The consensus, given the estimate from `as_settled`. With a `final`, that is the pool's."""
    before, after = settlement.final or estimate, _moved(estimate, sample, settlement)
    explanation = before.explanation or explanation_from(estimate, before)
    return replace(after, explanation=after_late_events(before, explanation, after))


def _moved(estimate: Estimate, sample: Sample, settlement: Settlement) -> Estimate:
    given = sample.distributions if isinstance(sample, DistributionSample) else None
    known = estimate
    if final := settlement.final:
        estimate = _carried(final, np.array(settlement.pool), estimate, sample.kind)
        is_asked_again = given and settlement.thresholds == tuple(given.thresholds)
        known = final if is_asked_again else replace(final, values=[], cdf=[])
    if sample.kind not in NUMBER_KINDS:
        return estimate
    low, high = sample.lower_bound, sample.upper_bound
    values, band = (np.fmin(np.fmax(x, low), high) for x in (estimate.values, estimate.band))
    estimate = replace(estimate, values=values.tolist(), band=band.tolist(), cdf=known.cdf)
    quantiles = values if sample.labels else band
    if given and len(quantiles) and (estimate.values, estimate.band) != (known.values, known.band):
        assert isinstance(sample.labels, bytes)
        levels = np.array(unpack_levels(sample.labels) or BAND_LEVELS)
        estimate.cdf = given.of_quantiles(quantiles, levels, low, high)[1].tolist()
    return estimate


def _carried(final: Estimate, then: Floats, pool: Estimate, kind: Kind) -> Estimate:
    """The final consensus, moved as far as the pool has moved since `then`.

    What the model added holds only for the share of today's crowd that it saw.
    """
    share, now = min(final.forecasters / pool.forecasters, 1), np.array(pool.values)
    values, then = (in_columns(x, final.labels, pool.labels, now) for x in (final.values, then))
    move = now - then
    if kind not in NUMBER_KINDS:
        # A probability moves by less where the pool has more room to move than it has.
        room, own = np.where(move < 0, then, 1 - then), np.where(move < 0, values, 1 - values)
        move *= np.minimum(own / np.maximum(room, 1e-300), 1)
    moved = values + move + (1 - share) * (now - values - move)
    band = np.array(final.band) + (moved - values)[0]
    if not np.array_equal(moved, final.values):
        moved = moved / moved.sum() if kind == "choice" else np.sort(moved)
    return replace(
        final,
        time=max(final.time, pool.time),
        forecasters=pool.forecasters,
        labels=pool.labels,
        values=moved.tolist(),
        band=band.tolist(),
        quartiles=pool.quartiles,
    )

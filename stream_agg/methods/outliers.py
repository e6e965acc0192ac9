"""Finding absurd numbers, such as 2e30 in a crowd near 100, which would ruin a mean."""

import numpy as np

from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.methods.arrays import Bools, Floats
from stream_agg.methods.panel import Panel
from stream_agg.methods.series import MAX_CHANGE


def near_median(panel: Panel, unit: Floats) -> Bools:
    """For each forecast, whether its point is within a limit of its crowd's median.

    The limit is `MAX_CHANGE` times the larger of the question's `unit` and the crowd's median
    distance from its median. It is measured from the crowd, not from the baseline, so that a real
    shock that the whole crowd sees is kept.
    """
    limit = MAX_CHANGE * np.fmax(panel.order.median_distance, unit)
    return panel.order.distances <= panel.segments.across(limit)


def plausible(panel: Panel) -> Bools:
    """For each forecast, False if it is absurd. Every question keeps at least one forecast.

    This is `near_median` with the series' scale as the unit, or without one the size of the median.
    Quantiles must pass at every level, in a unit of at least their usual width. Probabilities are
    never absurd.
    """
    segments = panel.segments
    if panel.kind in PROBABILITY_KINDS:
        return np.ones(len(panel.values), np.bool_)
    unit = np.where(np.isnan(panel.scale), np.abs(panel.order.median), panel.scale)
    kept = (
        _near_at_every_level(panel, unit) if panel.kind == "quantile" else near_median(panel, unit)
    )
    return kept | segments.spread(segments.sum(kept) == 0)


def _near_at_every_level(panel: Panel, unit: Floats) -> Bools:
    segments, values = panel.segments, panel.values
    unit = np.maximum(unit, segments.median(values[:, -1] - values[:, 0]))
    distance = np.abs(values - segments.spread(segments.median(values)))
    limit = MAX_CHANGE * np.fmax(segments.median(distance), unit[:, None])
    return (distance <= segments.spread(limit)).all(axis=1)

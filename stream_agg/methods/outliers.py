"""Finding absurd numbers."""

import numpy as np

from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.methods.arrays import Bools, Floats
from stream_agg.methods.panel import Panel
from stream_agg.methods.series import MAX_CHANGE


def near_median(panel: Panel, values: Floats, unit: Floats) -> Bools:
    """False for a forecast that lies absurdly far from its crowd's median in any column.

    That is `MAX_CHANGE` times the larger of the question's unit and the median distance. Measuring
    from the crowd, not from the baseline, lets a real shock through.
    """
    segments = panel.segments
    distance = np.abs(values - segments.spread(segments.median(values)))
    limit = MAX_CHANGE * np.fmax(segments.median(distance), unit[:, None])
    return (distance <= segments.spread(limit)).all(axis=1)


def plausible(panel: Panel) -> Bools:
    """False for numbers that lie absurdly far from their crowd. Some forecast always remains.

    The unit is the series' scale, or else the size of the median; and at least the usual width of
    the quantiles.
    """
    segments = panel.segments
    if panel.kind in PROBABILITY_KINDS:
        return np.ones(len(panel.values), np.bool_)
    unit = np.where(np.isnan(panel.scale), np.abs(segments.median(panel.points)), panel.scale)
    if panel.kind == "quantile":
        unit = np.maximum(unit, segments.median(panel.values[:, -1] - panel.values[:, 0]))
    kept = near_median(panel, panel.values, unit)
    return kept | segments.spread(segments.sum(kept) == 0)

"""From forecasts to standardised changes and back, for the methods that work on changes."""

import numpy as np

from stream_agg.methods.arrays import Floats, regrid
from stream_agg.methods.outliers import near_median
from stream_agg.methods.panel import Panel
from stream_agg.methods.series import MAX_CHANGE, changes

MIN_QUESTIONS = 10
"""Nothing is fitted on fewer resolved questions with a scale than this."""


def usable_changes(panel: Panel) -> tuple[Floats, Floats]:
    """Each forecast's change, and 1 where it counts. Both are 0 if it is absurd or has no scale."""
    change, _ = changes(panel)
    counts = near_median(panel, panel.points[:, None], panel.scale) & np.isfinite(change)
    return np.where(counts, change, 0.0), counts.astype(np.float64)


def learnable(resolved: Panel) -> Panel:
    """The questions that `Moments` counts: those with a scale and an outcome within bounds."""
    return resolved.take(np.abs(changes(resolved)[1]) <= MAX_CHANGE)


def in_units(panel: Panel, change: Floats) -> Floats:
    """Questions × columns of standardised changes, in each question's own unit."""
    return np.nan_to_num(panel.baseline)[:, None] + panel.scale[:, None] * change


def consensus_at(panel: Panel, change: Floats) -> Floats:
    """The consensus for an estimated change: a number, or the median quantiles shifted to it."""
    centre = in_units(panel, change[:, None])
    if panel.kind == "numeric":
        return centre
    quantiles = panel.segments.median(panel.values)
    return centre + (quantiles - regrid(quantiles, panel.levels, np.array([0.5])))

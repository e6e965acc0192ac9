"""Which forecasters a model covers: all who took part, or only the most active.

A model with an entry for each pair of forecasters, such as a covariance, can afford only a few.
"""

import numpy as np

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.base import Roster
from stream_agg.methods.panel import Panel

MIN_ANSWERS = 3
"""Fewer questions than this say nothing about a forecaster's variance."""


def ages(panel: Panel) -> Ints:
    """For each question, how many others have had a forecast since its last one."""
    latest = panel.segments.max(panel.time)
    return len(panel) - np.searchsorted(np.sort(latest), latest, side="right")


def most_active(panel: Panel, limit: int) -> Ints:
    """Up to `limit` indices into `panel.names`, the most active forecaster first.

    Activity is a count of forecasts in which older ones weigh less: the weight halves with every
    tenth of the questions (at least ten) that came later. A forecaster whose activity is below 1 is
    taken to have left. Ties are broken by the forecasts themselves, never by name or position, so
    forecasters who always said the same are taken or left out together.
    """
    size = len(panel.names)
    worth = 0.5 ** (ages(panel) / max(len(panel) / 10, 10))
    activity = np.bincount(panel.forecaster, panel.segments.spread(worth), size).round(9)
    answers = np.bincount(panel.forecaster, minlength=size)
    eligible = np.flatnonzero((answers >= MIN_ANSWERS) & (activity >= 1))
    keys = np.stack([_tie_breakers(panel), -activity])
    ranked = eligible[np.lexsort(keys[:, eligible])]
    if len(ranked) <= limit:
        return ranked
    chosen, first_out = ranked[:limit], ranked[limit]
    return chosen[(keys[:, chosen] != keys[:, [first_out]]).any(axis=0)]


def _tie_breakers(panel: Panel) -> Floats:
    """A hash of each forecaster's ranks in the crowds, which favours neither high nor low ones."""
    segments = panel.segments
    order = segments.argsort(panel.points)
    ordered = panel.points[order]
    rises = (ordered != np.roll(ordered, 1)) | (segments.position == 0)
    distinct = np.cumsum(rises, dtype=np.float64)
    hashes = np.bincount(panel.forecaster[order], np.sin(distinct**2), len(panel.names))
    return hashes.astype(np.float64)


def roster_of(panel: Panel) -> Roster:
    """The roster of everyone who has a forecast in the panel."""
    return Roster(panel.names[at] for at in np.flatnonzero(np.bincount(panel.forecaster)).tolist())

"""How far the consensus may move from the median.

Some crowds cannot be improved on, and there each correction only adds noise. So the stack as a
whole is judged as well, by what its past fits said of questions that they had not seen.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from stream_agg.methods.arrays import Floats
from stream_agg.methods.auto.numbers.corrections import PRIOR_MEANS
from stream_agg.methods.auto.numbers.resolution_order import ResolutionOrder
from stream_agg.methods.auto.validation import newest_fit_before
from stream_agg.methods.base import Model
from stream_agg.methods.panel import Panel
from stream_agg.methods.scores import weighted_interval_score

HEAD_START = 1.0
"""In standard errors. A stack that only ties with the median is still best met part of the way."""
EXACT_HIT_PENALTY = 5.0
"""The standard errors that it costs if the median is always exactly right, as with small counts."""
MAX_GAIN = 3.0
"""Bounds, in units, what one question says."""
FIRST_WINDOW_PARTS = 4
"""A first window is cut into this many parts, each tested on a fit to those before it."""


class CoefficientHistory(Model, frozen=True):
    """The coefficients of earlier fits, and the time of the last outcome that each one knew."""

    times: Floats
    coefficients: Floats

    @classmethod
    def backfilled(cls, panel: Panel, regress: Callable[[float], Floats]) -> "CoefficientHistory":
        """For a first window, fits that could have been made while it came in."""
        times = panel.resolved[np.arange(1, FIRST_WINDOW_PARTS) * len(panel) // FIRST_WINDOW_PARTS]
        fits = [PRIOR_MEANS[panel.kind], *map(regress, times)]
        return cls(np.append(-np.inf, times), np.array(fits))

    def in_force(self, panel: Panel) -> Floats:
        """For each question, the newest coefficients from before its cutoff."""
        return self.coefficients[newest_fit_before(self.times, panel.cutoff)]

    def followed_by(self, coefficients: Floats, panel: Panel) -> "CoefficientHistory":
        """Add the fit to a window. Of those superseded before it began, only the prior stays."""
        now = panel.resolved[-1]
        first, end = np.searchsorted(self.times, [panel.cutoff.min(), now])
        kept = np.append(0, np.arange(max(first - 1, 1), end))
        return CoefficientHistory(
            np.append(self.times[kept], now), np.vstack([self.coefficients[kept], coefficients])
        )


def earned_trust(
    stack: Floats, median: Floats, levels: Floats, weights: Floats, order: ResolutionOrder
) -> float:
    """Φ(t + allowances), where t is the stack's gain on the median in standard errors.

    `stack` and `median` are their errors, outcome − forecast, as questions × levels in units.
    """
    if not weights.any():
        return 0.0
    outcome = np.zeros(len(weights))
    losses = [weighted_interval_score(-errors, outcome, levels) for errors in (median, stack)]
    gains = weights * np.clip(losses[0] - losses[1], -MAX_GAIN, MAX_GAIN)
    variance = (gains @ gains) * order.dependence((gains - gains.mean())[:, None])[0]
    # However many questions it holds, a block is one piece of evidence, and one alone is none.
    most = np.sqrt(order.blocks - 1)
    t = np.clip(gains.sum() / np.sqrt(variance + 1e-12), -most, most)
    hits = np.average((np.abs(median) < 1e-9).mean(axis=1), weights=weights)
    return float(special.ndtr(t + HEAD_START - EXACT_HIT_PENALTY * hits))

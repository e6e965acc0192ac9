"""Trust: how far the consensus moves from the median towards the stack, from 0 to 1.

The median of some crowds cannot be improved on, and there every correction only adds noise. So the
stack as a whole is compared with the median, on questions that its past fits had not seen.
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
"""The standard errors added to the stack's gain, so that a tie with the median earns some trust."""
EXACT_HIT_PENALTY = 5.0
"""The standard errors taken off if the median is always exactly right, as on small counts."""
MAX_GAIN = 3.0
"""The largest gain or loss against the median, in units, that one question can contribute."""
FIRST_WINDOW_PARTS = 4
"""A first window is cut into this many parts, each predicted by a fit to the parts before it."""


class CoefficientHistory(Model, frozen=True):
    """The coefficients of earlier fits, each with the time of the last outcome that it saw.

    The first entry is the prior, dated −∞, so that every question has a fit from before its cutoff.
    """

    times: Floats
    coefficients: Floats

    @classmethod
    def backfilled(cls, panel: Panel, regress: Callable[[float], Floats]) -> "CoefficientHistory":
        """Make up for the missing history of a first window, by fitting its earlier parts.

        `regress` gives the coefficients from the outcomes that were known at a time.
        """
        times = panel.resolved[np.arange(1, FIRST_WINDOW_PARTS) * len(panel) // FIRST_WINDOW_PARTS]
        fits = [PRIOR_MEANS[panel.kind], *map(regress, times)]
        return cls(np.append(-np.inf, times), np.array(fits))

    def in_force(self, panel: Panel) -> Floats:
        """For each question, the newest coefficients from before its cutoff."""
        return self.coefficients[newest_fit_before(self.times, panel.cutoff)]

    def followed_by(self, coefficients: Floats, panel: Panel) -> "CoefficientHistory":
        """Add the coefficients just fitted to `panel`, and drop fits that it no longer needs."""
        now = panel.resolved[-1]
        first, end = np.searchsorted(self.times, [panel.cutoff.min(), now])
        kept = np.append(0, np.arange(max(first - 1, 1), end))
        return CoefficientHistory(
            np.append(self.times[kept], now), np.vstack([self.coefficients[kept], coefficients])
        )


def earned_trust(
    stack: Floats, median: Floats, levels: Floats, weights: Floats, order: ResolutionOrder
) -> float:
    """Φ(t + `HEAD_START` − `EXACT_HIT_PENALTY` · the share of exact hits by the median).

    t is the stack's gain over the median, in standard errors. `stack` and `median` hold their
    errors, outcome − forecast, as questions × levels in units.
    """
    if not weights.any():
        return 0.0
    outcome = np.zeros(len(weights))
    losses = [weighted_interval_score(-errors, outcome, levels) for errors in (median, stack)]
    gains = weights * np.clip(losses[0] - losses[1], -MAX_GAIN, MAX_GAIN)
    variance = (gains @ gains) * order.dependence((gains - gains.mean())[:, None])[0]
    # Only whole blocks are independent, so their number limits t. A single block gives t = 0.
    most = np.sqrt(order.blocks - 1)
    t = np.clip(gains.sum() / np.sqrt(variance + 1e-12), -most, most)
    hits = np.average((np.abs(median) < 1e-9).mean(axis=1), weights=weights)
    return float(special.ndtr(t + HEAD_START - EXACT_HIT_PENALTY * hits))

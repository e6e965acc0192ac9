"""Trust: how far the consensus moves from the median towards the stack, from 0 to 1.

The median of some crowds cannot be improved on, and there every correction only adds noise. So the
stack as a whole is compared with the median, on questions that its past fits had not seen.
"""

import numpy as np
import scipy

from stream_agg.methods.arrays import Floats
from stream_agg.methods.auto.numbers.resolution_order import ResolutionOrder
from stream_agg.methods.scores import weighted_interval_score

HEAD_START = 1.0
"""The standard errors added to the stack's gain, so that a tie with the median earns some trust."""
EXACT_HIT_PENALTY = 5.0
"""The standard errors taken off if the median is always exactly right.

That happens on small counts, where any shift from the median loses.
"""
FIRST_OUTCOMES = 10
"""With n outcomes, trust is at most n divided by this, because the first few mislead."""
MAX_GAIN = 3.0
"""The largest gain or loss against the median, in units, that one question can contribute."""

_STEPS = np.append(0, 0.5 ** np.arange(8, -0.5, -0.5))
"""The shares of the way from the median to the stack that are compared, from 0 to 1."""


def earned_trust(
    stack: Floats, median: Floats, levels: Floats, weights: Floats, order: ResolutionOrder
) -> float:
    """Φ(t + `HEAD_START` − `EXACT_HIT_PENALTY` · the share of exact hits by the median).

    t is the stack's gain over the median, in standard errors. `stack` and `median` hold their
    errors, outcome − forecast, as questions × levels in units. The result is no higher than
    `_furthest_plausible`, nor than the number of questions over `FIRST_OUTCOMES`.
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
    trust = float(scipy.special.ndtr(t + HEAD_START - EXACT_HIT_PENALTY * hits))
    limit = _furthest_plausible(stack, median, levels, weights, order)
    return min(trust, limit, len(weights) / FIRST_OUTCOMES)


def _furthest_plausible(
    stack: Floats, median: Floats, levels: Floats, weights: Floats, order: ResolutionOrder
) -> float:
    """The largest share of the way from the median to the stack that past errors do not rule out.

    t says whether the stack is worse, but not by how much. Where the median is nearly exact, even a
    tenth of the way can double the loss. Under Laplace errors the likelihood of a share is its loss
    to the power −n, for n independent questions. It must be within a factor e of the highest.
    """
    errors = median + _STEPS[:, None, None] * (stack - median)
    losses = np.maximum(levels * errors, (levels - 1) * errors).mean(axis=2) * 2
    totals = np.minimum(losses, losses[0] + MAX_GAIN) @ weights
    independent = weights.sum() ** 2 / (weights @ weights) / order.overlap
    return float(_STEPS[totals <= totals.min() * np.exp(1 / max(independent, 1))].max())

"""Polls: questions on which every forecaster only picks an answer, by giving it a probability of 1.

Such forecasts say nothing of how sure anyone is. Their odds cannot be averaged, and two of them
often agree by chance.
"""

import numpy as np

from stream_agg.methods.arrays import Bools
from stream_agg.methods.panel import Panel

SURE = 0.499
"""A probability counts as 0 or 1 if it is at least this far from a half."""


def is_poll(panel: Panel) -> Bools:
    """For each binary or choice question, whether all its probabilities are 0 or 1."""
    nearest = np.minimum.reduceat(np.abs(panel.values - 0.5), panel.segments.starts)
    return nearest.min(axis=1) >= SURE

"""The band of a numeric consensus: quantiles that say how far off it is likely to be."""

import numpy as np
import scipy

from stream_agg.events.kinds import BAND_LEVELS
from stream_agg.methods.arrays import Floats

MIN_ERRORS = 3
"""There is no band until this many past errors are known."""
PRIOR_ERRORS = 20
"""The weight, in errors, of a Student's t prior. A few errors alone say little about the tails."""

_LEVELS = np.array(BAND_LEVELS)


def fit_band(errors: Floats, weights: Floats) -> Floats:
    """Estimate the quantiles of outcome − consensus at `BAND_LEVELS`, from past errors in units.

    The weighted quantiles of the errors are averaged with those of a Student's t distribution of
    the same size. The median is fixed at 0, so the band always holds the consensus. With too few
    errors, every quantile is NaN.
    """
    count = len(errors)
    if count < MIN_ERRORS:
        return np.full(len(_LEVELS), np.nan)
    order = np.argsort(errors)
    below = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    seen = np.interp(_LEVELS, below, errors[order])
    deviation = np.sqrt(np.pi / 2) * np.average(np.abs(errors), weights=weights)
    prior = deviation * scipy.special.stdtrit(count, _LEVELS)
    band = (count * seen + PRIOR_ERRORS * prior) / (count + PRIOR_ERRORS)
    side = np.sign(_LEVELS - 0.5)
    return side * np.maximum(side * band, 0)

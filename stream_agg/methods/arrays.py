"""Array types, and the transforms that several methods share."""

from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

EPSILON = 0.001
"""Probabilities are kept this far from 0 and 1, inside transforms only."""


def clipped(probability: Floats) -> Floats:
    """Probabilities kept `EPSILON` away from 0 and 1, so that transforms of them are finite."""
    return np.minimum(np.maximum(probability, EPSILON), 1 - EPSILON)


def logit(probability: Floats) -> Floats:
    """The log odds of clipped probabilities."""
    return scipy.special.logit(clipped(probability))


def probit(probability: Floats) -> Floats:
    """Φ⁻¹ of clipped probabilities, where Φ is the standard normal distribution function."""
    return scipy.special.ndtri(clipped(probability))


def regrid(quantiles: Floats, levels: Floats, wanted: Floats) -> Floats:
    """Interpolate rows of quantiles from their `levels` to the `wanted` levels.

    Quantiles are joined by straight lines on the normal scale and the outer lines are extended,
    so a normal distribution is reproduced exactly and the result never crosses.
    """
    if len(levels) == 1:
        return np.repeat(quantiles, len(wanted), axis=1)
    left, share = _between(tuple(levels.tolist()), tuple(wanted.tolist()))
    low, high = quantiles[:, left], quantiles[:, left + 1]
    return np.where(share == 1, high, low + share * (high - low))


@lru_cache(maxsize=256)
def _between(levels: tuple[float, ...], wanted: tuple[float, ...]) -> tuple[Ints, Floats]:
    """For each wanted level, the known one on its left, and how far it lies towards the next."""
    known, asked = scipy.special.ndtri(levels), scipy.special.ndtri(wanted)
    left = np.clip(np.searchsorted(known, asked, side="right") - 1, 0, len(known) - 2)
    return left, (asked - known[left]) / (known[left + 1] - known[left])


def or_zero(x: Floats) -> Floats:
    """The array with 0 for NaN."""
    return np.where(np.isnan(x), 0.0, x)


def karmarkar(probability: Floats, exponent: float) -> Floats:
    """Raise the odds to a power a: pᵃ / (pᵃ + (1 − p)ᵃ). Above 1, that makes p more extreme.

    >>> karmarkar(np.array([0.75]), 2)
    array([0.9])
    """
    return scipy.special.expit(exponent * logit(probability))

"""The four estimators of section 3, for instruments whose classes are known.

m good instruments read X with variance σ², and n bad ones read αX + β with variance σ*². Readings
lie along the last axis. An estimator is unbiased unless it says otherwise.
"""

from typing import Literal

import numpy as np

from stream_agg.methods.arrays import Bools, Floats
from stream_agg.methods.segments import Segments


def naive_estimate(good: Floats, bad: Floats) -> Floats:
    """The mean of all readings. Its bias is n·((α − 1)·X + β) / (m + n)."""
    return np.concatenate([good, bad], axis=-1).mean(axis=-1)


def naive_variance(m: int, n: int, good_variance: float, bad_variance: float) -> float:
    """(mσ² + nσ*²) / (m + n)²."""
    return (m * good_variance + n * bad_variance) / (m + n) ** 2


def conservative_estimate(good: Floats) -> Floats:
    """The mean of the good readings."""
    return good.mean(axis=-1)


def conservative_variance(m: int, good_variance: float) -> float:
    """σ² / m."""
    return good_variance / m


def greedy_estimate(good: Floats, bad: Floats, alpha: float, beta: float) -> Floats:
    """The mean of all readings, with each bad one corrected to (reading − β) / α."""
    return naive_estimate(good, (bad - beta) / alpha)


def greedy_variance(
    m: int, n: int, good_variance: float, bad_variance: float, alpha: float
) -> float:
    """(mσ² + nσ*²/α²) / (m + n)²."""
    return naive_variance(m, n, good_variance, bad_variance / alpha**2)


def bayesian_estimate(
    good: Floats, bad: Floats, alpha: float, beta: float, prior_precision: float = 0.0
) -> Floats:
    """(Σ good + α·Σ (bad − β)) / (m + nα² + λ₀). A positive λ₀ shrinks it towards 0."""
    precision = good.shape[-1] + bad.shape[-1] * alpha**2 + prior_precision
    return (good.sum(axis=-1) + alpha * (bad - beta).sum(axis=-1)) / precision


def bayesian_variance(
    m: int,
    n: int,
    good_variance: float,
    bad_variance: float,
    alpha: float,
    prior_precision: float = 0.0,
) -> float:
    """(mσ² + nα²σ*²) / (m + nα² + λ₀)²."""
    precision = m + n * alpha**2 + prior_precision
    return (m * good_variance + n * alpha**2 * bad_variance) / precision**2


def estimate_by_class(
    estimator: Literal["naive", "conservative", "greedy", "bayesian"],
    segments: Segments,
    readings: Floats,
    counted: Floats,
    good: Bools,
    alpha: Floats,
    beta: Floats,
) -> tuple[Floats, Floats]:
    """An estimator on many questions, where each reading has its own α and β, and λ₀ is 0.

    Each is a weighted mean of the readings whose `counted` is 1. Returns it and each reading's
    share. The conservative estimate is NaN for a question with no good reading.
    """
    weights = {"conservative": counted * good, "bayesian": counted * alpha**2}.get(
        estimator, counted
    )
    shares = segments.normalise(weights)
    values = readings if estimator == "naive" else (readings - beta) / alpha
    return np.where(segments.sum(weights) > 0, segments.sum(shares * values), np.nan), shares

"""Inferring a change from its forecasts (proposition 8 and algorithm 1)."""

import numpy as np
import scipy

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.bayesian_consensus.groups import Groups
from stream_agg.methods.segments import Segments

PRIOR_PRECISION = 1e-3
"""λ₀ of the weak prior X ~ N(0, 1/λ₀)."""
DRAWS = 1000
"""The length of the sampler's chain."""


def posterior(
    forecasts: Floats,
    alpha: Floats,
    beta: Floats,
    sigma: Floats,
    prior_precision: float = PRIOR_PRECISION,
) -> tuple[Floats, Floats]:
    """The mean and precision of X, given each forecast's α, β and σ along the last axis.

    precision = λ₀ + Σ α²/σ², and mean = Σ α·(f − β)/σ² ÷ precision.
    """
    precision = prior_precision + (alpha**2 / sigma**2).sum(axis=-1)
    return (alpha * (forecasts - beta) / sigma**2).sum(axis=-1) / precision, precision


def gibbs_sample(
    forecasts: Floats,
    membership: Floats,
    groups: Groups,
    *,
    prior_precision: float = PRIOR_PRECISION,
    draws: int = DRAWS,
    seed: int = 0,
) -> Floats:
    """Draw one question's change by algorithm 1. `membership` is groups × forecasts.

    From the sign of the mean forecast, repeat: draw each forecaster's group, draw X from
    `posterior` given the groups and the sign, and take the sign of X. The draws assume
    independent errors, so for a real crowd their spread is far too narrow.
    """
    random = np.random.default_rng(seed)
    edges = membership.cumsum(axis=0)[:-1]
    group = (random.random((draws, 1, len(forecasts))) >= edges).sum(axis=1)
    alpha, beta = groups.alpha.T[:, group], groups.beta.T[:, group]
    mean, precision = posterior(forecasts, alpha, beta, groups.sigma[group], prior_precision)
    given_sign = mean + random.standard_normal(draws) / np.sqrt(precision)
    chain = [forecasts.mean()]
    for down, up in given_sign.T:
        chain.append(up if chain[-1] > 0 else down)
    return np.array(chain[1:])


def sampled_means(
    segments: Segments,
    forecasts: Floats,
    counted: Floats,
    membership: Floats,
    groups: Groups,
    prior_precision: float,
    seed: int,
) -> Floats:
    """The mean of `gibbs_sample` on each question, from the forecasts whose `counted` is 1.

    Every chain has the same seed and takes its forecasts sorted, so the result depends neither on
    the other questions nor on the order of the forecasts. It is NaN if none counts.
    """
    order = np.lexsort((*membership, forecasts, segments.owner))
    means = np.full(len(segments), np.nan)
    for at, rows in enumerate(np.split(order, segments.starts[1:])):
        if len(rows := rows[counted[rows] > 0]):
            crowd = forecasts[rows], membership[:, rows], groups
            means[at] = gibbs_sample(*crowd, prior_precision=prior_precision, seed=seed).mean()
    return means


def forecaster_terms(membership: Floats, groups: Groups) -> Floats:
    """What each forecaster adds to the sums of `posterior`: α²/σ², α/σ² and αβ/σ².

    Each is averaged over the groups by the forecaster's membership. The result is 3 × forecasters ×
    sign of the change, with any axes of runs before the sign.
    """
    gain = groups.alpha / groups.sigma[..., None] ** 2
    by_group = np.stack([gain * groups.alpha, gain, gain * groups.beta])
    return np.ascontiguousarray(np.moveaxis(membership.mT @ by_group, -2, 1))


def chain_mean(
    segments: Segments,
    author: Ints,
    forecasts: Floats,
    counted: Floats,
    terms: Floats,
    prior_precision: float | Floats,
) -> tuple[Floats, Floats]:
    """The expected mean of `gibbs_sample`, and the share of its draws made with a positive sign.

    `author` indexes the forecasters of `terms`. Where `counted` is 0, the forecast must be 0 too.
    The results are questions × runs, and an array of λ₀ broadcasts against runs × sign.

    The sign is a Markov chain of two states, which turns up with probability a = P(X > 0 | down)
    and down with b = P(X ≤ 0 | up). After t steps from ξ₀ it is up with probability
    π + (ξ₀ − π)·(1 − a − b)ᵗ, where π = a/(a + b). The result is exact where groups are certain.
    Otherwise the sums of proposition 8 are replaced by their expectations.
    """
    shape = len(segments), terms.shape[1]
    present = scipy.sparse.csr_array((counted, author, segments.offsets), shape)
    stated = scipy.sparse.csr_array((forecasts, author, segments.offsets), shape)
    information, gain, offset = terms.reshape(3, shape[1], -1)
    by_sign = len(segments), *terms.shape[2:]
    precision = prior_precision + (present @ information).reshape(by_sign)
    mean = (stated @ gain - present @ offset).reshape(by_sign) / precision

    score = mean * np.sqrt(precision)
    rise, fall = scipy.special.ndtr(score[..., 0]), scipy.special.ndtr(-score[..., 1])
    turn = np.clip(rise + fall, 1e-12, 2)
    memory = (1 - (1 - turn) ** DRAWS) / (DRAWS * (1 - (1 - turn)))
    start = (segments.sum(forecasts) > 0).reshape(-1, *[1] * (turn.ndim - 1))
    up = memory * start + (1 - memory) * rise / turn
    return (1 - up) * mean[..., 0] + up * mean[..., 1], up

"""Conditioning in the Gaussian model: the revealed aggregator and conditional validation.

Forecasts come as questions × forecasters, NaN where one is missing. Each question uses the rows
and columns of Σ of those who answered it; one that nobody answered gives NaN. δ is diag(Σ).
"""

from collections.abc import Sequence

import numpy as np
import scipy

from stream_agg.methods.arrays import Floats, probit
from stream_agg.methods.partial_information.projection import least_kappa, project_along
from stream_agg.methods.tabulation import covariance_blocks, padded_blocks


def revealed_values(
    sigma: Floats, values: Floats, prior_mean: Floats | float | None = None
) -> Floats:
    """The aggregate of numbers: the expected outcome, given all forecasts on the question.

    X″ = μ + δ′Σ⁻¹(X − μ), equation 5.2.

    The prior mean is one for all questions or one for each. Where it is None or NaN, it is
    estimated as μ = X′Σ⁻¹1 / 1′Σ⁻¹1.

    >>> revealed_values(np.diag([0.3, 0.4]), np.array([[1.0, 2.0]]), prior_mean=0)
    array([3.])
    """
    return condition(sigma, values, prior_mean)[0]


def revealed_probabilities(
    sigma: Floats, probabilities: Floats, prior: Floats | float | None = None
) -> Floats:
    """The aggregate of probabilities: the chance of yes, given all forecasts on the question.

    X″ = Φ((δ′Σ⁻¹Z − t) / √(1 − δ′Σ⁻¹δ)) with Z = t + √(1 − δ) Φ⁻¹(X), equation 5.1.

    The threshold t is −Φ⁻¹(prior). Without a prior, −t is estimated like a prior mean.
    """
    scores = probit(probabilities) * np.sqrt(1 - sigma.diagonal())
    mean, variance = condition(sigma, scores, None if prior is None else scipy.special.ndtri(prior))
    return scipy.special.ndtr(mean / np.sqrt(variance))


def conditional_log_likelihood(sigma: Floats, z: Floats) -> float:
    """Σₖ Σⱼ log p(Zⱼₖ | the other Zᵢₖ), the criterion of equation 3.3.

    With Λ = Σ⁻¹, the error in predicting Zⱼ is (ΛZ)ⱼ / Λⱼⱼ and its variance is 1 / Λⱼⱼ.
    """
    total = 0.0
    for _, blocks, scores in covariance_blocks(sigma, z):
        precision = np.linalg.inv(blocks)
        own = precision.diagonal(axis1=1, axis2=2)
        pull = (precision @ scores[..., None])[..., 0]
        total += (np.log(own / (2 * np.pi)) - pull**2 / own).sum() / 2
    return total


def kappa_grid(forecasters: int, size: int = 8, most: float = 1000.0) -> Floats:
    """Candidates for κ, the limit on the condition number that `project` imposes.

    They are evenly spaced in logarithm, from 1.25 times the least feasible κ up to `most`.
    """
    least = 1.25 * least_kappa(forecasters)
    return np.geomspace(least, max(most, least), size)


def validate(estimate: Floats, z: Floats, kappas: Sequence[float] | Floats) -> tuple[Floats, float]:
    """Choose κ by conditional validation: by how well the forecasters predict each other.

    The estimate is projected with each κ, and the best Σ is returned with its κ. `z` holds the
    forecasts as information variables (questions × forecasters), on the scale of the estimate. They
    may be those that it was made from, as in the paper, or those of other questions.
    """
    candidates = zip(project_along(estimate, kappas), map(float, kappas), strict=True)
    return max(candidates, key=lambda candidate: conditional_log_likelihood(candidate[0], z))


def condition(
    sigma: Floats, values: Floats, prior_mean: Floats | float | None
) -> tuple[Floats, Floats]:
    """The mean of μ + Z₀ and the variance of Z₀ on each question, given values μ + Z."""
    mean, variance = np.full((2, len(values)), np.nan)
    known = np.full(len(values), np.nan if prior_mean is None else prior_mean)
    for questions, blocks, x, is_real in padded_blocks(sigma, values):
        delta = blocks.diagonal(axis1=1, axis2=2) * is_real
        solved = np.linalg.solve(blocks, np.stack([delta, is_real], axis=2))
        weights, precision = solved[..., 0], solved[..., 1]
        estimated = (precision * x).sum(axis=1) / precision.sum(axis=1)
        mu = np.where(np.isnan(known[questions]), estimated, known[questions])
        mean[questions] = mu + (weights * (x - mu[:, None])).sum(axis=1)
        variance[questions] = 1 - (weights * delta).sum(axis=1)
    return mean, variance

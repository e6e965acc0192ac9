"""S, the first estimate of the information structure, which `projection` then makes coherent."""

import numpy as np

from stream_agg.methods.arrays import Floats


def pairwise_covariance(scores: Floats, shrinkage: float = 0.0) -> Floats:
    """The covariance of centred scores: questions × forecasters, NaN where one is missing.

    Sᵢⱼ = rᵢⱼ sᵢ sⱼ, where sⱼ² is j's mean square and rᵢⱼ the correlation on the questions that
    both answered. With nothing missing that is Z′Z / K. A pair that never met gets the average
    correlation of those that did. `shrinkage` adds to each variance and correlation that many
    questions' worth of the average one. The result need not be positive semidefinite.

    >>> pairwise_covariance(np.array([[1.0, 2.0, np.nan], [np.nan, 2.0, 3.0]]))[0]
    array([1., 2., 3.])
    """
    given = (~np.isnan(scores)).astype(np.float64)
    z = np.nan_to_num(scores)
    shared, squares = given.T @ given, (z * z).T @ given
    answered = shared.diagonal()
    variance = _shrunk(squares.diagonal() / np.maximum(answered, 1), answered, shrinkage)

    norm = np.sqrt(squares * squares.T)
    pairs = (norm > 0) & ~np.eye(len(norm), dtype=bool)
    correlation = _shrunk(z.T @ z / np.where(pairs, norm, 1), shared * pairs, shrinkage)
    np.fill_diagonal(correlation, 1)
    return correlation * np.sqrt(np.outer(variance, variance))


def from_probits(covariance: Floats) -> Floats:
    """S for probabilities, from the covariance Sₚ of their probits.

    S = (I − D)^½ Sₚ (I − D)^½ with D = d / (1 + d), where d is the diagonal of Sₚ.
    """
    factor = 1 / np.sqrt(1 + covariance.diagonal())
    return covariance * np.outer(factor, factor)


def from_deviations(covariance: Floats) -> Floats:
    """S for numbers, from the covariance Sₓ of their deviations from the prior mean.

    S = Sₓ / σ₀², where σ₀² = (N + 1) / N · max diag(Sₓ) estimates the prior variance.
    """
    return covariance / ((1 + 1 / len(covariance)) * covariance.diagonal().max())


def _shrunk(estimates: Floats, counts: Floats, shrinkage: float) -> Floats:
    """Move each estimate towards the average of all, the more so the lower its count."""
    average = (estimates * counts).sum() / max(counts.sum(), 1)
    trust = counts / np.maximum(counts + shrinkage, 1)
    return average + trust * (estimates - average)

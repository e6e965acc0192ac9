"""The conjugate-pair ensembles of section 2.

Expert i has seen nᵢ points of their own and nₛ that all experts share, and reports pᵢ = Fₘ(tᵢ),
where m = nᵢ + nₛ and tᵢ is a sufficient statistic. F depends on the prior's strength s and on m
only through s + m, which is called `size` here.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from stream_agg.errors import StreamAggError
from stream_agg.methods.arrays import Floats, clipped
from stream_agg.methods.labels import in_order_of, labels_of
from stream_agg.methods.panel import Panel
from stream_agg.methods.segments import Segments

PairName = Literal["beta_bernoulli", "gamma_poisson", "normal_normal", "gamma_gumbel"]


class Pair(NamedTuple):
    """A conjugate pair, as the map between an expert's statistic t and their probability p."""

    predictive: Callable[[Floats, Floats | float], Floats]
    """F(t, size)."""
    state: Callable[[Floats, Floats | float], Floats]
    """F⁻¹(p, size)."""


PAIRS: dict[str, Pair] = {
    "beta_bernoulli": Pair(lambda t, size: t / size, lambda p, size: p * size),
    "gamma_poisson": Pair(
        lambda t, size: np.exp(-t.clip(min=0) * np.log1p(1 / size)),
        lambda p, size: -np.log(p) / np.log1p(1 / size),
    ),
    "normal_normal": Pair(
        lambda t, size: scipy.special.ndtr(t / np.sqrt(size * (size + 1))),
        lambda p, size: scipy.special.ndtri(p) * np.sqrt(size * (size + 1)),
    ),
    "gamma_gumbel": Pair(
        lambda t, size: (1 - 1 / (1 + t.clip(min=0))) ** size,
        lambda p, size: 1 / np.expm1(-np.log(p) / size),
    ),
}


def conjugate_ensemble(
    pair: PairName,
    probabilities: ArrayLike,
    *,
    prior: ArrayLike,
    strength: float,
    private: ArrayLike,
    shared: int = 0,
) -> Floats:
    """The Bayesian ensemble of questions × experts, with NaN for a missing report.

    `prior` is p₀, and `strength` its worth in points: α + β, β, σ²/σ₀² or α for the four pairs.
    `private` is each expert's number of points. With `shared` points, beta_bernoulli gives NaN
    for reports that no sample could have led to.

    >>> conjugate_ensemble("beta_bernoulli", [[0.75, 0.5]], prior=0.5, strength=2, private=2)
    array([0.66666667])
    """
    if pair not in PAIRS:
        raise StreamAggError(f"there is no conjugate pair {pair!r}; choose from {', '.join(PAIRS)}")
    panel = Panel.of("binary", probabilities, prior=prior)
    private = in_order_of(labels_of(probabilities), private, "private")
    sizes = np.broadcast_to(np.asarray(private, np.float64), len(panel.names))[panel.forecaster]
    model = panel.segments, panel.points, clipped(panel.prior), strength, sizes, shared
    if not shared or pair == "normal_normal":
        return pooled_states(PAIRS[pair], *model)
    if pair == "beta_bernoulli":
        return over_shared_counts(*model)
    raise StreamAggError(f"{pair} has no closed form with shared points; use normal_normal")


def pooled_states(
    pair: Pair,
    segments: Segments,
    p: Floats,
    prior: Floats,
    strength: float,
    private: Floats | float,
    shared: float,
) -> Floats:
    """Pool the experts' statistics, counting the prior and any shared points only once.

    p̂ = F_N(t₀ + Σ wᵢ (tᵢ − t₀)) with N = Σ wᵢ (nᵢ + nₛ), kept inside (0, 1).

    With nothing shared wᵢ = 1, which is proposition 1. For the normal pair, proposition 3 is the
    same with the least squares weights wᵢ = 1 − (k − 1) nₛ / (nᵢ (1 + nₛ Σ 1/nⱼ)).
    """
    inverse = np.broadcast_to(1 / private, p.shape)
    overlap = (segments.counts - 1) * shared / (1 + shared * segments.sum(inverse))
    weights = 1 - segments.spread(overlap) * inverse
    start = pair.state(prior, strength)
    news = pair.state(clipped(p), strength + private + shared) - segments.spread(start)
    size = strength + segments.sum(weights * (private + shared))
    return clipped(pair.predictive(start + segments.sum(weights * news), size))


def over_shared_counts(
    segments: Segments, p: Floats, prior: Floats, strength: float, private: Floats, shared: int
) -> Floats:
    """Proposition 2 for the beta/Bernoulli pair: a sum over the successes among shared points.

    It is NaN where no number of such successes could have led to all of the reports.
    """
    alpha, common = strength * prior[:, None], np.arange(shared + 1)
    seen = (p * (strength + private + shared))[:, None] - segments.spread(alpha)
    own = seen.round(9) - common
    with np.errstate(divide="ignore", invalid="ignore"):
        ways = np.log(
            scipy.special.binom(private[:, None], own) * (own >= 0) * (own <= private[:, None])
        )
        size = strength + shared + segments.sum(private)[:, None]
        state = alpha + common + segments.sum(own)
        chance = segments.sum(ways) + np.log(scipy.special.binom(shared, common))
        chance += np.where(np.isfinite(chance), scipy.special.betaln(state, size - state), 0)
        return (scipy.special.softmax(chance, axis=1) * state / size).sum(axis=1)

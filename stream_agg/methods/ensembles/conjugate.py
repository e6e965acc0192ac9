"""The conjugate-pair ensembles of `pairs` as methods.

Each forecaster is modelled as having seen a sample of data points, and all samples as equally
large.
"""

from itertools import product
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, structs

from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.methods.arrays import Floats, clipped
from stream_agg.methods.base import Method, Model, Pooled
from stream_agg.methods.binary_events import as_events, base_rate, from_events, priors
from stream_agg.methods.ensembles.likelihood import MIN_QUESTIONS, log_loss
from stream_agg.methods.ensembles.pairs import PAIRS, over_shared_counts, pooled_states
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel

Points = Annotated[float, Meta(ge=1e-3, le=1e6)]


class SampleSizes(Model, frozen=True):
    """The base rate, and how many points each expert is taken to have seen."""

    prior: float
    private: float
    shared: float

    def explain(self) -> dict[str, Any]:
        return structs.asdict(self)


class _Conjugate(Method, frozen=True, kw_only=True):
    """A conjugate-pair ensemble. Unset settings are chosen by the likelihood of past outcomes."""

    kinds = PROBABILITY_KINDS
    learns_from = "outcomes"
    model_type = SampleSizes
    patience = 0.25

    prior: Annotated[float, Meta(gt=0, lt=1)] | None = None
    """p₀ for questions that declare none. Unset, it is the base rate, and 0.5 at first."""
    strength: Points = 1.0
    """How many data points the prior is worth."""
    private: Points | None = None
    """The points that each expert sees alone. Unset, it is learned, and 2 at first."""

    def fit(self, evidence: Evidence, previous: SampleSizes | None) -> SampleSizes | None:
        if len(evidence.resolved) < MIN_QUESTIONS:
            return None
        events = as_events(evidence.resolved)
        prior = self.prior or base_rate(events)
        sizes = [self.private] if self.private else [self.strength * 2.0**n for n in range(-1, 7)]
        return min(
            (SampleSizes(prior, *points) for points in product(sizes, self._shared())),
            key=lambda model: round(log_loss(self._pool(events, model), events.outcome)[0], 6),
        )

    def predict(self, panel: Panel, model: SampleSizes | None) -> Pooled:
        model = model or SampleSizes(self.prior or 0.5, self.private or 2.0, self._shared()[0])
        return from_events(panel, self._pool(as_events(panel), model))

    def _shared(self) -> tuple[float, ...]:
        """The numbers of shared points to choose from. The first serves until there is a fit."""
        return (0.0,)

    def _pool(self, events: Panel, model: SampleSizes) -> Floats:
        reports = events.segments, events.points, priors(events, model.prior)
        return pooled_states(PAIRS[self.name], *reports, self.strength, model.private, model.shared)


class BetaBernoulli(_Conjugate, frozen=True, kw_only=True):
    """The Bayesian ensemble of experts who have each counted successes in their own trials.

    p̂ = p₀ + w Σ (pᵢ − p₀), with w = (α + β + n) / (α + β + kn).

    With shared trials it is proposition 2. Where the reports contradict each other, so that it has
    no answer, the least squares weights of proposition 3 stand in.
    """

    name = "beta_bernoulli"

    strength: Points = 2.0
    shared: Annotated[int, Meta(ge=0, le=1000)] = 0
    """The trials that all experts see."""

    def _shared(self) -> tuple[float, ...]:
        return (float(self.shared),)

    def _pool(self, events: Panel, model: SampleSizes) -> Floats:
        linear = super()._pool(events, model)
        if not model.shared:
            return linear
        reports = events.segments, events.points, priors(events, model.prior)
        private = np.full(len(events.points), model.private)
        exact = over_shared_counts(*reports, self.strength, private, int(model.shared))
        return np.where(np.isnan(exact), linear, clipped(exact))


class GammaPoisson(_Conjugate, frozen=True, kw_only=True):
    """The Bayesian ensemble for the event that nothing arrives, from experts who count arrivals.

    ln p̂ / vₖₙ = Σ ln pᵢ / vₙ − (k − 1) ln p₀ / v₀, with vₙ = ln((β + n) / (β + n + 1)).
    """

    name = "gamma_poisson"


class NormalNormal(_Conjugate, frozen=True, kw_only=True):
    """The Bayesian probit ensemble, for experts with private and shared normal samples.

    With nothing shared, √vₖₙ Φ⁻¹(p̂) = Σ √vₙ Φ⁻¹(pᵢ) − (k − 1) √v₀ Φ⁻¹(p₀), where
    vₙ = (s + n)(s + n + 1) and s = σ²/σ₀².
    """

    name = "normal_normal"

    shared: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    """The points that all experts see. Unset, it is learned, and 0 at first."""

    def _shared(self) -> tuple[float, ...]:
        return (0.0, self.strength, 4 * self.strength) if self.shared is None else (self.shared,)


class GammaGumbel(_Conjugate, frozen=True, kw_only=True):
    """The Bayesian ensemble for the event that a maximum stays low, from experts who see maxima.

    oₖₙ(p̂) = Σ oₙ(pᵢ) − (k − 1) o₀(p₀), where oₙ(p) is the odds of p to the power 1 / (α + n).
    """

    name = "gamma_gumbel"

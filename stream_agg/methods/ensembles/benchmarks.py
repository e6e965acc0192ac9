"""The four pools that the paper compares itself with (section 2.5).

They are fitted by maximum likelihood. The logarithm of each parameter has a normal prior centred on
the plain pool, so that a few outcomes cannot move it far. A pool's weights and its transform are
fitted together.
"""

from typing import Annotated, Any, ClassVar

import numpy as np
import scipy
from msgspec import Meta

from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.methods.activity import roster_of
from stream_agg.methods.arrays import Floats, clipped, karmarkar, logit
from stream_agg.methods.base import Method, Model, Pooled
from stream_agg.methods.binary_events import as_events
from stream_agg.methods.ensembles.likelihood import MIN_QUESTIONS, log_loss, minimise
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.weighting import WeightModel, weighted_mean

_LOG_LIMIT = 20.0
_NUDGE = 1e-6
"""The step of numerical derivatives: the beta transform has none in closed form."""


class PoolModel(WeightModel, frozen=True):
    """The weights of a linear pool, and the parameters of its transform. A newcomer weighs 1."""

    shape: dict[str, float]

    def explain(self) -> dict[str, Any]:
        return dict(self.shape)


class Exponent(Model, frozen=True):
    """The factor by which `ExtremizedLogit` multiplies the mean log odds."""

    exponent: float

    def explain(self) -> dict[str, Any]:
        return {"exponent": self.exponent}


class OptimalLinearPool(Method, frozen=True):
    """The weighted mean whose weights best explain past outcomes.

    p̂ = Σ wᵢpᵢ / Σ wᵢ, over those who answered.
    """

    name = "optimal_linear_pool"
    kinds = PROBABILITY_KINDS
    learns_from = "outcomes"
    model_type = PoolModel
    patience = 0.25
    parameters: ClassVar[tuple[str, ...]] = ()
    """The names of the parameters of `_transform`."""

    shrinkage: Annotated[float, Meta(ge=1e-6, le=1e9)] = 1.0
    """The precision of the prior that holds each ln wᵢ to 0."""

    def fit(self, evidence: Evidence, previous: PoolModel | None) -> PoolModel | None:
        if len(evidence.resolved) < MIN_QUESTIONS:
            return None
        events = as_events(evidence.resolved)
        roster, segments, p = roster_of(events), events.segments, events.points
        author, size = roster.find(events), len(self.parameters)
        precision = np.append(np.ones(size), np.full(len(roster), self.shrinkage))
        # Every event bears on the shape, so it is searched in finer steps than the weights.
        unit = np.append(np.full(size, len(events) ** -0.5), np.ones(len(roster)))

        def objective(steps: Floats) -> tuple[float, Floats]:
            theta = steps * unit
            shape, weights = _positive(theta[:size]), _positive(theta[size:])[author]
            total = segments.sum(weights)
            pooled = segments.sum(weights * p) / total
            transformed = self._transform(pooled, *shape)
            loss, slope = log_loss(transformed, events.outcome)
            nudged = (
                self._transform(pooled, *each) for each in shape * (1 + _NUDGE * np.eye(size))
            )
            by_shape = [slope @ (each - transformed) / _NUDGE for each in nudged]
            slope *= (self._transform(pooled + _NUDGE, *shape) - transformed) / _NUDGE
            pull = weights * (p - segments.spread(pooled)) * segments.spread(slope / total)
            gradient = np.append(by_shape, np.bincount(author, pull)) + precision * theta
            return loss + (precision * theta**2).sum() / 2, gradient * unit

        best = _positive(minimise(objective, np.zeros(len(unit))) * unit)
        shape = dict(zip(self.parameters, best[:size].tolist(), strict=True))
        return PoolModel(roster, best[size:], shape)

    def predict(self, panel: Panel, model: PoolModel | None) -> Pooled | None:
        if model is None:
            return None
        pool = weighted_mean(panel, model.roster.gather(panel, model.weights, 1.0))
        shape = (model.shape[name] for name in self.parameters)
        return Pooled(self._transform(pool.values, *shape), weights=pool.weights)

    def _transform(self, pooled: Floats, *shape: float) -> Floats:
        """Recalibrate the weighted mean. Subclasses override this; here it changes nothing."""
        return pooled


class BetaPool(OptimalLinearPool, frozen=True):
    """A learned linear pool, recalibrated by the distribution function of Beta(α, β)."""

    name = "beta_pool"
    parameters = ("alpha", "beta")

    def _transform(self, pooled: Floats, *shape: float) -> Floats:
        return scipy.special.betainc(*shape, clipped(pooled))


class Karmarkar(OptimalLinearPool, frozen=True):
    """A learned linear pool, with its odds raised to a learned power."""

    name = "karmarkar"
    parameters = ("exponent",)

    def _transform(self, pooled: Floats, *shape: float) -> Floats:
        return karmarkar(pooled, *shape)


class ExtremizedLogit(Method, frozen=True):
    """The mean of the log odds, times a learned factor."""

    name = "extremized_logit"
    kinds = PROBABILITY_KINDS
    learns_from = "outcomes"
    model_type = Exponent
    patience = 0.1

    exponent: Annotated[float, Meta(gt=0, le=100)] | None = None
    """The factor. If it is set, no outcomes are needed."""

    def fit(self, evidence: Evidence, previous: Exponent | None) -> Exponent | None:
        if self.exponent or len(evidence.resolved) < MIN_QUESTIONS:
            return None
        events = as_events(evidence.resolved)
        z = events.segments.mean(logit(events.points))

        def objective(theta: Floats) -> tuple[float, Floats]:
            odds = _positive(theta) * z
            pooled = scipy.special.expit(odds)
            loss, slope = log_loss(pooled, events.outcome)
            return loss + theta[0] ** 2 / 2, theta + slope @ (pooled * (1 - pooled) * odds)

        return Exponent(_positive(minimise(objective, np.zeros(1))).item())

    def predict(self, panel: Panel, model: Exponent | None) -> Pooled | None:
        if not (exponent := self.exponent or (model.exponent if model else None)):
            return None
        return Pooled(scipy.special.expit(exponent * panel.segments.mean(logit(panel.values))))


def _positive(logarithms: Floats) -> Floats:
    return np.exp(logarithms.clip(-_LOG_LIMIT, _LOG_LIMIT))

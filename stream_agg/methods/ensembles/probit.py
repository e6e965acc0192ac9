"""The generalized probit ensemble of section 3, with the exponential-power link."""

from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import scipy
from msgspec import Meta

from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.methods.activity import roster_of
from stream_agg.methods.arrays import Floats, clipped, logit
from stream_agg.methods.base import Method, Model, Pooled, Roster
from stream_agg.methods.binary_events import as_events, base_rate, from_events, priors
from stream_agg.methods.ensembles.likelihood import MIN_QUESTIONS, log_loss, minimise
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel

_PRIOR_PRECISION = 4.0
"""The precision of the prior that holds the intercept to 0 and the common coefficient to 1."""

_LOG_ODDS = np.linspace(-7, 7, 4097)

Power = Annotated[float, Meta(ge=1, le=50)]


def power_cdf(z: Floats, power: float) -> Floats:
    """F, the distribution with density ∝ exp(−|z|^η / η): Laplace at 1, normal at 2."""
    return 0.5 + np.sign(z) / 2 * scipy.special.gammainc(1 / power, _exponent(z, power))


def power_quantile(p: Floats, power: float) -> Floats:
    """F⁻¹ of clipped probabilities, from a table that is right to five decimals."""
    place = (logit(p) - _LOG_ODDS[0]) / (_LOG_ODDS[1] - _LOG_ODDS[0])
    table, left = _quantiles(power), place.astype(np.int64)
    return table[left] + (place - left) * (table[left + 1] - table[left])


def generalized_probit(
    probabilities: Floats, coefficients: Floats, intercept: float = 0.0, power: float = 2.0
) -> Floats:
    """F(β₀ + Σ βᵢ F⁻¹(pᵢ)) over the last axis, equation 11. Every expert must report."""
    return power_cdf(intercept + power_quantile(probabilities, power) @ coefficients, power)


class ProbitModel(Model, frozen=True):
    """The fitted terms of `GeneralizedProbit`: `intercept` is a, `common` b and `deviations` d."""

    roster: Roster
    prior: float
    power: float
    intercept: float
    common: float
    deviations: Floats

    def explain(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("prior", "power", "intercept", "common")}


class GeneralizedProbit(Method, frozen=True):
    """A regression of outcomes on transformed probabilities, with a link that is itself chosen.

    F⁻¹(p̂) = a + z₀ + Σ (b + dᵢ)(zᵢ − z₀) / (1 + (k − 1)ρ), where z = F⁻¹(p). At a = d = 0 and
    b = 1 these are the coefficients of k exchangeable experts, which is where the fit is shrunk to.
    So it serves a crowd that changes from question to question, and a newcomer has d = 0.
    """

    name = "generalized_probit"
    kinds = PROBABILITY_KINDS
    learns_from = "outcomes"
    model_type = ProbitModel
    patience = 0.25

    powers: Annotated[tuple[Power, ...], Meta(min_length=1, max_length=16)] = (1, 2, 4, 9, 40)
    """The values of η, compared on the newest quarter of outcomes. A refit tries three of them.

    The paper compares them by ten-fold cross-validation instead.
    """
    correlation: Annotated[float, Meta(ge=0, le=1)] = 0.75
    """ρ, the correlation between two experts' information."""
    shrinkage: Annotated[float, Meta(ge=1e-6, le=1e9)] = 2.0
    """The precision of the prior that holds each dᵢ to 0."""

    def fit(self, evidence: Evidence, previous: ProbitModel | None) -> ProbitModel | None:
        panel = evidence.resolved
        if len(panel) < MIN_QUESTIONS:
            return None
        split = 3 * len(panel) // 4
        older, newer = (as_events(panel.take(part)) for part in (slice(split), slice(split, None)))

        def held_out_loss(power: float) -> float:
            pooled = self._pool(newer, self._regress(older, power))
            return round(log_loss(pooled, newer.outcome)[0], 6)

        powers = list(self.powers)
        if previous is not None:
            powers = sorted(powers, key=lambda power: abs(np.log(power / previous.power)))[:3]
        return self._regress(as_events(panel), float(min(powers, key=held_out_loss)))

    def predict(self, panel: Panel, model: ProbitModel | None) -> Pooled | None:
        if model is None:
            return None
        return from_events(panel, self._pool(as_events(panel), model))

    def _pool(self, events: Panel, model: ProbitModel) -> Floats:
        start, news = self._states(events, model.prior, model.power)
        coefficients = model.common + model.roster.gather(events, model.deviations, 0.0)
        z = model.intercept + start + events.segments.sum(coefficients * news)
        return clipped(power_cdf(z, model.power))

    def _states(self, events: Panel, prior: float, power: float) -> tuple[Floats, Floats]:
        """z₀ for each event, and (zᵢ − z₀) / (1 + (k − 1)ρ) for each report."""
        spread = events.segments.spread
        start = power_quantile(priors(events, prior), power)
        news = power_quantile(events.points, power) - spread(start)
        return start, news / spread(1 + (events.counts - 1) * self.correlation)

    def _regress(self, events: Panel, power: float) -> ProbitModel:
        roster, prior = roster_of(events), base_rate(events)
        start, news = self._states(events, prior, power)
        author, total = roster.find(events), events.segments.sum(news)
        own = scipy.sparse.csr_array(
            (news, author, events.segments.offsets), (len(events), len(roster))
        )
        transposed = own.T
        precision = np.append([_PRIOR_PRECISION] * 2, np.full(len(roster), self.shrinkage))
        # Searching in units of each coefficient's rough uncertainty saves most of the steps.
        squares = np.append([len(events), total @ total], np.bincount(author, news**2))
        unit = 1 / np.sqrt(precision + squares)

        def objective(steps: Floats) -> tuple[float, Floats]:
            theta = steps * unit
            z = theta[0] + start + (1 + theta[1]) * total + own @ theta[2:]
            loss, slope = log_loss(power_cdf(z, power), events.outcome)
            slope *= _density(z, power)
            gradient = np.append([slope.sum(), slope @ total], transposed @ slope)
            return loss + precision @ theta**2 / 2, (gradient + precision * theta) * unit

        theta = minimise(objective, np.zeros(len(unit))) * unit
        return ProbitModel(roster, prior, power, float(theta[0]), float(1 + theta[1]), theta[2:])


def _exponent(z: Floats, power: float) -> Floats:
    return np.minimum(np.abs(z), 1e3) ** power / power


def _density(z: Floats, power: float) -> Floats:
    return np.exp(-_exponent(z, power)) / (
        2 * power ** (1 / power) * scipy.special.gamma(1 + 1 / power)
    )


@lru_cache(maxsize=64)
def _quantiles(power: float) -> Floats:
    central = np.tanh(_LOG_ODDS / 2)
    size = (power * scipy.special.gammaincinv(1 / power, np.abs(central))) ** (1 / power)
    return np.sign(central) * size

"""The partial information aggregator as a method: sections 5.1.2 and 5.2.2 of the paper."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from scipy import special

from stream_agg.events.kinds import Kind
from stream_agg.methods.activity import ages, most_active
from stream_agg.methods.arrays import Floats, clipped, probit
from stream_agg.methods.base import Method, Model, Pooled, Roster
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.partial_information.covariance import (
    from_deviations,
    from_probits,
    pairwise_covariance,
)
from stream_agg.methods.partial_information.gaussian import (
    kappa_grid,
    revealed_probabilities,
    revealed_values,
    validate,
)
from stream_agg.methods.partial_information.projection import project
from stream_agg.methods.segments import Segments
from stream_agg.methods.series import MAX_CHANGE
from stream_agg.methods.tabulation import tabulate

MIN_QUESTIONS = 5
"""The fewest questions with differing forecasts that a model is fitted on."""

VALIDATION_QUESTIONS = 100
"""The most questions that are held out to choose κ. Each costs a matrix inverse for each κ."""


class InformationStructure(Model, frozen=True):
    """Σ for the roster. δⱼ = Σⱼⱼ is the share of all information that j has, Σᵢⱼ the overlap."""

    roster: Roster
    sigma: np.ndarray[Any, Any]
    kappa: float
    questions: int

    def describe_forecasters(self) -> dict[str, dict[str, Any]]:
        shares = zip(self.roster.names, self.sigma.diagonal().tolist(), strict=True)
        return {name: {"information": share} for name, share in shares}

    def explain(self) -> dict[str, Any]:
        delta = self.sigma.diagonal()
        return {
            "kappa": self.kappa,
            "forecasters": len(delta),
            "questions": self.questions,
            "mean_information": float(delta.mean()),
            "mean_overlap": float(self.sigma[np.triu_indices(len(delta), 1)].mean()),
            "pooled_information": float(delta @ np.linalg.solve(self.sigma, delta)),
        }


class PartialInformation(Method, frozen=True):
    """Counts shared information once, from how forecasts vary together; needs no outcomes.

    Σ covers the most active forecasters. On each question, their forecasts are all replaced by
    their revealed aggregate, and the other forecasts are kept. The consensus is the mean of the
    result: of probits for probabilities, and of winsorised values for numbers. It therefore nears
    the plain mean as Σ covers less of a crowd. If Σ covers fewer than two, the method is not ready.

    The threshold or prior mean is estimated for each question, unless `known_prior` is set. For
    the fit, numbers are measured from their crowd's mean in units of its spread, so series of any
    size count alike. A numeric consensus keeps within the winsorised forecasts.

    κ is validated on every third recent question, held out from S. The paper validates in sample,
    which favours a large κ that fits the noise in S.

    The model takes every forecaster to be calibrated, so whoever varies most is taken to know
    most. Where forecasters differ by noise instead, it does worse than the mean.
    """

    name = "partial_information"
    kinds = ("binary", "numeric")
    learns_from = "forecasts"
    model_type = InformationStructure
    patience = 0.25

    forecasters: Annotated[int, Meta(ge=2, le=500)] = 100
    """How many of the most active forecasters Σ covers."""
    grid: Annotated[int, Meta(ge=1, le=100)] = 8
    """How many values of κ there are. A refit tries the three nearest to its last choice."""
    max_kappa: Annotated[float, Meta(ge=10, le=1e6)] = 1000.0
    """The top of the grid, unless no κ that small is feasible."""
    shrinkage: Annotated[float, Meta(ge=0, le=1e6)] = 5.0
    """The questions' worth of the average that is added to each variance and correlation."""
    winsorise: Annotated[float, Meta(ge=0, lt=0.5)] = 0.05
    """The share of numbers pulled in at each end of a crowd; at least one in a crowd of three."""
    known_prior: bool = False
    """Take a question's `prior` or `baseline` as all that its forecasters knew in common."""

    def fit(
        self, evidence: Evidence, previous: InformationStructure | None
    ) -> InformationStructure | None:
        panel = evidence.crowds
        if len(panel) < MIN_QUESTIONS:
            return None
        members = most_active(panel, self.forecasters)
        roster = Roster(panel.names[member] for member in members)
        scores = tabulate(panel, self._centred(panel), roster.find(panel), len(roster))
        scores = scores[np.argsort(ages(panel), kind="stable")]
        informative = ((~np.isnan(scores)).sum(axis=1) >= 2) & (np.abs(scores) > 1e-9).any(axis=1)
        scores = scores[informative]
        if len(scores) < MIN_QUESTIONS:
            return None

        kappas = kappa_grid(len(roster), self.grid, self.max_kappa)
        if previous is not None:
            kappas = np.sort(kappas[np.abs(np.log(kappas / previous.kappa)).argsort()[:3]])
        held_out = np.arange(len(scores))[::3][:VALIDATION_QUESTIONS]
        estimate, unit = self._estimate(panel.kind, np.delete(scores, held_out, axis=0))
        _, kappa = validate(estimate, scores[held_out] / unit, kappas)
        sigma = project(self._estimate(panel.kind, scores)[0], kappa)
        return InformationStructure(roster, sigma, kappa, len(scores))

    def predict(self, panel: Panel, model: InformationStructure | None) -> Pooled | None:
        if model is None:
            return None
        segments, places = panel.segments, model.roster.find(panel)
        known = places >= 0

        def with_the_rest(revealed: Floats, own: Floats) -> Floats:
            pooled = segments.mean(np.where(known, segments.spread(revealed), own))
            return np.where(segments.sum(known) >= 2, pooled, np.nan)[:, None]

        if panel.kind == "binary":
            table = tabulate(panel, panel.points, places, len(model.roster))
            revealed = probit(revealed_probabilities(model.sigma, table, self._prior(panel)))
            return Pooled(special.ndtr(with_the_rest(revealed, probit(panel.points))))
        values = self._winsorised(panel)
        table = tabulate(panel, values, places, len(model.roster))
        revealed = revealed_values(model.sigma, table, self._prior(panel))
        revealed = np.clip(revealed, segments.min(values), segments.max(values))
        return Pooled(with_the_rest(revealed, values))

    def _estimate(self, kind: Kind, scores: Floats) -> tuple[Floats, Floats]:
        """S, and what to divide the scores by to make information variables of them."""
        covariance = pairwise_covariance(scores, self.shrinkage)
        if kind == "binary":
            return from_probits(covariance), np.sqrt(1 + covariance.diagonal())
        estimate = from_deviations(covariance)
        return estimate, np.sqrt(covariance.trace() / estimate.trace())

    def _prior(self, panel: Panel) -> Floats:
        """Each question's prior probability or prior mean; NaN where it is to be estimated."""
        declared = clipped(panel.prior) if panel.kind == "binary" else panel.baseline
        return declared if self.known_prior else np.full(len(panel), np.nan)

    def _winsorised(self, panel: Panel) -> Floats:
        return panel.segments.winsorise(panel.points, self.winsorise, at_least=1)

    def _centred(self, panel: Panel) -> Floats:
        """Each forecast's distance from a first guess at the prior; NaN where it has no unit."""
        segments, prior = panel.segments, self._prior(panel)
        if panel.kind == "binary":
            scores = probit(panel.points)
            centre = np.where(np.isnan(prior), segments.mean(scores).mean(), probit(prior))
            return scores - segments.spread(centre)
        values = self._winsorised(panel)
        if np.isfinite(prior).sum() >= MIN_QUESTIONS:
            return _in_series_units(panel, values - segments.spread(prior))
        low, high = segments.min(values), segments.max(values)
        # Two forecasts are equally far from their mean whoever gave them, and cannot be winsorised.
        width = np.where((high > low) & (panel.counts > 2), high - low, np.nan)
        shares = (values - segments.spread(low)) / segments.spread(width)
        deviations = shares - segments.spread(segments.mean(shares))
        return deviations / segments.spread(np.sqrt(segments.mean(deviations**2)))


def _in_series_units(panel: Panel, changes: Floats) -> Floats:
    """Forecast changes over their series' median size, bounded; NaN where that is 0."""
    size = np.nan_to_num(panel.segments.mean(np.abs(changes)))
    _, series = np.unique(panel.series.astype(str), return_inverse=True)
    ordered = size[series.argsort(kind="stable")]
    usual = Segments.of_counts(np.bincount(series)).median(ordered, np.sign(ordered))[series]
    unit = panel.segments.spread(np.where(usual > 0, usual, np.nan))
    return (changes / unit).clip(-MAX_CHANGE, MAX_CHANGE)

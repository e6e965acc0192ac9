"""Weighting by the inverse of the mean squared error.

This is the weighted estimator of section 6.3 of the Bayesian consensus paper. The family
`combining` builds its inverse-variance weights on it.
"""

from typing import Annotated

from msgspec import Meta

from stream_agg.events.kinds import KINDS, PROBABILITY_KINDS
from stream_agg.methods.base import Method, Pooled
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.weighting import (
    WeightModel,
    point_errors,
    relative_losses,
    scaled_errors,
    weighted_mean,
)

MAX_WEIGHT = 1e6
"""The weight of a flawless forecaster, against 1 for a typical one."""


class InverseMse(Method, frozen=True):
    """The mean, weighted by the inverse of each forecaster's mean squared error.

    w ∝ Σ (the crowd's median squared error) ÷ Σ (own squared error), both over the questions that
    the forecaster answered. Where everyone answers everything that is 1/MSE; elsewhere it keeps
    hard questions from counting against those who took them on. The error of a probability is its
    Brier score, and that of quantiles is their median's.
    """

    name = "inverse_mse"
    kinds = KINDS
    learns_from = "outcomes"
    model_type = WeightModel

    prior_questions: Annotated[float, Meta(ge=0, le=1e6)] = 3.0
    """Each track record starts with this many questions of typical error."""

    def fit(self, evidence: Evidence, previous: WeightModel | None) -> WeightModel | None:
        panel = evidence.resolved
        if not len(panel):
            return None
        errors = scaled_errors(panel) if panel.kind in PROBABILITY_KINDS else point_errors(panel)
        if not (record := relative_losses(panel, (errors**2).sum(axis=1), self.prior_questions)):
            return None
        roster, relative = record
        return WeightModel(roster, 1 / relative.clip(min=1 / MAX_WEIGHT))

    def predict(self, panel: Panel, model: WeightModel | None) -> Pooled | None:
        if model is None:
            return None
        return weighted_mean(panel, model.roster.gather(panel, model.weights, 1.0))

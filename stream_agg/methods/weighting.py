"""What the methods that weight forecasters by their track records share."""

from dataclasses import replace
from typing import Any

import numpy as np

from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.methods.activity import roster_of
from stream_agg.methods.arrays import Floats
from stream_agg.methods.base import Model, Pooled, Roster
from stream_agg.methods.outliers import plausible
from stream_agg.methods.panel import Panel
from stream_agg.methods.scores import indicator
from stream_agg.methods.segments import Segments
from stream_agg.methods.series import MAX_CHANGE


class WeightModel(Model, frozen=True):
    """A weight for each forecaster on the roster. The weights need not sum to 1."""

    roster: Roster
    weights: Floats

    def describe_forecasters(self) -> dict[str, dict[str, Any]]:
        shares = (self.weights / (self.weights.sum() or 1)).tolist()
        return {name: {"weight": w} for name, w in zip(self.roster.names, shares, strict=True)}


def scaled_errors(panel: Panel) -> Floats:
    """Forecast − outcome in each column of a resolved panel, comparable across series.

    Errors of numbers are divided by their series' usual error and limited to ±`MAX_CHANGE`. That
    unit is enlarged on a question that the whole crowd missed by more than the limit, so that an
    absurd outcome does not decide the weights. Errors of probabilities are left as they are.
    """
    spread = panel.segments.spread
    outcome = spread(panel.outcome)
    if panel.kind in PROBABILITY_KINDS:
        return panel.values - indicator(panel.values, outcome)
    crowd = panel.segments.median(np.abs(panel.points - outcome))
    _, series = np.unique(panel.series.astype(str), return_inverse=True)
    by_series, order = Segments.of_counts(np.bincount(series)), series.argsort(kind="stable")
    usual = by_series.median(crowd[order], (crowd[order] > 0).astype(np.float64))[series]
    unit = np.maximum(usual, crowd / MAX_CHANGE)
    errors = (panel.values - outcome[:, None]) / spread(np.where(unit > 0, unit, np.inf))[:, None]
    return errors.clip(-MAX_CHANGE, MAX_CHANGE)


def point_errors(panel: Panel) -> Floats:
    """`scaled_errors` in a single column, using the median of quantiles. Not for choices."""
    return scaled_errors(replace(panel, values=panel.points[:, None], levels=np.array([0.5])))


def relative_losses(
    panel: Panel, losses: Floats, prior_questions: float
) -> tuple[Roster, Floats] | None:
    """The panel's forecasters, and each one's loss relative to the crowd's. Lower is better.

    That is Σ own loss ÷ Σ the crowd's median loss on the same questions, scaled so that a typical
    forecaster has 1. Each track record starts with `prior_questions` of typical loss. The result is
    None if the typical loss is 0.
    """
    crowd, roster = panel.segments.median(losses), roster_of(panel)
    author = roster.find(panel)
    own, crowd_loss = np.bincount(author, losses), np.bincount(author, panel.segments.spread(crowd))
    if not crowd_loss.any() or not (
        typical := np.median(own[crowd_loss > 0] / crowd_loss[crowd_loss > 0])
    ):
        return None
    prior = prior_questions * crowd.mean() + 1e-12
    return roster, (own / typical + prior) / (crowd_loss + prior)


def weighted_mean(panel: Panel, weights: Floats) -> Pooled:
    """The weighted mean without absurd forecasts, or their plain mean if all weights are 0."""
    segments, kept = panel.segments, plausible(panel)
    weightless = segments.spread(segments.sum(weights * kept) == 0)
    shares = segments.normalise((weights + weightless) * kept)
    return Pooled(segments.sum(panel.values * shares[:, None]), weights=shares)

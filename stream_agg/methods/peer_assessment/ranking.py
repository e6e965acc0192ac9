"""Ranking forecasters without outcomes, and pooling the best of each crowd.

A peer score estimates a forecaster's Brier score. In place of the outcome, it uses a proxy that is
made from the crowd's forecasts. The methods here differ in that proxy.
"""

from typing import Annotated, Any, Literal

import numpy as np
import scipy
from msgspec import Meta

from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.methods.activity import roster_of
from stream_agg.methods.arrays import Floats, karmarkar, logit
from stream_agg.methods.base import Method, Model, Pooled, Roster
from stream_agg.methods.binary_events import as_events
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.peer_assessment.popularity import surprise
from stream_agg.methods.peer_assessment.surrogate import (
    agreement_rates,
    error_rates,
    surrogate_score,
)
from stream_agg.methods.peer_assessment.variational import infer_truth, learn_coins, with_peers


class PeerScores(Model, frozen=True):
    """The mean peer score of each forecaster on the roster."""

    roster: Roster
    scores: Floats
    """On the scale of the Brier score: lower is better."""
    average: float
    """The score of a newcomer."""

    def describe_forecasters(self) -> dict[str, dict[str, Any]]:
        scores = zip(self.roster.names, self.scores.tolist(), strict=True)
        return {name: {"peer_score": score} for name, score in scores}

    def explain(self) -> dict[str, Any]:
        return {"forecasters": len(self.roster), "mean_peer_score": self.average}


class _PeerMethod(Method, frozen=True):
    """Pools the forecasters with the best peer scores. All who tie for the last place are kept."""

    kinds = PROBABILITY_KINDS
    learns_from = "forecasts"
    model_type = PeerScores
    patience = 0.25

    share: Annotated[float, Meta(gt=0, le=1)] = 0.1
    """The share of each crowd that is kept."""
    at_least: Annotated[int, Meta(ge=1, le=10**6)] = 10
    """The fewest forecasters that are kept, if the crowd has so many."""
    pool: Literal["mean", "logit"] = "mean"
    prior_questions: Annotated[float, Meta(ge=0, le=1e6)] = 3.0
    """Each record starts with this many questions of average score."""

    def fit(self, evidence: Evidence, previous: PeerScores | None) -> PeerScores | None:
        panel = self._scorable(evidence.crowds)
        if not len(panel):
            return None
        events, roster = as_events(panel), roster_of(panel)
        # A binary score counts yes and no; the options of a choice each count once.
        scores = self._scores(events) / (2 if panel.kind == "choice" else 1)
        totals, answers = np.bincount(roster.find(events), scores), np.bincount(roster.find(panel))
        average = float(totals.sum() / answers.sum())
        means = (totals + self.prior_questions * average) / (answers + self.prior_questions)
        return PeerScores(roster, means, average)

    def predict(self, panel: Panel, model: PeerScores | None) -> Pooled | None:
        if model is None:
            return None
        segments, scores = panel.segments, model.roster.gather(panel, model.scores, model.average)
        places = np.ceil(self.share * panel.counts - 1e-9).astype(np.int64).clip(min=self.at_least)
        last = segments.pick(segments.sort(scores), np.minimum(places, panel.counts) - 1)
        weights = segments.normalise((scores <= segments.spread(last) + 1e-12).astype(np.float64))
        if self.pool == "mean":
            return Pooled(segments.mean(panel.values, weights), weights=weights)
        return Pooled(
            scipy.special.expit(segments.mean(logit(panel.values), weights)), weights=weights
        )

    def _scorable(self, panel: Panel) -> Panel:
        """The questions on which this method can score forecasters."""
        return with_peers(panel)

    def _scores(self, events: Panel) -> Floats:
        """The peer score of each forecast on binary events."""
        raise NotImplementedError


class PeerSsr(_PeerMethod, frozen=True):
    """Pools those with the best surrogate score against their peers; needs no outcomes."""

    name = "peer_ssr"

    def _scores(self, events: Panel) -> Floats:
        p, spread = events.points, events.segments.spread
        others = (spread(events.segments.sum(p)) - p) / spread(events.counts - 1)
        return surrogate_score(p, others, *error_rates(*agreement_rates(events)))


class PeerVis(_PeerMethod, frozen=True):
    """Pools those who are nearest to the variational aggregate; needs no outcomes."""

    name = "peer_vis"

    def _scores(self, events: Panel) -> Floats:
        return _proxy_scores(events, infer_truth(events, learn_coins(events)))


class PeerEms(_PeerMethod, frozen=True):
    """Pools those who are nearest to the extremized mean; needs no outcomes."""

    name = "peer_ems"

    def _scores(self, events: Panel) -> Floats:
        return _proxy_scores(events, karmarkar(events.segments.mean(events.points), 2))


class PeerSps(_PeerMethod, frozen=True):
    """Pools those who are nearest to the surprisingly popular answer; needs `crowd_probability`."""

    name = "peer_sps"
    kinds = ("binary",)

    def _scorable(self, panel: Panel) -> Panel:
        return with_peers(panel.take(~np.isnan(surprise(panel))))

    def _scores(self, events: Panel) -> Floats:
        return _proxy_scores(events, np.heaviside(surprise(events), 0.5))


def _proxy_scores(events: Panel, proxy: Floats) -> Floats:
    """S(p, ŷ) = 2 (p − ŷ)²."""
    return 2 * (events.points - events.segments.spread(proxy)) ** 2

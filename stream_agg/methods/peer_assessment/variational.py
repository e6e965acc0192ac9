"""Mean-field inference in the two-coin model of crowdsourcing.

A forecaster's two coins are their chances of voting rightly: the sensitivity, on events that
happen, and the specificity, on events that do not.
"""

from typing import Any

import numpy as np
import scipy

from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.methods.activity import roster_of
from stream_agg.methods.arrays import Floats, clipped, logit
from stream_agg.methods.base import Method, Model, Pooled, Roster
from stream_agg.methods.binary_events import as_events, from_events, priors
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel

PRIOR_VOTES = np.array([[2.0, 1.0], [1.0, 2.0]])
"""Truth × vote. Each coin starts as Beta(2, 1): a forecaster is likelier right than wrong."""

MAX_STEPS = 50
TOLERANCE = 1e-4


class Coins(Model, frozen=True):
    """The posterior of each forecaster's two coins."""

    roster: Roster
    votes: Floats
    """Forecasters × truth × vote, no before yes: the parameters of each coin's beta posterior."""

    def explain(self) -> dict[str, Any]:
        right = self.votes.diagonal(axis1=1, axis2=2) / self.votes.sum(axis=2)
        specificity, sensitivity = right.mean(axis=0).tolist()
        return {"mean_sensitivity": sensitivity, "mean_specificity": specificity}


def learn_coins(events: Panel) -> Coins:
    """Estimate the truth of each event and each forecaster's coins in turn, until they settle."""
    roster, p = roster_of(events), events.points
    layout = roster.find(events), events.segments.offsets
    no, yes = (scipy.sparse.csr_array((x, *layout), (len(events), len(roster))) for x in (1 - p, p))
    ballots = scipy.sparse.hstack([no, yes], format="csr")
    by_voter, cast = ballots.T, ballots.sum(axis=0)
    start, truth = logit(priors(events, 0.5)), events.segments.mean(p)
    for _ in range(MAX_STEPS):
        if_yes = by_voter @ truth
        votes = PRIOR_VOTES + np.stack([cast - if_yes, if_yes]).reshape(2, 2, -1).transpose(2, 0, 1)
        truth, before = (
            scipy.special.expit(start + ballots @ _log_likelihood_ratios(votes).T.ravel()),
            truth,
        )
        if np.abs(truth - before).max() < TOLERANCE:
            break
    return Coins(roster, votes)


def infer_truth(events: Panel, coins: Coins) -> Floats:
    """The probability of yes for each event. A newcomer counts as the roster's average."""
    ratios = _log_likelihood_ratios(coins.votes)
    no, yes = coins.roster.gather(events, ratios, ratios.mean(axis=0)).T
    evidence = events.segments.sum(no + events.points * (yes - no))
    return scipy.special.expit(logit(priors(events, 0.5)) + evidence)


def _log_likelihood_ratios(votes: Floats) -> Floats:
    """Forecasters × vote: E ln P(vote | yes) − E ln P(vote | no)."""
    expected = scipy.special.digamma(votes) - scipy.special.digamma(
        votes.sum(axis=2, keepdims=True)
    )
    return expected[:, 1] - expected[:, 0]


class Variational(Method, frozen=True):
    """Infers the truth and each forecaster's reliability together; needs no outcomes.

    A forecaster has one coin for events that happen and one for those that do not, and a
    probability p is p of a vote for yes. logit q = logit p₀ + Σ each vote's log likelihood
    ratio. Votes count as independent, so a large crowd's answer is close to 0 or 1.
    """

    name = "variational"
    kinds = PROBABILITY_KINDS
    learns_from = "forecasts"
    model_type = Coins
    patience = 0.25

    def fit(self, evidence: Evidence, previous: Coins | None) -> Coins | None:
        panel = with_peers(evidence.crowds)
        return learn_coins(as_events(panel)) if len(panel) else None

    def predict(self, panel: Panel, model: Coins | None) -> Pooled | None:
        if model is None:
            return None
        return from_events(panel, clipped(infer_truth(as_events(panel), model)))


def with_peers(panel: Panel) -> Panel:
    """The questions with at least two forecasts, on which forecasters can be compared."""
    return panel.take(panel.counts > 1)

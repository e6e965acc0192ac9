"""ML-Poly, the online learning rule of the R package opera.

It is a polynomially weighted average with a learning rate for each forecaster.
"""

from itertools import pairwise

import numpy as np

from stream_agg.events.kinds import KINDS
from stream_agg.methods.activity import roster_of
from stream_agg.methods.arrays import Floats
from stream_agg.methods.base import Method, Pooled
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.weighting import WeightModel, scaled_errors, weighted_mean

_ROUNDING = 1e-9
"""A regret below this is rounding error, and earns no weight."""


def mlpol_weights(regret: Floats, squares: Floats, largest: float) -> Floats:
    """Each forecaster's weight, not normalised: max(R, 0) / (B + Σr²).

    r is the regret on one question. `regret` is R = Σr, `squares` is Σr², and `largest` is B, the
    largest r² seen.
    """
    return regret * (regret > _ROUNDING) / (largest + squares + _ROUNDING**2)


class Mlpol(Method, frozen=True):
    """The mean, weighted by how much the pool regrets not having followed each forecaster.

    On each question the regret is r = ∇loss(pool) · (pool − forecast), with the squared loss, or
    the pinball loss for quantiles. An absent forecaster's r is 0. A fit goes through the training
    window from its start, so a corrected outcome counts once. Questions that resolve together are
    all pooled with the same weights, so their order does not matter.
    """

    name = "mlpol"
    kinds = KINDS
    learns_from = "outcomes"
    model_type = WeightModel
    patience = 0.1

    def fit(self, evidence: Evidence, previous: WeightModel | None) -> WeightModel | None:
        panel = evidence.resolved
        if not len(panel):
            return None
        roster, segments, errors = roster_of(panel), panel.segments, scaled_errors(panel)
        author, offsets = roster.find(panel), segments.offsets
        (regret, squares), largest = np.zeros((2, len(roster))), 0.0
        _, firsts = np.unique(panel.resolved, return_index=True)
        for first, end in pairwise([*firsts.tolist(), len(panel)]):
            rows = slice(offsets[first], offsets[end])
            who, own, question = author[rows], errors[rows], segments.owner[rows] - first
            starts = offsets[first:end] - rows.start
            weights = mlpol_weights(regret[who], squares[who], largest)
            weights += (np.add.reduceat(weights, starts) == 0)[question]
            weights /= np.add.reduceat(weights, starts)[question]
            pool = np.add.reduceat(own * weights[:, None], starts)[question]
            slope = (pool > 0) - panel.levels if panel.kind == "quantile" else 2 * pool
            r = (slope * (pool - own)).sum(axis=1)
            np.add.at(regret, who, r)
            np.add.at(squares, who, r * r)
            largest = max(largest, (r * r).max())
        return WeightModel(roster, mlpol_weights(regret, squares, largest))

    def predict(self, panel: Panel, model: WeightModel | None) -> Pooled | None:
        if model is None:
            return None
        return weighted_mean(panel, model.roster.gather(panel, model.weights, 0.0))

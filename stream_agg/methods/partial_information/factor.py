"""Telling information from noise without outcomes, by what the rest of the crowd echoes.

The paper takes all of a forecaster's variance to be information. Here a score is

    zⱼ = λⱼ·F + noise of variance ψⱼ,

where F is the factor that the crowd has in common and the average loading λ is 1. The structure of
the paper's section 4 is the case λⱼ ∝ δⱼ. Forecaster j deserves the weight λⱼ/ψⱼ.

The outcome is expected at (1 + s)·F, and the forecasts give two values of the stretch s. If nothing
is noise, the average forecaster is calibrated and s = ψ / Var F. If only the best informed one is,
1 + s is the largest loading. Loadings are taken to be uniform and positive, like the paper's δ, so
that makes s = √3·sd(λ), and at most 1. The smaller of the two values is used.
"""

import numpy as np

from stream_agg.methods.activity import roster_of
from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.base import Model, Roster
from stream_agg.methods.panel import Panel

PRIOR_QUESTIONS = 10
"""Each forecaster's noise starts with this many questions of average noise."""
LOADING_VARIANCE = 0.2
"""A first guess at Var λ, which only says how much each forecaster counts in estimating it."""
MIN_LOADING = 0.1
TINY = 1e-9


class CommonFactor(Model, frozen=True):
    """The weights and the stretch that the forecasts alone suggest."""

    roster: Roster
    weights: Floats
    """λ/ψ, against 1 for an average forecaster and for a newcomer."""
    stretch: float
    reach: float
    """Three standard deviations of F. The stretch is not carried beyond that."""

    @classmethod
    def of(cls, panel: Panel, z: Floats) -> "CommonFactor":
        """Learn from the scores of a panel whose questions all have two forecasts or more.

        A score times the others' mean estimates λ·F², and its mean over the crowd estimates F².
        Neither holds a square of anyone's noise, and their ratio gives λ. The slopes λ − 1 are
        shrunk by empirical Bayes: hardly if they differ far more than by chance, and else to 0.
        """
        segments, roster = panel.segments, roster_of(panel)
        author, size = roster.find(panel), segments.spread(panel.counts)
        mean = segments.spread(segments.mean(z))
        own = z - mean
        others = mean - own / (size - 1)
        square = segments.spread(segments.mean(z * others))
        common = max(float((square / size).sum()) / len(panel), TINY)
        noise = max(float((own**2 / (size - 1)).sum()) / len(panel), TINY)

        def variances(residuals: Floats) -> Floats:
            squares = np.bincount(author, residuals**2 * size / (size - 1))
            return (squares + PRIOR_QUESTIONS * noise) / (np.bincount(author) + PRIOR_QUESTIONS)

        # One high loading makes the others' lower, so that two forecasters alone show nothing.
        shown = (size - 2) / (size - 1)
        echo = np.maximum(np.bincount(author, shown * square), TINY)
        slope = np.bincount(author, z * others - square) / echo
        leverage = (np.bincount(author, (shown * others) ** 2) + TINY) / echo**2
        doubt = leverage * np.minimum(variances(own), variances(own - slope[author] * mean))
        worth = (leverage * noise + LOADING_VARIANCE) ** -2
        between = max(float(np.average(slope**2 - doubt, weights=worth)), 0)
        slope *= between / (between + doubt)

        weights = np.maximum(1 + slope, MIN_LOADING) / variances(own - slope[author] * mean)
        smaller, larger = sorted([(3 * between) ** 0.5, noise / common])
        stretch = min(smaller, 1) * (1 - _persistence(panel, segments.mean(z)))
        if panel.kind == "binary":
            # People differ in how boldly they use the scale, which looks like information. Where
            # the model holds the two values agree, so the stretch is discounted by their ratio.
            stretch *= smaller / larger
        return cls(roster, weights / weights[author].mean(), stretch, 3 * common**0.5)


def _persistence(panel: Panel, factor: Floats) -> float:
    """The correlation of F from one question of a series to the next, or 0 if it is negative.

    All forecasters know what persists, so that part of F is no private information to stretch.
    """
    series = panel.series.astype(str)
    order: Ints = np.lexsort((panel.question.astype(str), panel.segments.max(panel.time), series))
    follows = series[order[1:]] == series[order[:-1]]
    later, earlier = factor[order[1:][follows]], factor[order[:-1][follows]]
    return max(float(2 * later @ earlier / (later @ later + earlier @ earlier + TINY)), 0)

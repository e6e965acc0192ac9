"""Forecasts as scores: distances from the prior mean, in a unit that all questions share.

By proposition 2.1 every calibrated forecaster has the prior mean as their own mean, so the grand
mean of a series' forecasts estimates it. A number's unit is its crowd's spread, and a probability
is taken as its probit.
"""

from dataclasses import dataclass

import numpy as np

from stream_agg.methods.arrays import Floats, probit
from stream_agg.methods.panel import Panel
from stream_agg.methods.robust import crowd_spread, steadied
from stream_agg.methods.segments import Segments
from stream_agg.methods.series import MAX_CHANGE, MIN_OUTCOMES

REACH = 4.0
"""A number counts as at most this many spreads from its crowd's median."""

SeriesPriors = dict[str, tuple[float, float]]
"""Each series' prior mean and the usual spread of its crowds. All probabilities are one series."""


@dataclass(frozen=True, eq=False)
class Scores:
    """A forecast is origin + unit · z, or Φ of that for a probability."""

    z: Floats
    """One for each forecast. The other arrays have an entry for each question."""
    origin: Floats
    unit: Floats
    """0 where a unanimous crowd has no usual spread. Its scores are then 0."""
    pool: Floats
    """The score of the crowd's mean."""

    @classmethod
    def of(cls, panel: Panel, priors: SeriesPriors, declared: Floats) -> "Scores":
        """A `declared` prior comes before the series' own. With neither, the median stands in."""
        segments = panel.segments
        if panel.kind == "binary":
            origin = np.where(np.isnan(declared), priors.get("", (0.0,))[0], probit(declared))
            z = probit(panel.points) - segments.spread(origin)
            return cls(z, origin, np.ones(len(panel)), probit(segments.mean(panel.points)) - origin)
        prior, usual = np.array([priors.get(name, (np.nan, np.nan)) for name in panel.series]).T
        median, spread = panel.order.median, crowd_spread(panel)
        unit = steadied(segments, spread, np.where(np.isnan(usual), spread, usual))
        divisor = np.where(unit > 0, unit, np.inf)
        z = (panel.points - segments.spread(median)) / segments.spread(divisor)
        lead = (median - np.where(np.isnan(declared), prior, declared)) / divisor
        lead = np.where(np.isnan(lead), 0, np.minimum(np.maximum(lead, -MAX_CHANGE), MAX_CHANGE))
        z = np.minimum(np.maximum(z, -REACH), REACH) + segments.spread(lead)
        return cls(z, median - unit * lead, unit, segments.mean(z))

    def restored(self, score: Floats) -> Floats:
        """The number or probit that each question's score stands for."""
        return self.origin + self.unit * score


def series_priors(panel: Panel) -> SeriesPriors:
    """The prior of each series that has enough questions."""
    segments = panel.segments
    if panel.kind == "binary":
        return {"": (float(segments.mean(probit(panel.points)).mean()), 1.0)}
    median, spread = panel.order.median, crowd_spread(panel)
    names, codes = np.unique(panel.series.astype(str), return_inverse=True)
    series, order = Segments.of_counts(np.bincount(codes)), codes.argsort(kind="stable")
    means = series.mean(series.winsorise(median[order], 0.02, at_least=1))
    usual = series.median(spread[order], np.sign(spread[order]))
    known = np.flatnonzero(series.counts >= MIN_OUTCOMES)
    return {str(names[at]): (float(means[at]), float(usual[at])) for at in known}

"""Scaling losses so that different series are comparable and one absurd loss is bounded."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from stream_agg.backtest.history import DomainHistory
from stream_agg.backtest.walk_forward import panels
from stream_agg.events.kinds import PROBABILITY_KINDS
from stream_agg.methods import scores
from stream_agg.methods.arrays import Floats

CEILING = 100
"""A loss counts as at most this many times the ninth decile of its series' typical losses."""


@dataclass(frozen=True, eq=False)
class LossScale:
    """The unit and ceiling of each question's loss, with its cutoff and outcome.

    The scale is the same for all methods, and is used only to score them. A question's typical loss
    is the median of its forecasters' losses, and a series' unit is the mean of its typical losses.
    Brier scores are already bounded and free of units, so they are not scaled.
    """

    cutoff: Floats
    outcome: Floats
    centre: Floats
    """The mean outcome of the question's series, or for probabilities of its domain."""
    unit: Floats
    ceiling: Floats

    @classmethod
    def of(cls, history: DomainHistory) -> "LossScale":
        """The scale of a history's cases, in their order."""
        samples = [case.answered for case in history.cases]
        cutoff, outcome = np.array([(sample.cutoff, sample.outcome) for sample in samples]).T
        count = len(samples)
        centre, unit, ceiling = np.zeros(count), np.ones(count), np.full(count, np.inf)
        if history.kind in PROBABILITY_KINDS:
            return cls(cutoff, outcome, centre + outcome.mean(), unit, ceiling)
        typical = np.empty(count)
        for places, panel in panels([case.asked for case in history.cases]):
            truth = panel.segments.spread(outcome[places])
            losses = scores.loss(panel.kind, panel.values, truth, panel.levels)
            typical[places] = panel.segments.median(losses)
        series: dict[str, list[int]] = {}
        for place, sample in enumerate(samples):
            series.setdefault(sample.series, []).append(place)
        for members in series.values():
            own = typical[members]
            centre[members] = outcome[members].mean()
            if own.any():
                ceiling[members] = top = CEILING * np.quantile(own[own > 0], 0.9, method="lower")
                unit[members] = np.minimum(own, top).mean()
            else:
                # The median forecaster never erred, so the outcomes' size is the only unit left.
                unit[members] = size = np.abs(outcome[members]).mean() or 1.0
                ceiling[members] = size
        return cls(cutoff, outcome, centre, unit, ceiling)

    @classmethod
    def join(cls, parts: Sequence["LossScale"]) -> "LossScale":
        """Concatenate the scales of several domains."""
        columns = ([getattr(part, each.name) for part in parts] for each in fields(cls))
        return cls(*map(np.concatenate, columns))

    def scaled(self, errors: Floats) -> Floats:
        """Losses or signed errors, bounded and in units of their series."""
        return np.clip(errors, -self.ceiling, self.ceiling) / self.unit

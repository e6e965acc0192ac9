"""Confidence intervals for ratios of losses, by a circular block bootstrap."""

from math import ceil

import numpy as np

from stream_agg.backtest.results import Ratio, Resampling, finite
from stream_agg.methods.arrays import Floats

DRAWS = 2000
MIN_UNITS = 8
"""There is no interval with fewer than this many cutoffs or questions to resample."""


class Bootstrap:
    """Resamples `losses` (questions × methods), with the same draws for every method.

    Questions with the same cutoff tend to be hit by the same shocks, and so do those with
    neighbouring cutoffs. So each of the m cutoffs is drawn with all its questions, in blocks of ∛m
    consecutive cutoffs. With too few cutoffs, single questions are drawn. `resampled` says which
    was done, and is None if there are too few questions as well.
    """

    def __init__(self, losses: Floats, cutoffs: Floats, seed: int) -> None:
        self._totals = losses.sum(axis=0)
        moments, moment = np.unique(cutoffs, return_inverse=True)
        self.resampled: Resampling | None = None
        self._draws = np.empty((0, losses.shape[1]))
        if len(moments) >= MIN_UNITS:
            units = np.zeros((len(moments), losses.shape[1]))
            np.add.at(units, moment, losses)
            self.resampled = "moments"
            self._draws = _redraw(units, round(len(units) ** (1 / 3)), seed)
        elif len(losses) >= MIN_UNITS:
            self.resampled = "questions"
            self._draws = _redraw(losses, 1, seed)

    def ratio(self, column: int, reference: int) -> Ratio:
        """One column's total loss divided by another's, with the central 95% of the draws."""
        value = finite(loss_ratio(self._totals[column], self._totals[reference]))
        if self.resampled is None:
            return Ratio(value, None, None)
        draws = loss_ratio(self._draws[:, column], self._draws[:, reference])
        low, high = np.quantile(draws, [0.025, 0.975], method="nearest")
        return Ratio(value, finite(low), finite(high))


def loss_ratio(loss: Floats, reference: Floats) -> Floats:
    """`loss` divided by `reference`. Equal losses have the ratio 1, even if both are 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(loss == reference, 1.0, loss / reference)


def _redraw(units: Floats, run: int, seed: int) -> Floats:
    """The column totals of each draw, which is made of blocks of `run` consecutive rows."""
    runs = np.zeros_like(units)
    for step in range(run):
        runs += np.roll(units, -step, axis=0)
    random, needed = np.random.default_rng(seed), ceil(len(units) / run)
    return np.array([runs[random.integers(len(runs), size=needed)].sum(0) for _ in range(DRAWS)])

"""Comparing losses: a scale for each series, intervals for their ratios, and summary scores.

The scale makes different series comparable, and bounds one absurd loss. The intervals come from a
circular block bootstrap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from math import ceil, sqrt

import numpy as np
import scipy

from stream_agg.backtest.history import DomainHistory
from stream_agg.backtest.results import Ratio, Resampling, Scores, finite
from stream_agg.backtest.walk_forward import Scoresheet, panels
from stream_agg.events.kinds import PROBABILITY_KINDS, Kind
from stream_agg.methods import scores
from stream_agg.methods.arrays import Floats

CEILING = 100
"""A loss counts as at most this many times the ninth decile of its series' typical losses."""

DRAWS = 2000
MIN_UNITS = 8
"""There is no interval with fewer than this many cutoffs or questions to resample."""
_ROUNDING = 1e-9
"""Ratios that vary by less than this differ only in how their sums were rounded."""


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


class Bootstrap:
    """Resamples `losses` (questions × methods), with the same draws for every method.

    Questions with the same cutoff tend to be hit by the same shocks, and so do those with
    neighbouring cutoffs. So each of the m cutoffs is drawn with all its questions, in blocks of ∛m
    consecutive cutoffs. With too few cutoffs, single questions are drawn. `resampled` says which
    was done, and is None if there are too few questions as well. Models are not refitted within a
    draw.
    """

    def __init__(self, losses: Floats, cutoffs: Floats, seed: int) -> None:
        self._totals = losses.sum(axis=0)
        moments, moment = np.unique(cutoffs, return_inverse=True)
        self.resampled: Resampling | None = None
        self._draws, self._blocks = np.empty((0, losses.shape[1])), 0
        if len(moments) >= MIN_UNITS:
            units = np.zeros((len(moments), losses.shape[1]))
            np.add.at(units, moment, losses)
            self.resampled = "moments"
            self._draws, self._blocks = _redraw(units, round(len(units) ** (1 / 3)), seed)
        elif len(losses) >= MIN_UNITS:
            self.resampled = "questions"
            self._draws, self._blocks = _redraw(losses, 1, seed)

    def ratio(self, column: int, reference: int) -> Ratio:
        """One column's total loss divided by another's, with the central 95% of the draws."""
        value = finite(loss_ratio(self._totals[column], self._totals[reference]))
        if self.resampled is None:
            return Ratio(value, None, None)
        draws = loss_ratio(self._draws[:, column], self._draws[:, reference])
        low, high = np.quantile(draws, [0.025, 0.975], method="nearest")
        return Ratio(value, finite(low), finite(high))

    def simultaneous(self, reference: int, tests: int = 1) -> list[Ratio]:
        """Each column's ratio to one, with intervals that all hold at once 95% of the time.

        Let D be a column's total less the reference's, and s its standard deviation over the draws.
        The interval is D ± c·s, in units of the reference's total. The factor c is the 95th
        percentile over the draws of the largest |D − mean D| / s in any column, so it grows with
        the number of columns, but not with copies of one. This is the max statistic of Romano and
        Wolf's first step.

        As s rests on few blocks, c is moved from the normal distribution to Student's. Its tail is
        also divided among the `tests` such comparisons that share the 5% (Bonferroni).
        """
        total = self._totals[reference]
        ratios = loss_ratio(self._totals, total)
        if self.resampled is None or not total:
            return [Ratio(finite(ratio), None, None) for ratio in ratios]
        gaps = (self._draws - self._draws[:, [reference]]) / total
        spread, freedom = gaps.std(axis=0), self._blocks - 1
        largest = (np.abs(gaps - gaps.mean(axis=0)) / np.maximum(spread, _ROUNDING)).max(axis=1)
        tail = scipy.special.ndtr(-np.quantile(largest, 0.95)) / tests
        margins = -scipy.special.stdtrit(freedom, tail) * sqrt(self._blocks / freedom) * spread
        ends = zip(ratios, np.maximum(ratios - margins, 0), ratios + margins, strict=True)
        return [Ratio(*map(finite, each)) for each in ends]


def loss_ratio(loss: Floats, reference: Floats) -> Floats:
    """`loss` divided by `reference`. Equal losses have the ratio 1, even if both are 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(loss == reference, 1.0, loss / reference)


def _redraw(units: Floats, run: int, seed: int) -> tuple[Floats, int]:
    """The column totals of each draw, and how many blocks of `run` consecutive rows make one."""
    runs = np.zeros_like(units)
    for step in range(run):
        runs += np.roll(units, -step, axis=0)
    random, needed = np.random.default_rng(seed), ceil(len(units) / run)
    draws = [runs[random.integers(len(runs), size=needed)].sum(0) for _ in range(DRAWS)]
    return np.array(draws), needed


@np.errstate(all="ignore")
def summarise(kind: Kind, sheet: Scoresheet, scale: LossScale, *, raw: bool) -> Scores:
    """The scores that apply to the kind. `raw` adds those in the questions' own unit."""
    if kind in PROBABILITY_KINDS:
        figures = {"brier": sheet.loss.mean(), "log_score": sheet.log_score.mean()}
        if kind == "binary":
            yes, outcome, base_rate = sheet.point[:, None], scale.outcome, scale.centre
            asymmetric = scores.asymmetric_log_score(yes, outcome, base_rate)
            figures |= {"asymmetric_log_score": asymmetric.mean(), "auc": scores.auc(yes, outcome)}
    else:
        figures = _of_numbers(kind, sheet, scale, raw=raw)
    return {name: finite(figure) for name, figure in figures.items()}


def _of_numbers(kind: Kind, sheet: Scoresheet, scale: LossScale, *, raw: bool) -> dict[str, float]:
    error = sheet.point - scale.outcome
    scaled = scale.scaled(error)
    forms = {"scaled_": (scale.scaled(sheet.loss), scaled)}
    if raw:
        forms[""] = (sheet.loss, error)
    figures = {}
    for prefix, (losses, errors) in forms.items():
        if kind == "quantile":
            figures[f"{prefix}wis"] = losses.mean()
        figures[f"{prefix}mae"] = np.abs(errors).mean()
        figures[f"{prefix}rmse"] = np.sqrt((errors**2).mean())
    deviation = (scale.outcome - scale.centre) / scale.unit
    figures["r_squared"] = scores.r_squared((deviation + scaled)[:, None], deviation)
    for name, covered in (("coverage_50", sheet.covered_50), ("coverage_90", sheet.covered_90)):
        figures[name] = np.nansum(covered) / np.isfinite(covered).sum()
    return figures

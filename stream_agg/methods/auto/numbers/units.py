"""A question's unit: the size of error to expect of it.

Everything is learned in these units, so that series of any size, and quiet and wild times, teach
one model. The unit blends the series' recent errors with the spread of the question's own crowd.
"""

import numpy as np

from stream_agg.methods.arrays import Floats
from stream_agg.methods.auto.numbers.resolution_order import ResolutionOrder
from stream_agg.methods.auto.numbers.running_averages import RunningAverages
from stream_agg.methods.base import Model
from stream_agg.methods.segments import Segments

HALF_LIFE = 10.0
"""In rounds. The size of errors changes faster than skill or bias do."""
MAX_ERROR = 6.0
"""No error counts as more than this many units."""
ABSURD = 100.0
"""Bounds, in units or median errors, whatever needs no tighter bound."""
DATA_ERROR = 1e4
"""An error beyond this many is a mistake in the data, and says nothing of its series."""

_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9, 1.0])


class UnitBlend(Model, frozen=True):
    """unit = (1 − share) · the series' recent error + share · ratio · the crowd's spread."""

    share: float
    ratio: float

    def units(self, recent_error: Floats, spread: Floats) -> Floats:
        """Either part stands in where the other is 0. Without both, the unit is 0: unknown."""
        return _blend(recent_error, self.ratio * spread, self.share)


def recent_errors(
    errors: Floats, order: ResolutionOrder, series: RunningAverages
) -> tuple[Floats, Floats]:
    """The series' mean absolute error at each question's cutoff, and now for each series."""
    half_life = HALF_LIFE * order.series_cycle_size
    medians = _medians(errors, order)
    errors = np.where(errors > DATA_ERROR * medians, medians, errors)
    rough, _ = series.average(np.minimum(errors, ABSURD * medians), half_life, prior_count=0)
    limit = MAX_ERROR * np.where(rough > 0, rough, medians)
    return series.average(np.minimum(errors, limit), half_life, prior_count=0)


def fit_unit_blend(errors: Floats, recent_error: Floats, spread: Floats) -> UnitBlend:
    """The blend under which the absolute errors are likeliest, if their tails are heavy."""
    informative = (errors > 0) & (spread > 0)
    if not informative.any():
        return UnitBlend(0.5, 1.0)
    errors, recent_error, spread = (
        errors[informative],
        recent_error[informative],
        spread[informative],
    )
    ratio = float(np.exp(_lower_median(np.log(errors / spread))))
    units = _blend(recent_error, ratio * spread, _SHARES[:, None])
    loss = np.log(units) + 4 * np.log1p(np.minimum(errors / units, ABSURD) / 3)
    likelihood = np.exp(loss.sum(axis=1).min() - loss.sum(axis=1))
    return UnitBlend(float(likelihood @ _SHARES / likelihood.sum()), ratio)


def importance(units: Floats, order: ResolutionOrder) -> Floats:
    """Within a series, questions with more at stake count more. Each series averages 1."""
    stakes, series = np.sqrt(np.minimum(units, ABSURD * _medians(units, order))), order.series
    return in_units(stakes, (np.bincount(series, stakes) / np.bincount(series))[series])


def in_units(amounts: Floats, units: Floats) -> Floats:
    """Each question's amounts over its unit; 0 where that is unknown."""
    return (amounts.T / np.where(units > 0, units, np.inf)).T


def _blend(past: Floats, present: Floats, share: float | Floats) -> Floats:
    blend = (1 - share) * past + share * present
    return np.where((past > 0) & (present > 0), blend, past + present)


def _medians(errors: Floats, order: ResolutionOrder) -> Floats:
    """For each question, the median above 0 in its series, or over all if that has just one."""
    missed = errors > 0
    if not missed.any():
        return errors
    series = order.series[missed]
    counts = np.bincount(series, minlength=len(order.series_names))
    ordered = errors[missed][np.lexsort((errors[missed], series))]
    middle = np.where(counts > 1, Segments.of_counts(counts).starts + (counts - 1) // 2, 0)
    return np.where(counts > 1, ordered[middle], _lower_median(ordered))[order.series]


def _lower_median(values: Floats) -> float:
    """Of two values the lower, so that an absurd one has no part in it."""
    return float(np.sort(values)[(len(values) - 1) // 2])

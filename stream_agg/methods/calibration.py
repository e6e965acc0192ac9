"""Checking a model against outcomes: how far to follow it, and how far off it is likely to be."""

from collections.abc import Callable

import numpy as np
import scipy

from stream_agg.events.kinds import BAND_LEVELS
from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.scores import weighted_interval_score
from stream_agg.methods.series import MAX_CHANGE

MIN_FOR_BAND = 20
"""A band needs this many errors."""
MIN_OUTCOMES = 10
"""With fewer outcomes than this, coefficients stay at their prior means."""
PERIODS = 20
"""Errors may be dependent within each of this many periods of the training window."""
WIDTH_PRIOR = 10
"""The forecasters' own widths count as the outcomes of this many closing times."""
STEPS = 12

Prior = tuple[float, float]
"""The mean and the standard deviation of a coefficient's normal prior."""


def error_band(errors: Floats, times: Floats) -> Floats:
    """The quantiles of past errors at `BAND_LEVELS`, or NaN if the errors are few.

    A short past understates how much errors vary from one time to another, so the quantiles are
    moved away from their median by the factor 1 + 3 / (T + 10), for T distinct `times`.
    """
    if len(errors) < MIN_FOR_BAND:
        return np.full(len(BAND_LEVELS), np.nan)
    band = np.quantile(errors, BAND_LEVELS, method="weibull")
    return band + (band - np.median(errors)) * 3 / (len(np.unique(times)) + 10)


def width_factor(shapes: Floats, errors: Floats, levels: Floats, times: Floats) -> float:
    """By how much to widen quantiles, given past ones as distances from their medians.

    It is the factor with the least weighted interval score, each question in units of its own
    width. Its logarithm is shrunk by T / (T + `WIDTH_PRIOR`) for T distinct `times`.
    """
    width = np.ptp(shapes, axis=1)
    kept = width > 0
    if kept.sum() < MIN_OUTCOMES:
        return 1.0
    shapes, errors = shapes[kept] / width[kept, None], errors[kept] / width[kept]
    errors = errors.clip(-MAX_CHANGE, MAX_CHANGE)
    found = scipy.optimize.minimize_scalar(
        lambda log: weighted_interval_score(np.exp(log) * shapes, errors, levels).mean(),
        bounds=(-3, 3),
    )
    count = len(np.unique(times))
    return float(np.exp(found.x.round(3) * count / (count + WIDTH_PRIOR)))


def regress_errors(moves: Floats, errors: Floats, times: Floats, priors: list[Prior]) -> Floats:
    """The likeliest c in error = moves · c + noise, where a row is a question.

    The loss is Huber's: an error pulls no harder than one of a standard deviation.
    """

    def derivatives(fitted: Floats) -> tuple[Floats, Floats]:
        miss = errors - fitted
        deviation = max(1.4826 * float(np.median(np.abs(miss))), 1e-3)
        curvature = 1 / (deviation * np.maximum(np.abs(miss), deviation))
        return curvature * miss, curvature

    return _posterior_mode(moves, derivatives, times, priors)


def regress_events(
    moves: Floats, start: Floats, happened: Floats, times: Floats, priors: list[Prior]
) -> Floats:
    """The likeliest c in P(happened) = Φ(start + moves · c). A row is a question."""

    def derivatives(fitted: Floats) -> tuple[Floats, Floats]:
        side = 2 * happened - 1
        score = side * (start + fitted)
        hazard = np.exp(-(score**2) / 2 - scipy.special.log_ndtr(score)) / np.sqrt(2 * np.pi)
        return side * hazard, hazard * (hazard + score)

    return _posterior_mode(moves, derivatives, times, priors)


def periods(times: Floats, count: int) -> Ints:
    """Number each question's period, from 0. Up to `count` periods hold equally many times."""
    distinct, rank = np.unique(times, return_inverse=True)
    return rank * min(count, len(distinct)) // len(distinct)


def _posterior_mode(
    moves: Floats,
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    times: Floats,
    priors: list[Prior],
) -> Floats:
    """Iteratively reweighted least squares, with each prior firmed by its design effect.

    `derivatives` gives the slope and the curvature of each question's log likelihood. Questions of
    one period tend to err alike, and so are worth less than their number. The design effect says
    how much less: it is the variance of the slopes summed by period over their variance one by
    one. A further term n/B² discounts n questions that all come from only a few periods B.
    """
    mean, deviation = np.array(priors).T
    if len(moves) < MIN_OUTCOMES:
        return mean
    period = periods(times, PERIODS)
    in_period = period == np.arange(period.max() + 1)[:, None]
    coefficients = mean
    for _ in range(STEPS):
        slope, curvature = derivatives(moves @ coefficients)
        pulls = moves * slope[:, None]
        pulls, pull = pulls - pulls.mean(axis=0), pulls.sum(axis=0)
        effect = ((in_period @ pulls) ** 2).sum(axis=0) / ((pulls**2).sum(axis=0) + 1e-12)
        precision = (np.maximum(effect, 1) + len(moves) / len(in_period) ** 2) / deviation**2
        information = (moves.T * curvature) @ moves + np.diag(precision)
        step = np.linalg.solve(information, pull - precision * (coefficients - mean))
        coefficients = coefficients + step
    return coefficients

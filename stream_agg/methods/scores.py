"""Scoring rules, which measure forecasts against outcomes.

Forecasts come as rows, with one column for a probability of yes or a value, and otherwise a column
for each option or level. Unless it says otherwise, a rule gives a score for each row, and lower is
better.
"""

import numpy as np

from stream_agg.events.kinds import PROBABILITY_KINDS, Kind
from stream_agg.methods.arrays import EPSILON, Floats, clipped, regrid

__all__ = [
    "absolute_error",
    "asymmetric_log_score",
    "auc",
    "brier",
    "covered",
    "log_score",
    "r_squared",
    "squared_error",
    "weighted_interval_score",
]


def brier(probabilities: Floats, outcome: Floats) -> Floats:
    """Σ (p − o)² over all options, from 0 to 2. One column is the probability of yes."""
    return (_with_no(probabilities - indicator(probabilities, outcome)) ** 2).sum(axis=1)


def log_score(probabilities: Floats, outcome: Floats) -> Floats:
    """−ln of the probability given to what happened, which counts as at least 0.001."""
    if probabilities.shape[1] == 1:
        given = np.where(outcome == 1, probabilities[:, 0], 1 - probabilities[:, 0])
    else:
        given = (probabilities * indicator(probabilities, outcome)).sum(axis=1)
    return -np.log(np.maximum(given, EPSILON))


def asymmetric_log_score(
    probabilities: Floats, outcome: Floats, base_rate: float | Floats
) -> Floats:
    """(LS(c, y) − LS(p, y)) / LS(c, 1{p > c}) for binary forecasts; higher is better.

    LS is the log score and c the base rate. Saying c scores 0, and being sure and right scores 1.
    """
    c = clipped(np.full(len(outcome), base_rate, np.float64))[:, None]
    side = (probabilities > c)[:, 0].astype(np.float64)
    return (log_score(c, outcome) - log_score(probabilities, outcome)) / log_score(c, side)


def auc(probabilities: Floats, outcome: Floats) -> float:
    """The chance that an event that happened got a higher probability than one that did not.

    One number for all rows; higher is better. Ties count half, and each option of a choice is an
    event. It is NaN unless there are events of both sorts.
    """
    happened, given = indicator(probabilities, outcome).ravel() == 1, probabilities.ravel()
    yes, no = given[happened], np.sort(given[~happened])
    if not (len(yes) and len(no)):
        return np.nan
    beaten = np.searchsorted(no, yes, "left") + np.searchsorted(no, yes, "right")
    return float(beaten.mean() / (2 * len(no)))


def absolute_error(values: Floats, outcome: Floats) -> Floats:
    """f − y|, for forecasts f in a single column and outcomes y."""
    return np.abs(values[:, 0] - outcome)


def squared_error(values: Floats, outcome: Floats) -> Floats:
    """(f − y)², for forecasts f in a single column and outcomes y."""
    return (values[:, 0] - outcome) ** 2


def r_squared(values: Floats, outcome: Floats) -> float:
    """1 − Σ (f − y)² / Σ (y − ȳ)²: one number, higher is better. NaN if outcomes do not vary."""
    if not len(outcome) or outcome.min() == outcome.max():
        return np.nan
    return float(1 - squared_error(values, outcome).mean() / outcome.var())


def weighted_interval_score(quantiles: Floats, outcome: Floats, levels: Floats) -> Floats:
    """Twice the mean pinball loss, which is the WIS when the levels are symmetric."""
    error = quantiles - outcome[:, None]
    return 2 * (((error > 0) - levels) * error).mean(axis=1)


def covered(quantiles: Floats, outcome: Floats, levels: Floats, coverage: float) -> Floats:
    """1 where the central interval of that coverage holds the outcome, else 0."""
    ends = np.array([(1 - coverage) / 2, (1 + coverage) / 2]).round(9)
    low, high = regrid(quantiles, levels, ends).T
    return ((low <= outcome) & (outcome <= high)).astype(np.float64)


def loss(kind: Kind, values: Floats, outcome: Floats, levels: Floats) -> Floats:
    """The usual score of a kind: Brier, absolute error or weighted interval score."""
    if kind in PROBABILITY_KINDS:
        return brier(values, outcome)
    if kind == "numeric":
        return absolute_error(values, outcome)
    return weighted_interval_score(values, outcome, levels)


def indicator(probabilities: Floats, outcome: Floats) -> Floats:
    """1 in the place of each probability whose event happened, else 0."""
    if probabilities.shape[1] == 1:
        return outcome[:, None]
    return (np.arange(probabilities.shape[1]) == outcome[:, None]).astype(np.float64)


def _with_no(error: Floats) -> Floats:
    """Add the column for no to a binary forecast's error, which is as large as that for yes."""
    return np.repeat(error, 2, axis=1) if error.shape[1] == 1 else error

"""Fitting ensembles by maximum likelihood, and telling whether an ensemble extremizes."""

from collections.abc import Callable

import numpy as np
import scipy

from stream_agg.methods.arrays import Bools, Floats

MIN_QUESTIONS = 10
"""Nothing is fitted on fewer resolved questions than this."""

_FLOOR = 1e-4
"""Probabilities are squeezed this far from 0 and 1, which bounds a loss and keeps it smooth."""


def log_loss(probabilities: Floats, outcome: Floats) -> tuple[float, Floats]:
    """The negated log likelihood of all events, and its slope in each probability."""
    sign = (2 * outcome - 1) * (1 - 2 * _FLOOR)
    given = 0.5 + sign * (probabilities - 0.5)
    return float(-np.log(given).sum()), -sign / given


def minimise(objective: Callable[[Floats], tuple[float, Floats]], start: Floats) -> Floats:
    """The minimum of a smooth objective that gives its value and its gradient."""
    options = {"maxiter": 60, "ftol": 1e-7}
    return scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x


def extremizes(aggregate: Floats, average: Floats, prior: float | Floats) -> Bools:
    """Definition 1: whether the aggregate lies beyond the average, as seen from the prior.

    >>> extremizes(np.array([0.4, 0.2]), np.array([0.3, 0.3]), prior=0.1)
    array([ True, False])
    """
    return (aggregate - average) * (average - prior) > 0

"""Finding the coefficient of each signal, by a conditional logit with Student's t priors."""

from functools import reduce

import numpy as np
import scipy

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.auto.probabilities.signals import PRIORS, Signals

DEGREES_OF_FREEDOM = 3.0
"""Those of each prior. Its heavy tails resist noise, but give way to strong evidence."""

MAX_STEPS = 25
TOLERANCE = 1e-3

_CENTRE, _SCALE, _LOW, _HIGH = np.array(list(PRIORS.values())).T

INITIAL_COEFFICIENTS = np.clip(_CENTRE, _LOW, _HIGH)
"""The coefficients before any outcome."""


def probabilities(signals: Signals, coefficients: Floats) -> Floats:
    """The probability of each option under the coefficients, as options × questions."""
    logits = signals.logits(coefficients)
    odds = np.exp(logits - logits.max(axis=0))
    return odds / reduce(np.add, odds)


def posterior_mode(signals: Signals, happened: Ints, weight: Floats) -> Floats:
    """The most probable coefficients, given each row's weight and the option that happened.

    They are found by Newton's method within the priors' bounds. It always starts from
    `INITIAL_COEFFICIENTS`, so the result does not depend on when earlier fits were made.
    """
    rivals = _against_outcome(signals, happened)

    def evaluate(coefficients: Floats) -> tuple[float, Floats]:
        logits = rivals.base + np.tensordot(coefficients, rivals.terms, 1)
        top = logits.max(axis=0, initial=0)
        odds = np.exp(logits - top)
        total = np.exp(-top) + odds.sum(axis=0)
        penalty = (DEGREES_OF_FREEDOM + 1) / 2 * np.log(_spread(coefficients)).sum()
        return weight @ (top + np.log(total)) + penalty, odds / total

    coefficients = INITIAL_COEFFICIENTS
    loss, chances = evaluate(coefficients)
    for _ in range(MAX_STEPS):
        step = _newton_step(coefficients, rivals.terms, chances, weight)
        while (tried := evaluate(coefficients + step))[0] > loss and _is_large(step):
            step /= 2
        coefficients, (loss, chances) = coefficients + step, tried
        if not _is_large(step):
            break
    return np.clip(coefficients, _LOW, _HIGH)


def _against_outcome(signals: Signals, happened: Ints) -> Signals:
    """The signals of the options that did not happen, measured from the one that did.

    A row's likelihood is then 1 / (1 + Σ exp(logit)).
    """
    others = np.arange(len(signals.base) - 1)[:, None]
    own, earlier = happened * len(happened) + np.arange(len(happened)), others < happened
    base, terms = (
        np.where(earlier, x[..., :-1, :], x[..., 1:, :])
        - x.reshape(*x.shape[:-2], 1, -1).take(own, axis=-1)
        for x in signals
    )
    return Signals(base, terms)


def _is_large(step: Floats) -> bool:
    return bool(np.abs(step).max() > TOLERANCE)


def _spread(coefficients: Floats) -> Floats:
    return DEGREES_OF_FREEDOM * _SCALE**2 + (coefficients - _CENTRE) ** 2


def _newton_step(coefficients: Floats, terms: Floats, chances: Floats, weight: Floats) -> Floats:
    """The Newton step within the bounds, with each t prior approximated by a normal one."""
    precision = (DEGREES_OF_FREEDOM + 1) / _spread(coefficients)
    shares = terms * (chances * weight)
    expected, flat = shares.sum(axis=1), (len(terms), -1)
    gradient = expected.sum(axis=1) + precision * (coefficients - _CENTRE)
    hessian = shares.reshape(flat) @ terms.reshape(flat).T - (expected / weight) @ expected.T
    return _least_within(hessian + np.diag(precision), gradient, coefficients)


def _least_within(hessian: Floats, gradient: Floats, start: Floats) -> Floats:
    """The step s that minimises s · hessian · s / 2 + gradient · s, and stays within the bounds.

    Mostly the coefficients that are at their lower bound stay there, and no other reaches one. That
    is tried first, because the general solver is slow.
    """
    low, high = _LOW - start, _HIGH - start
    free, step = low < 0, np.zeros(len(start))
    step[free] = np.linalg.solve(hessian[free][:, free], -gradient[free])
    if np.where(free, (low <= step) & (step <= high), hessian @ step + gradient >= 0).all():
        return step
    root = scipy.linalg.cholesky(hessian)
    target = scipy.linalg.solve_triangular(root, -gradient, trans="T")
    return scipy.optimize.lsq_linear(root, target, (low, high), method="bvls").x

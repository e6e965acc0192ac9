"""Finding the coefficient of each signal, by a conditional logit with Student's t priors."""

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
    """The probability of each option under the coefficients, as questions × options."""
    logits = signals.logits(coefficients)
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def posterior_mode(signals: Signals, happened: Ints, weight: Floats) -> Floats:
    """The most probable coefficients, given each row's weight and the option that happened.

    They are found by Newton's method within the priors' bounds. It always starts from
    `INITIAL_COEFFICIENTS`, so the result does not depend on when earlier fits were made.
    """
    rows = np.arange(len(happened))
    # Measured from the option that happened, a row's likelihood is 1 / Σ exp(logit).
    # Options come first, because numpy sums quickly over a leading axis.
    base = (signals.base - signals.base[rows, happened, None]).T.copy()
    terms = (signals.terms - signals.terms[rows, happened, None]).transpose(1, 2, 0).copy()

    def evaluate(coefficients: Floats) -> tuple[float, Floats]:
        logits = base + coefficients @ terms
        top = logits.max(axis=0)
        odds = np.exp(logits - top)
        total = odds.sum(axis=0)
        penalty = (DEGREES_OF_FREEDOM + 1) / 2 * np.log(_spread(coefficients)).sum()
        return weight @ (top + np.log(total)) + penalty, odds / total

    coefficients = INITIAL_COEFFICIENTS
    loss, chances = evaluate(coefficients)
    for _ in range(MAX_STEPS):
        step = _newton_step(coefficients, terms, chances, weight)
        while (evaluated := evaluate(coefficients + step))[0] > loss and np.abs(
            step
        ).max() > TOLERANCE:
            step /= 2
        coefficients, (loss, chances) = coefficients + step, evaluated
        if np.abs(step).max() <= TOLERANCE:
            break
    return np.clip(coefficients, _LOW, _HIGH)


def _spread(coefficients: Floats) -> Floats:
    return DEGREES_OF_FREEDOM * _SCALE**2 + (coefficients - _CENTRE) ** 2


def _newton_step(coefficients: Floats, terms: Floats, chances: Floats, weight: Floats) -> Floats:
    """The Newton step within the bounds, with each t prior approximated by a normal one."""
    precision = (DEGREES_OF_FREEDOM + 1) / _spread(coefficients)
    shares = terms * chances[:, None]
    expected = shares.sum(axis=0)
    gradient = expected @ weight + precision * (coefficients - _CENTRE)
    hessian = ((shares * weight) @ terms.transpose(0, 2, 1)).sum(axis=0)
    root = scipy.linalg.cholesky(hessian - (expected * weight) @ expected.T + np.diag(precision))
    target = scipy.linalg.solve_triangular(root, -gradient, trans="T")
    bounds = (_LOW - coefficients, _HIGH - coefficients)
    return scipy.optimize.lsq_linear(root, target, bounds, method="bvls").x

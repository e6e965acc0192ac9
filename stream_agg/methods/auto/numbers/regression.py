"""Finding the coefficient of each correction, by a quantile regression with a normal prior.

It minimises

    Σ weight · quantile loss + Σ dependence · (coefficient − prior mean)² / (2 · deviation²)

Questions that await their outcomes together often err together, and are then less evidence than
their number suggests. `dependence` measures that for each correction, and strengthens its prior to
match.
"""

import numpy as np

from stream_agg.methods.arrays import Floats
from stream_agg.methods.auto.numbers.corrections import FITTED
from stream_agg.methods.auto.numbers.resolution_order import ResolutionOrder

SMOOTHING = 0.2
"""Within this many units of the outcome the loss is quadratic, so that least squares can fit it."""
STEPS, QUANTILE_STEPS = 6, 20
"""The iterations of reweighted least squares. Outer levels converge more slowly than the median."""
FITTED_EVIDENCE = 2.0
"""A fitted model is costly to run, so its coefficient stays 0 below this many standard errors."""


def fit_coefficients(
    corrections: Floats,
    errors: Floats,
    levels: Floats,
    weights: Floats,
    order: ResolutionOrder,
    prior: Floats,
    deviations: Floats,
) -> Floats:
    """Regress the pool's errors on its corrections, and return a coefficient for each.

    `errors` is questions × levels and `corrections` is questions × levels × corrections, both in
    units. `weights` has an entry for each question. `prior` and `deviations` hold the means and
    standard deviations of the coefficients' priors.
    """
    design = corrections.reshape(errors.size, -1)
    target = errors.ravel() - design @ prior
    row_weights = np.repeat(weights / len(levels), len(levels))
    tilt = np.tile(2 * levels - 1, len(errors))
    pull = (row_weights * tilt) @ design

    shift = np.zeros(len(prior))
    penalty = np.sqrt(order.overlap) / deviations**2
    free = np.ones(len(shift), np.bool_)
    steps = STEPS if len(levels) == 1 else QUANTILE_STEPS
    for step in range(steps):
        residual = target - design @ shift
        slack = np.maximum(np.abs(residual), SMOOTHING)
        if step == 2:
            slopes = (row_weights * (tilt + residual / slack)).reshape(errors.shape)
            gradients = np.einsum("ql,qlk->qk", slopes, corrections)
            penalty = order.dependence(gradients) / deviations**2
        weighted = design.T * (row_weights / slack)
        curvature = weighted @ design * np.outer(free, free) + np.diag(penalty)
        shift = np.linalg.solve(curvature, (weighted @ target + pull) * free)
        if step == steps - 2:
            standard_error = np.sqrt(np.linalg.inv(curvature).diagonal())
            free[FITTED] = (shift >= FITTED_EVIDENCE * standard_error)[FITTED]
    return prior + shift

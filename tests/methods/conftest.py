import numpy as np
import pytest

from stream_agg.methods import Panel
from stream_agg.methods.bayesian_consensus import Groups


@pytest.fixture
def planted():
    """An unbiased group, one that understates and one that overstates, in order of noise."""
    return Groups(
        alpha=np.array([[1.0, 1.0], [0.5, 0.7], [1.5, 1.3]]),
        beta=np.array([[0.0, 0.0], [-0.4, -0.2], [0.3, 0.6]]),
        sigma=np.array([0.5, 0.7, 1.2]),
    )


@pytest.fixture
def simulate(planted):
    """Forecasts and outcomes from the planted groups; forecaster j is in group j mod 3."""

    def simulate(questions, forecasters=12, seed=0):
        random = np.random.default_rng(seed)
        outcome = random.uniform(-5, 5, questions)
        group, sign = np.arange(forecasters) % 3, (outcome[:, None] > 0).astype(int)
        mean = planted.alpha[group, sign] * outcome[:, None] + planted.beta[group, sign]
        return random.normal(mean, planted.sigma[group]), outcome

    return simulate


@pytest.fixture
def numeric():
    """A numeric panel whose values are already standardised changes."""
    return lambda forecasts, **fields: Panel.of("numeric", forecasts, scale=1, **fields)

import numpy as np
import pytest


@pytest.fixture
def votes():
    """Votes of 0 or 1 (questions × forecasters) from the two-coin model, and the truth."""

    def votes(count, sensitivity, specificity):
        random = np.random.default_rng(0)
        truth = random.random((count, 1)) < 0.5
        chance = np.where(truth, sensitivity, 1 - specificity)
        return (random.random(chance.shape) < chance).astype(float), truth

    return votes

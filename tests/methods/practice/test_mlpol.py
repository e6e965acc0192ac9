import numpy as np
import pytest
from numpy.testing import assert_allclose

from stream_agg.methods import Aggregator, Panel, create


def test_mlpol_follows_a_worked_example_with_a_sleeper():
    """The pool 0.5 leaves regrets of 0.3, 0.1 and −0.4. Then the first forecaster sleeps, and the
    pool is the second's 0.5, which the third beats by 0.45. The largest r² is 0.45².
    """
    history = Panel.of("binary", [[0.8, 0.6, 0.1], [np.nan, 0.5, 0.95]], outcome=1)
    weights = Aggregator(create("mlpol")).fit(history).predict(history.take([0])).weights
    expected = np.array([0.3, 0.1, 0.05]) / (0.45**2 + np.array([0.09, 0.01, 0.16 + 0.45**2]))
    assert_allclose(weights, expected / expected.sum())


@pytest.mark.parametrize("kind", ["numeric", "quantile"])
def test_mlpol_finds_the_mix_that_cancels_two_biases(kind):
    points = np.random.default_rng(0).normal([1, -3, 8], 0.2, (400, 3))[..., None]
    quantile = {"forecasts": points + np.array([-0.1, 0.1]), "levels": [0.25, 0.75]}
    panel = Panel.of(kind, outcome=0, **(quantile if kind == "quantile" else {"forecasts": points}))
    assert abs(Aggregator(create("mlpol")).fit(panel).predict(panel).values.mean()) < 0.3


def test_mlpol_does_not_order_questions_that_resolve_together():
    forecasts = np.random.default_rng(0).random((20, 4))
    panels = (Panel.of("binary", x, outcome=1, resolved=99) for x in (forecasts, forecasts[::-1]))
    assert_allclose(*(Aggregator(create("mlpol")).fit(panel).model.weights for panel in panels))

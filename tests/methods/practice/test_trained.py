import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from stream_agg.methods import Aggregator, Panel, Roster, create
from stream_agg.methods.practice.trained import SkillModel


def test_the_weighted_median_of_a_worked_example():
    model = SkillModel(Roster("012"), np.array([0.2, 0.4, 0.4]), theta=1)
    aggregator = Aggregator(create("trained_median"), model)
    assert aggregator.predict(Panel.of("numeric", [1, 2, 10])).values[0, 0] == 2


def test_trained_weights_are_the_softmax_of_relative_wis_in_the_window():
    old, new = [[-9, 9], [-1, 1], [-1, 1]], [[-1, 1], [-2, 2], [-4, 4]]
    history = Panel.of(
        "quantile", np.add([old] * 20 + [new] * 10, 0.5), levels=[0.25, 0.75], outcome=0
    )
    method = create("trained_median", theta=3, window=10, prior_questions=0)
    weights = Aggregator(method).fit(history).predict(history.take([0])).weights
    assert_allclose(weights, special.softmax(-3 * np.array([0.5, 1, 2])))


def test_a_lone_expert_earns_a_large_theta():
    forecasts = np.random.default_rng(0).normal(0, [0.1, 1, 1, 1, 1], (200, 5))
    panel = Panel.of("numeric", forecasts, outcome=0)
    values = Aggregator(create("trained_median")).fit(panel).predict(panel).values
    assert_array_equal(values[:, 0], forecasts[:, 0])

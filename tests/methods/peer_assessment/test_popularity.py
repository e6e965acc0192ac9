import numpy as np
import pytest
from numpy.testing import assert_allclose

from stream_agg.methods import Aggregator, Panel, create


def test_a_minority_answer_wins_if_it_was_expected_to_be_smaller_still():
    expected = [[0.8, 0.9, np.nan], [0.5, 0.5, 0.5], [np.nan] * 3]
    panel = Panel.of("binary", [[1, 1, 0]] * 3, crowd_probability=expected)
    rule = Aggregator(create("surprisingly_popular", sharpness=1e6)).predict(panel)
    assert_allclose(rule.values[:, 0], [0, 1, 2 / 3])
    assert rule.ready.tolist() == [True, True, False]
    soft = Aggregator(create("surprisingly_popular", sharpness=1)).predict(panel)
    assert soft.values[1, 0] == pytest.approx(2 / 3)

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stream_agg.methods import Aggregator, Panel, create


@pytest.mark.parametrize(
    ("time", "weights"),
    [([3, 1, 2], [1, 0.4809, 0.7277]), ([1, 2], [1, 1]), ([1, 2, 1], [0.6043, 1, 0.6043])],
)
def test_recency_weights_follow_metaculus(time, weights):
    panel = Panel.of("binary", np.full(len(time), 0.5), time=time)
    shares = Aggregator(create("recency_median")).predict(panel).weights
    assert_allclose(shares / shares.max(), weights, atol=1e-4)


def test_the_recency_median_matches_numpys_weighted_quantile():
    values, rank = np.random.default_rng(0).normal(size=(20, 15)), np.arange(1, 16)
    weights = np.exp(np.sqrt(rank))
    expected = np.quantile(values, 0.5, axis=1, weights=weights, method="inverted_cdf")
    pooled = Aggregator(create("recency_median")).predict(Panel.of("numeric", values, time=rank))
    assert_allclose(pooled.values[:, 0], expected)

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from stream_agg.methods import Aggregator, Panel, create


def test_the_linear_pool_matches_scipys_mixture_in_a_batch_of_any_size():
    parts = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=5, sigma=2), stats.Normal(mu=1, sigma=3)]
    levels, shifts = np.array([0.025, 0.1, 0.5, 0.8, 0.975]), np.arange(500)[:, None]
    forecasts = np.array([part.icdf(levels) for part in parts]) + shifts[:, None]
    pooled = Aggregator(create("linear_pool")).predict(
        Panel.of("quantile", forecasts, levels=levels)
    )
    assert_allclose(stats.Mixture(parts).cdf(pooled.values - shifts) - levels, 0, atol=0.5 / 400)

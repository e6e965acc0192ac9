import numpy as np
import pytest
from scipy import stats

from stream_agg.methods import Roster
from stream_agg.methods.bayesian_consensus import Groups, Lvbc, gibbs_sample, posterior
from stream_agg.methods.bayesian_consensus.lvbc import GroupModel


def predicted(panel, membership, groups):
    model = GroupModel(Roster(panel.names), groups, membership, 100.0, 1e-3, np.full(5, np.nan))
    return Lvbc().predict(panel, model).values[0, 0]


def test_proposition_8_matches_the_posterior_on_a_grid():
    forecasts, alpha = np.array([1.2, 0.1, 2.9]), np.array([1.0, 0.6, 1.4])
    beta, sigma = np.array([0.0, -0.3, 0.5]), np.array([0.5, 0.9, 1.3])
    x = np.linspace(-10, 10, 20_001)
    likelihood = stats.norm.pdf(forecasts, alpha * x[:, None] + beta, sigma).prod(axis=1)
    density = likelihood * stats.norm.pdf(x, 0, 0.7**-0.5)
    mean = np.average(x, weights=density)
    variance = np.average((x - mean) ** 2, weights=density)
    assert posterior(forecasts, alpha, beta, sigma, 0.7) == pytest.approx((mean, 1 / variance))


def test_the_sampler_is_seeded_and_draws_from_the_posterior():
    unbiased = Groups(np.ones((1, 2)), np.zeros((1, 2)), np.array([2.0]))
    problem = np.array([1.0, 2, 3, 6]), np.ones((1, 4)), unbiased
    draws = gibbs_sample(*problem, seed=3)
    assert stats.kstest(draws, stats.norm(3, 1).cdf).pvalue > 0.01
    assert np.array_equal(draws, gibbs_sample(*problem, seed=3))
    assert not np.array_equal(draws, gibbs_sample(*problem, seed=4))


@pytest.mark.parametrize(("blur", "tolerance"), [(0.0, 0.01), (0.3, 0.06)])
@pytest.mark.parametrize("change", [-3.0, -0.3, 0.0, 0.2, 2.0])
def test_predict_matches_the_sampler(numeric, planted, change, blur, tolerance):
    forecasts = change + np.linspace(-1, 1, 12)
    membership = (1 - blur) * np.tile(np.eye(3), 4) + blur / 3
    sampled = gibbs_sample(forecasts, membership, planted, draws=20_000).mean()
    exact = predicted(numeric([forecasts]), membership, planted)
    assert exact == pytest.approx(sampled, abs=tolerance)


@pytest.mark.parametrize("change", [-0.1, 0.02, 0.1])
@pytest.mark.parametrize("shift", [-1.5, -1.0, 1.5])
def test_predict_matches_chains_that_stick_or_alternate(numeric, shift, change):
    groups = Groups(np.ones((1, 2)), np.array([[-shift, shift]]), np.array([0.6]))
    forecasts, membership = np.full(4, change), np.ones((1, 4))
    means = [gibbs_sample(forecasts, membership, groups, seed=seed).mean() for seed in range(300)]
    exact = predicted(numeric([forecasts]), membership, groups)
    assert exact == pytest.approx(np.mean(means), abs=4 * stats.sem(means))

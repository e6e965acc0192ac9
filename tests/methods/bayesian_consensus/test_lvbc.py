"""The paper's form of LVBC. `test_shared_error` has the default."""

import json
from functools import partial

import numpy as np
import pytest

from stream_agg.errors import StreamAggError
from stream_agg.methods import Aggregator, Evidence, Panel, create
from stream_agg.methods import bayesian_consensus as bc
from stream_agg.methods.bayesian_consensus import BayesianRegression, Lvbc
from stream_agg.methods.series import Moments

Paper = partial(Lvbc, estimator="paper")


@pytest.fixture
def fitted(simulate, numeric):
    forecasts, outcome = simulate(3000, 30)
    return Aggregator(Paper()).fit(numeric(forecasts, outcome=outcome))


def assert_recovered(model, planted):
    assert model.groups.alpha == pytest.approx(planted.alpha, abs=0.04)
    assert model.groups.beta == pytest.approx(planted.beta, abs=0.08)
    assert model.groups.sigma == pytest.approx(planted.sigma, abs=0.04)


def test_planted_groups_are_recovered(fitted, planted):
    assert_recovered(fitted.model, planted)
    described = fitted.model.describe_forecasters()
    assert [described[str(j)]["group"] for j in range(30)] == [1, 2, 3] * 10
    assert sum(each["weight"] for each in described.values()) == pytest.approx(1)
    explained = json.loads(json.dumps(fitted.model.explain()))["groups"]
    assert [group["size"] for group in explained] == [10, 10, 10]
    assert (explained[0]["alpha"], explained[0]["beta"]) == ([1, 1], [0, 0])


def test_history_beyond_the_window_counts_through_its_sums(simulate, numeric, planted):
    forecasts, outcome = simulate(3000, 30)
    history = numeric(forecasts, outcome=outcome)
    evidence = Evidence(history.take(slice(-200, None)), Moments.of(history))
    assert_recovered(Paper(strengths=(100.0,)).fit(evidence, None), planted)


def test_a_refit_starts_from_the_last_model(fitted, simulate, numeric, planted):
    forecasts, outcome = simulate(3000, 30, seed=1)
    evidence = Evidence(numeric(forecasts, outcome=outcome))
    assert_recovered(Paper(restarts=1).fit(evidence, fitted.model), planted)
    assert len(Paper(groups=2).fit(evidence, fitted.model).groups.sigma) == 2


@pytest.mark.parametrize("bad_share", [0.25, 0.5, 0.75])
@pytest.mark.parametrize(("alpha", "beta"), [(1.2, 0.2), (0.8, -0.2)])
@pytest.mark.parametrize("method", [Lvbc(), Paper()], ids=["default", "paper"])
def test_it_beats_the_mean_on_the_process_of_section_4(method, alpha, beta, bad_share):
    random = np.random.default_rng(0)
    x, bad = random.uniform(-5, 5, (2000, 1)), np.arange(48) < 48 * bad_share
    forecasts = random.normal(np.where(bad, alpha * x + beta, x), np.where(bad, 1.5**0.5, 1))
    fitted = Aggregator(method).fit(Panel.of("numeric", forecasts[:1000], outcome=x[:1000, 0]))
    error = fitted.predict(Panel.of("numeric", forecasts[1000:])).values - x[1000:]
    best_possible = np.where(bad, alpha**2 / 1.5, 1).sum() ** -0.5
    assert np.sqrt((error**2).mean()) < 1.1 * best_possible
    assert (error**2).mean() < 0.7 * ((forecasts.mean(axis=1) - x[:, 0]) ** 2).mean()


def test_weights_are_shares_of_precision_and_a_newcomer_is_average(fitted, numeric, planted):
    weights = fitted.predict(numeric([[4, 2.6, 5.8, 4]], names=["0", "1", "2", "new"])).weights
    precision = (planted.alpha[:, 1] / planted.sigma) ** 2
    expected = np.append(precision, precision.mean())
    assert weights == pytest.approx(expected / expected.sum(), abs=0.02)


def test_the_band_covers_even_when_forecasters_err_together(simulate, numeric):
    forecasts, outcome = simulate(8000)
    forecasts += np.random.default_rng(1).normal(size=(8000, 1))
    fitted = Aggregator(Paper()).fit(numeric(forecasts[:4000], outcome=outcome[:4000]))
    below = outcome[4000:, None] < fitted.predict(numeric(forecasts[4000:])).band
    assert below.mean(axis=0) == pytest.approx([0.05, 0.25, 0.5, 0.75, 0.95], abs=0.05)


def test_quantiles_are_the_crowds_medians_moved_to_the_estimate(fitted, simulate, numeric):
    medians, outcome = simulate(3000, 30)
    offsets = np.array([-1.0, 0, 3])
    panel = Panel.of(
        "quantile", medians[..., None] + offsets, levels=[0.1, 0.5, 0.9], outcome=outcome, scale=1
    )
    quantiles = Aggregator(Paper()).fit(panel).predict(panel.take(slice(5))).values
    assert quantiles == pytest.approx(fitted.predict(numeric(medians[:5])).values + offsets)


def test_bayesian_regression_undoes_a_bias_that_everyone_shares(numeric):
    random = np.random.default_rng(0)
    x = random.uniform(-5, 5, 3000)
    forecasts = random.normal(0.6 * x[:, None] + 0.5, 0.4, (3000, 10))
    fitted = Aggregator(BayesianRegression()).fit(numeric(forecasts, outcome=x))
    values = fitted.predict(numeric([[2.3] * 10, [-0.7] * 10])).values
    assert values[:, 0] == pytest.approx([3, -2], abs=0.03)


def test_a_firmer_prior_is_chosen_when_forecasters_err_together(simulate, numeric):
    forecasts, outcome = simulate(1000)
    shared = np.random.default_rng(1).normal(0, 2, (1000, 1))
    apart = Paper().fit(Evidence(numeric(forecasts, outcome=outcome)), None)
    together = Paper().fit(Evidence(numeric(forecasts + shared, outcome=outcome)), None)
    assert apart.prior_precision < 1 <= together.prior_precision


def test_under_an_overwhelming_prior_it_is_the_mean(simulate, numeric):
    forecasts, outcome = simulate(100)
    panel = numeric(forecasts, outcome=outcome)
    fitted = Aggregator(Paper(strengths=(1e9,), prior_precisions=(1e-3,))).fit(panel)
    assert fitted.predict(panel).values[:, 0] == pytest.approx(forecasts.mean(axis=1), abs=0.01)


def test_the_band_shows_a_bias_that_began_with_the_held_back_outcomes(numeric):
    """Runs that had seen those outcomes would have absorbed much of it."""
    random = np.random.default_rng(0)
    x = random.uniform(-5, 5, 400)
    forecasts = random.normal(x[:, None], 0.3, (400, 8))
    forecasts[200:] += 2
    method = BayesianRegression(held_back=0.5, strengths=(1.0,), prior_precisions=(1e-3,))
    model = method.fit(Evidence(numeric(forecasts, outcome=x)), None)
    assert model.band[2] == pytest.approx(-2, abs=0.15)
    assert model.groups.beta == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("estimator", ["naive", "conservative", "greedy", "bayesian"])
def test_an_estimator_of_section_3_is_the_librarys_on_the_learned_classes(numeric, estimator):
    random = np.random.default_rng(0)
    x, bad = random.uniform(-5, 5, (600, 1)), np.arange(10) >= 4
    forecasts = random.normal(np.where(bad, 0.6 * x - 0.5, x), 0.5)
    method = create("lvbc", estimator=estimator, groups=2)
    fitted = Aggregator(method).fit(numeric(forecasts, outcome=x[:, 0]))
    rises = x[:, 0] > 2
    line = fitted.model.groups.alpha[1, 1], fitted.model.groups.beta[1, 1]
    classes = forecasts[rises, :4], forecasts[rises, 4:]
    expected = {
        "naive": bc.naive_estimate(*classes),
        "conservative": bc.conservative_estimate(classes[0]),
        "greedy": bc.greedy_estimate(*classes, *line),
        "bayesian": bc.bayesian_estimate(*classes, *line),
    }
    assert line == pytest.approx((0.6, -0.5), abs=0.1)
    assert fitted.predict(numeric(forecasts[rises])).values[:, 0] == pytest.approx(
        expected[estimator]
    )
    band = fitted.predict(numeric(forecasts)).band
    assert ((band[:, :1] < x) & (x < band[:, -1:])).mean() == pytest.approx(0.9, abs=0.06)
    only_bad = fitted.predict(numeric([[np.nan] * 4 + [1] * 6]))
    assert only_bad.ready[0] == (estimator != "conservative")


def test_the_gibbs_sampler_is_seeded_and_scatters_about_its_closed_form(fitted, simulate, numeric):
    forecasts = simulate(20, 30, seed=1)[0]

    def sampled(panel, seed=0):
        method = create("lvbc", estimator="gibbs", seed=seed)
        return Aggregator(method, fitted.model).predict(panel).values

    panel = numeric(forecasts)
    backwards = numeric(forecasts[::-1, ::-1], names=panel.names[::-1])
    assert sampled(panel) == pytest.approx(fitted.predict(panel).values, abs=0.02)
    assert np.array_equal(sampled(panel), sampled(backwards)[::-1])
    assert (sampled(panel) != sampled(panel, seed=1)).all()


def test_an_unknown_estimator_is_refused():
    with pytest.raises(StreamAggError, match=r"settings of the method lvbc.*'gibs'.*estimator"):
        create("lvbc", estimator="gibs")

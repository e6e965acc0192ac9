"""`lvbc` with its default settings."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from stream_agg.events.kinds import BAND_LEVELS
from stream_agg.methods import Aggregator, Panel, create
from tests.methods.crowds import HARD, calibrated, loss_from_a_cold_start

LEVELS = np.array(BAND_LEVELS)
LVBC = Aggregator(create("lvbc"))
PAPER = Aggregator(create("lvbc", estimator="paper"))


def errors(panel, aggregator=LVBC):
    """The mean absolute errors of the method and of the median, on the half that is not fitted."""
    past, later = panel.take(slice(len(panel) // 2)), panel.take(slice(len(panel) // 2, None))
    answers = aggregator.fit(past).predict(later).values[:, 0], later.segments.median(later.points)
    return np.abs(answers - later.outcome).mean(axis=1)


@pytest.mark.parametrize("crowd", HARD)
def test_it_is_no_worse_than_the_median_where_there_is_no_bias_to_undo(crowd):
    assert loss_from_a_cold_start(LVBC.method, create("median"), **HARD[crowd]) < 1.02


def test_a_shared_error_is_measured_and_not_taken_for_a_bias():
    panel = calibrated(0, questions=1000)
    loose = Aggregator(create("lvbc", estimator="paper", strengths=[100]))
    default, paper = LVBC.fit(panel).model, loose.fit(panel).model
    assert default.membership.mean(axis=1) @ default.groups.alpha == pytest.approx(1, abs=0.07)
    assert (paper.membership.mean(axis=1) @ paper.groups.alpha < 0.8).all()
    apart = LVBC.fit(replace(panel, outcome=panel.segments.median(panel.points))).model
    assert apart.explain()["shared_error"] < 0.1 < 0.4 < default.explain()["shared_error"]


def test_planted_groups_are_recovered_through_a_shared_error(simulate, numeric, planted):
    forecasts, signal = simulate(2000, 30)
    outcome = signal + np.random.default_rng(1).normal(0, 0.5, 2000)
    model = LVBC.fit(numeric(forecasts, outcome=outcome)).model
    assert [model.describe_forecasters()[str(j)]["group"] for j in range(30)] == [1, 2, 3] * 10
    assert model.groups.alpha == pytest.approx(planted.alpha, abs=0.1)


def test_where_the_papers_model_holds_it_nearly_matches_the_papers_form(simulate, numeric):
    forecasts, outcome = simulate(2000)
    panel = numeric(forecasts, outcome=outcome)
    default, median = errors(panel)
    paper, _ = errors(panel, PAPER)
    assert median - default > 0.8 * (median - paper) > 0.02


def test_a_group_that_understates_only_rises_is_corrected_only_on_rises(numeric):
    random = np.random.default_rng(0)
    x = random.uniform(-5, 5, (1000, 1))
    slope = np.where((x > 0) & (np.arange(12) >= 3), 0.5, 1)
    fitted = LVBC.fit(numeric(random.normal(slope * x, 0.5), outcome=x[:, 0]))
    asked = numeric([[np.nan] * 3 + [value] * 9 for value in (2, -4)])
    rise, fall = fitted.predict(asked).values[:, 0]
    assert 3 < rise < 4.2
    assert fall == pytest.approx(-4, abs=0.2)


def test_precise_forecasters_get_the_weight(numeric):
    random = np.random.default_rng(0)
    signal, noise = random.normal(size=(800, 1)), np.repeat([0.3, 2], [3, 9])
    panel = numeric(random.normal(signal, noise), outcome=random.normal(signal[:, 0], 0.5))
    fitted = LVBC.fit(panel)
    default, median = errors(panel)
    assert default < 0.92 * median
    assert sum(fitted.model.describe_forecasters()[name]["weight"] for name in "012") > 0.8
    weights = fitted.predict(numeric([[1, 1, 1]], names=["0", "new", "11"])).weights
    assert weights[0] > 5 * weights[1] > 5 * weights[2]


@pytest.mark.parametrize(("slope", "shift"), [(0.5, 0), (1, 1)])
def test_a_bias_of_the_whole_crowd_is_undone(numeric, slope, shift):
    random = np.random.default_rng(0)
    signal = random.normal(0, 2, (1000, 1))
    forecasts = random.normal(slope * signal + shift, 0.4, (1000, 10))
    default, _ = errors(numeric(forecasts, outcome=random.normal(signal[:, 0], 0.5)))
    assert default < 0.5


def test_each_period_is_predicted_from_the_track_records_of_the_others():
    """Each period has a new crowd with one exact forecaster, whom no earlier record points out."""
    random = np.random.default_rng(0)
    outcome = random.normal(size=200)
    forecasts = random.normal(outcome[:, None], 1, (200, 40))
    present = np.arange(200)[:, None] // 50
    forecasts[(np.arange(40) % 4 != present)] = np.nan
    forecasts[:, :4] = np.where(np.isnan(forecasts[:, :4]), np.nan, outcome[:, None])
    band = LVBC.fit(Panel.of("numeric", forecasts, outcome=outcome, scale=1)).model.band
    assert band[-1] - band[0] > 0.6


def test_one_wild_forecast_has_a_bounded_pull():
    fitted = LVBC.fit(calibrated(0))
    crowd = list(np.linspace(49.5, 50.5, 11))
    asked = Panel.of("numeric", [[*crowd, 50], [*crowd, 65]], baseline=50, series="s")
    assert np.ptp(fitted.predict(asked).values) < 0.15


def test_a_crowd_that_is_absurd_as_a_whole_is_not_learned_from():
    panel = calibrated(0)
    clean = errors(panel)[0]
    panel.values[panel.segments.owner == 30] = 2e30
    assert errors(panel)[0] == pytest.approx(clean, rel=0.01)


def test_the_band_is_calibrated_for_calm_and_wild_questions_alike(numeric):
    random = np.random.default_rng(0)
    signal, size = random.normal(0, 3, (4000, 1)), np.tile([[0.3], [1.5]], (2000, 1))
    outcome = random.normal(signal, size)
    panel = numeric(random.normal(signal, size, (4000, 20)), outcome=outcome[:, 0])
    band = LVBC.fit(panel.take(slice(1000))).predict(panel.take(slice(1000, None))).band
    below = outcome[1000:] < band
    for part in (below[::2], below[1::2]):
        assert part.mean(axis=0) == pytest.approx(LEVELS, abs=0.06)


def test_overconfident_quantiles_are_widened():
    crowd = calibrated(0, questions=1600)
    stated = crowd.values.reshape(1600, -1, 1) + 0.4 * special.ndtri(LEVELS)
    panel = Panel.of("quantile", stated, levels=LEVELS, outcome=crowd.outcome, baseline=50)
    later = panel.take(slice(800, None))
    quantiles = LVBC.fit(panel.take(slice(800))).predict(later).values
    assert (later.outcome[:, None] < quantiles).mean(axis=0) == pytest.approx(LEVELS, abs=0.04)


def test_quantile_forecasters_are_weighted_by_their_whole_forecast():
    """All have the same medians, but three of four state absurdly wide intervals."""
    random = np.random.default_rng(0)
    signal, widths = random.normal(size=(200, 1, 1)), np.repeat([1, 8], [3, 9])
    stated = signal + np.outer(widths, special.ndtri(LEVELS))
    panel = Panel.of("quantile", stated, levels=LEVELS, outcome=random.normal(signal.ravel()))
    described = LVBC.fit(panel).model.describe_forecasters()
    assert sum(described[name]["weight"] for name in "012") > 0.7

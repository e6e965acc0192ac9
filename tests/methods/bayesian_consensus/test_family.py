"""What holds for every method of the family."""

import numpy as np
import pytest

from stream_agg.methods import Aggregator, Panel
from stream_agg.methods.bayesian_consensus import METHODS, InverseMse, Lvbc
from stream_agg.methods.storage import dump_model, load_model

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

VARIANTS = {method.name: method() for method in METHODS} | {
    estimator: Lvbc(estimator=estimator) for estimator in ("paper", "gibbs", "greedy")
}


@pytest.fixture(params=VARIANTS)
def blank(request):
    return Aggregator(VARIANTS[request.param])


@pytest.fixture
def history(simulate):
    forecasts, outcome = simulate(120)
    forecasts[np.random.default_rng(0).random(forecasts.shape) < 0.2] = np.nan
    return forecasts, outcome


def refit_and_predict(blank, forecasts, outcome, **fields):
    panel = Panel.of("numeric", forecasts, outcome=outcome, **fields)
    consensus = blank.fit(panel.take(slice(100))).predict(panel.take(slice(100, None)))
    assert consensus.ready.all()
    return consensus.values


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_unit_and_origin_have_no_effect(blank, history, unit):
    moved = [(part + 50) * unit for part in history]
    values = refit_and_predict(blank, *moved, baseline=50 * unit) / unit - 50
    assert values == pytest.approx(refit_and_predict(blank, *history), abs=1e-6)


def test_the_order_and_names_of_forecasters_have_no_effect(blank, history):
    forecasts, outcome = history
    order = np.random.default_rng(1).permutation(12)
    values = refit_and_predict(blank, forecasts[:, order], outcome, names=list("qwertyuiopas"))
    assert values == pytest.approx(refit_and_predict(blank, *history), abs=1e-9)


def test_a_stored_model_gives_the_same_answers_in_any_batch(blank, history):
    panel = Panel.of("numeric", history[0], outcome=history[1])
    fitted = blank.fit(panel)
    loaded = load_model(dump_model(fitted.model), blank.method.model_type)
    restored = Aggregator(blank.method, loaded, fitted.series)
    alone = [restored.predict(panel.take([at])).values[0] for at in range(20)]
    assert np.array_equal(alone, fitted.predict(panel).values[:20])
    assert restored.fit(panel).predict(panel).ready.all()


@pytest.mark.parametrize("plausible", [3, 11])
def test_an_absurd_forecast_is_left_out(blank, history, plausible):
    forecasts, outcome = history
    forecasts[5, 0] = forecasts[-1, 1] = outcome[9] = 2e30
    fitted = blank.fit(Panel.of("numeric", forecasts, outcome=outcome))
    crowd = np.linspace(1, 3, plausible)
    value = fitted.predict(Panel.of("numeric", [[*crowd, 2e30]])).values
    assert value == pytest.approx(fitted.predict(Panel.of("numeric", [crowd])).values)
    assert 1 < value[0, 0] < 3


def test_a_question_without_a_scale_is_not_ready(blank, history):
    fitted = blank.fit(Panel.of("numeric", history[0], outcome=history[1], series="old"))
    asked = Panel.of("numeric", [[1, 2], [1, 2]], names=["new", "newer"], series=["old", "new"])
    assert fitted.predict(asked).ready.tolist() == [True, isinstance(blank.method, InverseMse)]


def test_nothing_is_fitted_without_outcomes(blank, history):
    panel = Panel.of("numeric", history[0])
    assert not blank.fit(panel).predict(panel).ready.any()


@pytest.mark.parametrize("crowd", ["flawless", "constant"])
def test_a_lone_degenerate_forecaster_breaks_nothing(blank, history, crowd):
    outcome = history[1]
    forecasts = outcome if crowd == "flawless" else np.zeros(120)
    panel = Panel.of("numeric", forecasts[:, None], outcome=outcome)
    error = blank.fit(panel).predict(panel).values[:, 0] - forecasts
    assert np.abs(error).mean() < 1

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from stream_agg.methods import Aggregator, Panel, Roster, create
from stream_agg.methods.partial_information import (
    InformationStructure,
    revealed_probabilities,
    revealed_values,
)
from stream_agg.methods.storage import dump_model, load_model

both_kinds = pytest.mark.parametrize("kind", ["binary", "numeric"])
both_forms = pytest.mark.parametrize("estimator", ["noisy", "paper"])
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def crowd(kind, questions=40, size=12, missing=0.3):
    """Forecasts, outcomes and δ from the model itself."""
    rng = np.random.default_rng(0)
    delta, outcome = np.linspace(0.1, 0.8, size), rng.normal(size=questions)
    z = rng.normal(np.outer(outcome, delta), np.sqrt(delta - delta**2))
    z[rng.random(z.shape) < missing] = np.nan
    if kind == "binary":
        return special.ndtr(z / np.sqrt(1 - delta)), outcome > 0, delta
    return z, outcome, delta


def fitted(panel, estimator="paper", **settings):
    """The paper's form, unless a test asks for both. `test_noisy` has the default alone."""
    return Aggregator(create("partial_information", estimator=estimator, **settings)).fit(panel)


def consensus(panel, **settings):
    result = fitted(panel, **settings).predict(panel)
    assert result.ready.mean() > 0.8
    return result.values[:, 0]


@both_forms
def test_planted_information_is_recovered_and_beats_the_mean(estimator):
    forecasts, outcome, delta = crowd("binary", questions=600)
    panel = Panel.of("binary", forecasts)
    described = fitted(panel, estimator).model.describe_forecasters()
    assert_allclose([described[name]["information"] for name in panel.names], delta, atol=0.07)
    mean = np.nanmean(forecasts, axis=1)
    pooled = consensus(panel, estimator=estimator)
    assert ((pooled - outcome) ** 2).mean() < 0.7 * ((mean - outcome) ** 2).mean()


@both_kinds
def test_a_large_sparse_crowd_fits(kind):
    model = fitted(Panel.of(kind, crowd(kind, 60, 100, 0.4)[0])).model
    summary = json.loads(json.dumps(model.explain()))
    assert summary["forecasters"] == 100
    assert np.linalg.cond(model.sigma) <= summary["kappa"] <= 1000
    assert 0 < summary["mean_information"] < summary["pooled_information"] < 1


def test_each_question_may_have_its_own_unit_and_origin():
    forecasts = crowd("numeric")[0]
    unit = np.geomspace(1e-9, 1e12, len(forecasts))
    rescaled = consensus(Panel.of("numeric", (forecasts + 5) * unit[:, None]))
    assert_allclose(rescaled / unit - 5, consensus(Panel.of("numeric", forecasts)), atol=1e-6)


@both_kinds
@pytest.mark.parametrize("missing", [0, 0.3])
@both_forms
def test_names_and_order_do_not_matter_even_when_activity_ties(kind, missing, estimator):
    forecasts = crowd(kind, missing=missing)[0].round(1)
    shuffled = np.random.default_rng(1).permutation(forecasts, axis=1)
    settings = {"estimator": estimator, "forecasters": 7}
    first, second = (consensus(Panel.of(kind, x), **settings) for x in (forecasts, shuffled))
    assert_allclose(first, second, atol=1e-6)


@both_kinds
def test_a_question_does_not_depend_on_its_batch(kind):
    panel = Panel.of(kind, crowd(kind)[0])
    aggregator = fitted(panel, forecasters=8)
    alone = [aggregator.predict(panel.take([at])).values[0] for at in range(len(panel))]
    assert_allclose(alone, aggregator.predict(panel).values, atol=1e-12)


@pytest.mark.parametrize("size", [4, 12, 30])
def test_an_absurd_value_counts_only_as_the_highest(size):
    forecasts = crowd("numeric", size=size, missing=0)[0]
    absurd = forecasts.copy()
    absurd[3, forecasts[3].argmax()] = 2e30
    assert_array_equal(*(consensus(Panel.of("numeric", x)) for x in (forecasts, absurd)))


def test_those_still_active_are_preferred_to_those_who_answered_more():
    forecasts = crowd("binary", questions=100, size=6, missing=0)[0]
    forecasts[70:, :3] = forecasts[:70, 3:] = np.nan
    model = fitted(Panel.of("binary", forecasts), forecasters=3).model
    assert sorted(model.roster.names) == ["3", "4", "5"]


def test_groups_that_never_met_can_be_pooled():
    forecasts = crowd("binary", size=6, missing=0)[0]
    forecasts[::2, :3] = forecasts[1::2, 3:] = np.nan
    result = fitted(Panel.of("binary", forecasts)).predict(Panel.of("binary", [[0.8] * 6]))
    assert result.ready.all()
    assert 0.8 < result.values[0, 0] < 1


def test_newcomers_count_by_their_number():
    aggregator = fitted(Panel.of("binary", crowd("binary")[0]))
    names = [*aggregator.model.roster.names[:2], "a", "b", "c"]
    panel = Panel.of(
        "binary", [[0.8, 0.7, 0.2, 0.2, 0.2], [np.nan, 0.7, 0.2, 0.2, 0.2]], names=names
    )
    revealed = revealed_probabilities(aggregator.model.sigma[:2, :2], np.array([[0.8, 0.7]]))
    expected = special.ndtr(0.4 * special.ndtri(revealed) + 0.6 * special.ndtri(0.2))
    result = aggregator.predict(panel)
    assert_allclose(result.values[0], expected)
    assert result.ready.tolist() == [True, False]


@both_kinds
@pytest.mark.parametrize(
    "forecasts",
    [np.full((20, 5), 0.3), np.linspace(0, 1, 20)[:, None], np.eye(3)],
    ids=["unanimous", "alone", "few questions"],
)
@both_forms
def test_thin_evidence_gives_no_model(kind, forecasts, estimator):
    assert fitted(Panel.of(kind, forecasts), estimator).model is None


@both_kinds
def test_a_stored_model_predicts_and_refits_the_same(kind):
    panel = Panel.of(kind, crowd(kind)[0])
    aggregator = fitted(panel)
    model = load_model(dump_model(aggregator.model), InformationStructure)
    loaded = Aggregator(aggregator.method, model)
    assert_array_equal(loaded.predict(panel).values, aggregator.predict(panel).values)
    refitted = loaded.fit(panel).model
    assert refitted.kappa == model.kappa
    assert_allclose(refitted.sigma, model.sigma, atol=0.01)


@both_kinds
def test_a_known_prior_is_used_only_when_asked_for(kind):
    forecasts, outcome, _ = crowd(kind, questions=200)
    bare, declared = Panel.of(kind, forecasts), Panel.of(kind, forecasts, prior=0.5, baseline=0)
    estimated, known = consensus(declared), consensus(declared, known_prior=True)
    assert_array_equal(estimated, consensus(bare))
    assert_array_equal(estimated, consensus(bare, known_prior=True))
    assert ((known - outcome) ** 2).mean() < ((estimated - outcome) ** 2).mean()


@both_forms
def test_with_known_baselines_each_series_may_have_its_own_unit(estimator):
    forecasts, unit = crowd("numeric")[0], np.tile([1e-6, 1e9], 20)
    panel = Panel.of("numeric", forecasts, baseline=0, series=["a", "b"] * 20)
    moved = Panel.of(
        "numeric", (forecasts + 5) * unit[:, None], baseline=5 * unit, series=panel.series
    )
    expected, found = (consensus(x, known_prior=True, estimator=estimator) for x in (panel, moved))
    assert_allclose(found / unit - 5, expected, atol=1e-6)


def test_numbers_get_the_revealed_aggregate_within_the_winsorised_forecasts():
    forecasts = crowd("numeric", missing=0)[0]
    panel = Panel.of("numeric", forecasts)
    aggregator, ordered = fitted(panel), np.sort(forecasts)
    low, high = ordered[:, 1], ordered[:, -2]
    in_order = forecasts[:, [int(name) for name in aggregator.model.roster.names]]
    revealed = revealed_values(aggregator.model.sigma, in_order.T.clip(low, high).T)
    assert_allclose(aggregator.predict(panel).values[:, 0], revealed.clip(low, high))


def test_quantiles_are_those_of_the_outcome_given_all_forecasts():
    """Section 2.2.2, with Σ and the prior known. The two forecasters see separate pieces."""
    delta, medians = np.array([0.2, 0.4]), np.array([-0.4, 0.3])
    stated = 10 + 2 * (medians[:, None] + np.outer(np.sqrt(1 - delta), special.ndtri(LEVELS)))
    panel = Panel.of("quantile", [stated], levels=LEVELS, baseline=10)
    model = InformationStructure(Roster(panel.names), np.diag(delta), kappa=100, questions=0)
    method = create("partial_information", estimator="paper", known_prior=True)
    expected = 10 + 2 * (medians.sum() + np.sqrt(1 - delta.sum()) * special.ndtri(LEVELS))
    assert_allclose(Aggregator(method, model).predict(panel).values[0], expected)


@both_forms
@pytest.mark.parametrize("kind", ["numeric", "quantile"])
def test_outcomes_calibrate_the_band_and_the_quantiles(kind, estimator):
    forecasts, outcome, delta = crowd("numeric", questions=2000, missing=0.1)
    levels = LEVELS if kind == "quantile" else ()
    if kind == "quantile":
        forecasts = forecasts[..., None] + np.outer(np.sqrt(1 - delta), special.ndtri(LEVELS))
    panel = Panel.of(kind, forecasts, outcome=outcome, levels=levels)
    result = fitted(panel.take(slice(1000)), estimator).predict(panel.take(slice(1000, None)))
    below = outcome[1000:, None] < (result.band if kind == "numeric" else result.values)
    assert_allclose(below.mean(axis=0), LEVELS, atol=0.04)


@both_forms
def test_there_is_no_band_without_outcomes(estimator):
    panel = Panel.of("numeric", crowd("numeric")[0])
    assert np.isnan(fitted(panel, estimator).predict(panel).band).all()


def test_kappa_is_chosen_on_questions_that_the_estimate_has_not_seen():
    """With as many forecasters as questions, the largest κ fits the noise best."""
    model = fitted(Panel.of("binary", crowd("binary", 20, 20, missing=0)[0]), shrinkage=0).model
    assert model.kappa < 200

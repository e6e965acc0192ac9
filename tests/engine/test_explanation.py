"""The steps from the plain pool to a consensus."""

import random
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_agg.engine.applying import follow
from stream_agg.engine.consensus import estimates
from stream_agg.engine.log import Erasure
from stream_agg.engine.sampling import standing_sample
from stream_agg.events.kinds import KINDS, NUMBER_KINDS
from stream_agg.methods import Aggregator, create
from stream_agg.store.questions import encode
from tests.engine.test_settlement import history, said
from tests.epidemics import as_events, epidemic
from tests.methods.test_every_method import NAMES, cases, fitted
from tests.streams import Replayed, forecast, question, resolution

BOUNDS = "The question's bounds"


def stated(kind, draw):
    """A forecast's fields, and its own figure."""
    share, middle = draw.choice([0, 1, *[draw.random()] * 8]), draw.gauss(10, 2)
    options = {"x": share / 2, "y": share / 2, "z": 1 - share}
    quantiles = {"0.1": middle - draw.random(), "0.5": middle, "0.9": middle + draw.random()}
    return {
        "binary": ({"probability": share}, [share]),
        "choice": ({"probabilities": options}, list(options.values())),
        "numeric": ({"value": middle}, [middle]),
        "quantile": ({"quantiles": quantiles}, [middle]),
    }[kind]


@cache
def crowds(kind, seed):
    """Samples of any size, some with newcomers or a bound, and the plain pool of each."""
    draw, events, pools = random.Random(seed), [], []
    for name in range(6):
        names = draw.sample([*NAMES, "new", "newer"], draw.choice([1, 2, 5, 16]))
        fields, figures = zip(*(stated(kind, draw) for _ in names), strict=True)
        if kind in NUMBER_KINDS:
            bound = {"upper_bound": 9} if name % 2 else {}
            events.append(question(0, name, series="s", baseline=10, **bound))
        for who, each in zip(names, fields, strict=True):
            events.append(forecast(who, draw.randrange(10**6), name, **each))
        pools.append((np.median if kind in NUMBER_KINDS else np.mean)(figures, axis=0))
    states = Replayed(events).replay.shard.states.values()
    return [standing_sample(state)[0] for state in states], pools


def figure(kind, values):
    return values[1:2] if kind == "quantile" else values


@cases()
@settings(max_examples=4)
@given(seed=st.integers(0, 9), is_fitted=st.booleans())
def test_the_steps_lead_from_the_plain_pool_to_the_consensus(name, kind, seed, is_fitted):
    samples, pools = crowds(kind, seed)
    aggregator = fitted(name, kind) if is_fitted else Aggregator(create(name))
    found = estimates(aggregator, None, samples, [0] * len(samples), range(len(samples)))
    for estimate, sample, pool in zip(found, samples, pools, strict=True):
        names, figures = zip(*estimate.explanation.steps, strict=True)
        assert figures[0] == pytest.approx(pool)
        assert figures[-1] == figure(kind, estimate.values)
        assert len(names) == len(set(names)) >= 2
        assert name == "auto" or len(names) == 2
        # The last step takes up whatever the others leave, so it must have a cause.
        assert BOUNDS not in names or figures[-1] == [sample.upper_bound]
        assert "Slowed down near zero" not in names
        if kind == "choice":
            assert np.sum(figures, axis=1) == pytest.approx(1)


def state_of(result, name):
    return result.replay.shard.states["default", name]


@pytest.mark.parametrize("kind", NUMBER_KINDS)
def test_a_season_is_a_step_of_its_own_and_moves_towards_the_outcome(kind):
    result = Replayed(
        as_events(epidemic(kind, series=4, weeks=32, season=8, swing=0.4)),
        method="auto",
        methods={"auto": {"season_days": 56}},
    )
    gains = []
    for state in list(result.replay.shard.states.values())[-30:]:
        names, figures = zip(*state.estimate.explanation.steps, strict=True)
        assert not {BOUNDS, "Slowed down near zero"} & set(names)
        errors = np.abs(np.ravel(figures) - state.resolution.outcome)
        gains.append(-np.diff(errors)[names.index("The season") - 1] / errors[0])
    assert np.median(gains) > 0.3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("min_change", [0, 1000])
def test_an_explanation_outlives_its_model(kind, min_change):
    events = [*history(kind)[0]]
    events[100:100] = [forecast(x, 249, **said(kind, 0.5 + n / 9)) for n, x in enumerate("abc")]
    ended = [] if min_change else [question(0, closes=249.5)]
    result = Replayed([*ended, *events], method="auto", min_change=min_change)
    estimate, [oldest, *_] = (
        state_of(result, "q").estimate,
        result.replay.shard.fits["default", kind],
    )
    assert 0 < estimate.model_version < oldest.version
    steps, weights = dict(estimate.explanation.steps), estimate.explanation.weight_by_name()
    assert "Weights by track record" in steps
    assert [*steps.values()][-1] == figure(kind, estimate.values)
    assert (weights.keys(), sum(weights.values())) == (set("abc"), pytest.approx(1))


@pytest.mark.parametrize("kind", KINDS)
def test_a_late_forecast_adds_one_step_once_the_model_is_gone(kind):
    late = [forecast(name, 301, "q30", **said(kind, 0.9)) for name in "de"]
    before, after = (
        state_of(Replayed([*history(kind)[0], *more], method="auto"), "q30").estimate
        for more in ([], late)
    )
    step = "Events that came after the question had ended", figure(kind, after.values)
    assert after.explanation.steps == [*before.explanation.steps, step]


def test_an_erased_forecaster_leaves_the_stored_weights():
    events = [forecast(name, 1, value=1) for name in ("erased", "other")]
    result = Replayed([*events, resolution(2, outcome=1)])
    follow(result.replay.shard, Erasure("erased", None, 1, [("default", "q")]), 99)
    assert state_of(result, "q").estimate.explanation.weight_by_name() == {"other": 0.5}
    assert b"erased" not in encode(state_of(result, "q"))

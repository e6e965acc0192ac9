"""A view is the consensus that its forecasters would have on their own."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_agg import Engine, StreamAggError
from stream_agg.events.kinds import KINDS
from tests.engine.test_order import histories, with_forecasts
from tests.engine.test_settlement import said
from tests.streams import Replayed, assert_same, forecast, profile, question, resolution

BOTS = {"bots": {"tags": ["bot"]}, "people": {"without_tags": ["bot"]}}
TAGGED = [profile(name, 0, tags=["bot", "paid"]) for name in "ab"]


def only(events, names):
    return [each for each in events if each["type"] != "forecast" or each["forecaster"] in names]


def overlapping(kind, questions=45):
    """Each question is open for three rounds, and the bots a and b skip some."""
    draw, events = random.Random(2), []
    for number in range(questions):
        name, time, truth = f"q{number}", 10 * number, draw.uniform(0.4, 0.7)
        events.append(question(time, name, series="s"))
        for at, forecaster in enumerate("abcde" if number % 7 else "cde", 1):
            value = truth - 0.1 + draw.gauss(0, 0.01 * at)
            events.append(forecast(forecaster, time + at, name, **said(kind, value)))
        happens = draw.random() < truth
        outcome = {"binary": happens, "choice": "yx"[happens]}.get(kind, 100 * truth)
        events.append(resolution(time + 28, name, outcome=outcome))
    return sorted(events, key=lambda each: each["time"])


@pytest.mark.parametrize(
    ("method", "kind"),
    [*(("auto", kind) for kind in KINDS), ("inverse_mse", "numeric"), ("weighted_mean", "binary")],
)
def test_a_view_equals_a_replay_of_only_its_forecasters(method, kind):
    events = [*TAGGED, profile("a", 0, weight=3), *overlapping(kind)]
    together = Replayed(events, method=method, views=BOTS)
    for view, names in ("bots", "ab"), ("people", "cde"):
        alone = Replayed(only(events, names), method=method)
        assert_same(together.view(view), alone.consensus, ("version", "view"), tolerance=1e-5)
    assert together.feed == Replayed(events, method=method).feed


@settings(max_examples=300)
@given(st.data())
def test_that_holds_for_any_events_in_any_order(data):
    kind = data.draw(
        st.sampled_from([{"kind": "numeric"}, {"kind": "binary"}, {"kind": "quantile"}])
    )
    events = [each for each in data.draw(histories()) if not {"kind", "options"} & each.keys()]
    events += [question(-1, name, **kind) for name in "qr"] + [question(99, "clock")]
    together = Replayed([*TAGGED, *data.draw(st.permutations(events))], views=BOTS)
    alone = Replayed(sorted(only(events, "ab"), key=lambda each: each["time"]))
    found, expected = with_forecasts(together.view("bots")), with_forecasts(alone.consensus)
    assert_same(found, expected, ("version", "view"), tolerance=0)


def test_a_view_by_another_method_is_compared_on_the_same_questions():
    events = overlapping("numeric")
    views = {"trial": {"method": "median", "min_forecasters": 4}, "far": {"domains": ["other"]}}
    result = Replayed(events, views=views)
    answered = [key for key, event in result.view("trial").items() if event["value"] is not None]
    own, main = (
        np.array([abs(each[key]["value"] - each[key]["outcome"]) for key in answered])
        for each in (result.view("trial"), result.consensus)
    )
    [(view, found)] = result.metrics["default"]["views"].items()
    ratio = found["numeric"]["loss_vs_consensus"]
    assert (view, found["numeric"]["questions"]) == ("trial", 38)
    assert ratio["low"] < ratio["value"] == pytest.approx(own.sum() / main.sum())
    assert ratio["low"] * ratio["high"] == pytest.approx(ratio["value"] ** 2)


def test_a_corrected_outcome_leaves_no_residue_in_the_comparison():
    events, views = overlapping("numeric", 9), {"trial": {"method": "median"}}
    slips = [resolution(37, "q1", outcome=1e30), resolution(47, "q2", void=True)]
    mended = Replayed(sorted(events + slips, key=lambda each: each["time"]), views=views)
    found, expected = (
        each.metrics["default"]["views"]["trial"]["numeric"]
        for each in (mended, Replayed(events, views=views))
    )
    assert (found.keys(), found["questions"]) == (expected.keys(), 9)
    assert found["loss_vs_consensus"]["value"] == expected["loss_vs_consensus"]["value"]


def test_retagging_moves_the_open_questions_and_no_ended_one():
    events = [forecast(n, 1, q, value=v) for n, v in (("a", 1), ("c", 5)) for q in ("open", "over")]
    events += [resolution(2, "over", outcome=1), profile("c", 3, tags=["bot"])]
    events += [question(4, "over", lower_bound=0), profile("c", 2, tags=[])]
    bots = Replayed([*TAGGED, *events], views=BOTS).view("bots")
    assert (bots["default", "open"]["value"], bots["default", "over"]["value"]) == (3, 1)


def test_each_field_of_a_forecaster_keeps_its_own_newest_value():
    said = [profile("a", 3, weight=3), profile("a", 2, tags=["bot"], weight=9, excluded=True)]
    said += [profile("a", 4, excluded=False), profile("b", 1, tags=["bot"])]
    votes = [forecast("a", 1, value=1), forecast("b", 1, value=5), forecast("c", 1, value=10)]
    for seed in range(8):
        events = random.Random(seed).sample(said + votes, 7)
        result = Replayed(events, method="weighted_mean", views=BOTS)
        assert result.final["value"] == pytest.approx(18 / 5)
        assert result.view("bots")["default", "q"]["value"] == pytest.approx(2)


def test_the_excluded_count_in_no_view():
    events = [*TAGGED, forecast("a", 1, value=1), forecast("b", 1, value=5)]
    result = Replayed([*events, profile("b", 2, excluded=True)], views=BOTS)
    assert result.view("bots")["default", "q"]["value"] == 1
    assert result.view("people") == {}


@pytest.mark.parametrize("kind", KINDS)
def test_short_of_a_quorum_no_number_is_published_or_scored(kind):
    events = [question(0, thresholds=[50]), *(forecast(n, 1, **said(kind, 0.6)) for n in "ab")]
    outcome = {"binary": True, "choice": "x"}.get(kind, 7)
    options = {"method": "mean_median", "domains": {"default": {"min_forecasters": 3}}}
    short = Replayed([*events, resolution(5, outcome=outcome)], **options)
    assert (short.final["withheld"], short.final["forecasters"]) == ("quorum", 2)
    [field] = said(kind, 0.6)
    assert (short.final[field], short.final["quartiles"], short.final.get("cdf")) == (None,) * 3
    assert not short.replay.shard.states["default", "q"].history.count
    assert list(short.metrics["default"]["kinds"][kind]["methods"]) == ["mean", "median"]
    assert short.score("a")["resolved"] == 1

    enough = Replayed([*events, forecast("c", 2, **said(kind, 0.6))], **options).final
    assert "withheld" not in enough
    assert enough[field] == pytest.approx(said(kind, 0.6)[field])


def test_an_engine_gives_a_view_and_goes_on_with_it_once_saved(tmp_path):
    events = [*TAGGED, *overlapping("numeric")]
    engine = Engine(views=BOTS, view="bots")
    outputs = engine.process(events[:200])
    engine.save(tmp_path / "saved")
    outputs += Engine.load(tmp_path / "saved").process(events[200:])
    assert outputs == Engine(views=BOTS, view="bots").process(events)
    last = {("default", event["question"]): event for event in outputs}
    assert_same(last, Replayed(events, method="auto", views=BOTS).view("bots"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"views": BOTS, "view": "bot"}, "there is no view 'bot'; the settings have bots, people"),
        ({"views": {"a b": {}}}, "wrong name 'a b' of a view"),
        ({"views": {"a": {"tag": ["x"]}}}, r"\[views.a\].*`tag`.*A view has tags"),
        ({"views": {"a": {"method": "meen"}}}, "did you mean mean"),
        ({"views": {str(at): {} for at in range(17)}}, "up to 16"),
    ],
)
def test_a_wrong_view_is_refused_with_the_cause(given, message):
    with pytest.raises(StreamAggError, match=message):
        Engine(**given)

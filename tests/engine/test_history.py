"""The record of a consensus, and looking up what it was."""

import json
import random
from math import inf

import pytest

from stream_agg.engine import history
from stream_agg.engine.presenting import consensus_at
from stream_agg.events.kinds import KINDS
from stream_agg.events.output import encode
from stream_agg.events.times import parse_time
from tests.engine.test_settlement import history as past
from tests.engine.test_settlement import said
from tests.streams import START, Replayed, at, exclusion, forecast, profile, question, resolution


def looked_up(result, time, view=""):
    event = consensus_at(result.replay.shard.states["default", "q"], view, START + time)
    return event and json.loads(encode(event))


def values_at(result, *times):
    return [(event := looked_up(result, time)) and event["value"] for time in times]


def points(result):
    state = result.replay.shard.states["default", "q"]
    return state.history.points(state.estimate)


def tick(time):
    return forecast("a", time, "other", value=0)


@pytest.mark.parametrize("view", ["", "people"])
@pytest.mark.parametrize("kind", KINDS)
def test_any_time_gives_the_whole_event_that_was_the_newest_then(kind, view):
    draw, outcome = random.Random(2), {"binary": True, "choice": "x"}.get(kind, 50)
    events = [question(0, thresholds=[40, 60], closes=290), *past(kind)[0][:120]]
    events += [
        forecast(draw.choice("abc"), time + 0.5, **said(kind, draw.uniform(0.2, 0.8)))
        for time in range(1, 280, 9)
    ]
    events += [question(150.2, thresholds=[45]), resolution(400, outcome=outcome)]
    events = [profile("c", 0, tags=["bot"]), *sorted(events, key=lambda each: each["time"])]
    views = {"people": {"without_tags": ["bot"], "min_forecasters": 2}}
    result = Replayed(events, method="auto", views=views)
    feed = [x for x in (result.views_feed if view else result.feed) if x["question"] == "q"]
    assert len({each["model_version"] for each in feed}) > 5
    published = {parse_time(each["time"]) - START: each for each in feed}
    assert looked_up(result, min(published) - 0.01, view) is None
    for time, event in published.items():
        found = looked_up(result, time + 0.01, view)
        assert found == (event | {"version": found["version"]} if time == 290 else event)
    assert [published[x]["status"] for x in (290, 400)] == ["closed", "resolved"]


def test_a_long_record_keeps_its_large_changes_and_its_ends():
    draw = random.Random(0)
    values = [time // 100 * 50 + 30 * (time % 100 == 37) + draw.random() for time in range(1200)]
    result = Replayed(forecast("a", time, value=value) for time, value in enumerate(values))
    assert 350 <= len(points(result)) <= 400
    found = values_at(result, *range(1200))
    assert found == pytest.approx(values, abs=1)
    assert (found[0], found[-1]) == (values[0], values[-1])


def test_a_slow_drift_stays_on_the_record():
    result = Replayed(forecast("a", time, value=time) for time in range(1200))
    assert values_at(result, *range(1200)) == pytest.approx(range(1200), abs=8)


def test_refits_alone_do_not_fill_a_record(monkeypatch):
    monkeypatch.setattr(history, "SPARE_POINTS", 10)
    result = Replayed([forecast("a", 0, value=50), *past("numeric")[0]], method="auto")
    assert sum(each["question"] == "q" for each in result.feed) > 20
    assert 8 <= len(points(result)) <= 11


def test_the_record_of_a_wide_choice_is_bounded_in_bytes():
    draw = random.Random(0)
    odds = [[draw.random() for _ in range(100)] for _ in range(120)]
    result = Replayed(
        forecast("a", time, probabilities={f"o{n}": x / sum(row) for n, x in enumerate(row)})
        for time, row in enumerate(odds)
    )
    size = len(result.replay.shard.states["default", "q"].history.packed)
    assert 0.8 * history.MAX_BYTES < size <= history.MAX_BYTES


def test_a_choice_keeps_the_options_that_it_had():
    first, second = {"x": 0.5, "y": 0.5}, {"x": 0.5, "y": 0.25, "z": 0.25}
    result = Replayed([forecast("a", t, probabilities=p) for t, p in ((1, first), (2, second))])
    assert [looked_up(result, time)["probabilities"] for time in (1, 2)] == [first, second]


def test_a_blind_round_stays_hidden_on_the_record_after_it_is_revealed():
    events = [forecast("a", 1, value=1), question(5, reveals=at(20)), forecast("a", 6, value=7)]
    for last in 19, 30:
        result = Replayed([*events, tick(last)])
        found = [looked_up(result, time) for time in (4, 10, 20)]
        revealed = (7, None) if last > 20 else (1, "hidden")
        assert [(x["value"], x.get("withheld")) for x in found] == [
            *((1, None), (1, "hidden")),
            revealed,
        ]


@pytest.mark.parametrize(
    "late", [question(5, reveals=at(20)), question(0, closes=5), resolution(5, outcome=0)]
)
def test_what_turns_out_not_to_count_leaves_the_record(late):
    events = [forecast("a", time, value=time) for time in (1, 2, 6, 7)]
    result = Replayed([*events, late])
    assert values_at(result, 1, 4, 6, 7, inf) == [1, 2, 2, 2, 2]


def test_an_exclusion_does_not_rewrite_the_past():
    events = [forecast("a", 1, value=1), forecast("b", 2, value=3), tick(9), exclusion("b", 9)]
    assert values_at(Replayed(events), 1, 2, 8, 9) == [1, 2, 2, 1]


def test_a_late_forecast_corrects_the_newest_point():
    events = [forecast("a", 1, value=1), forecast("b", 5, value=3), forecast("c", 2, value=8)]
    assert values_at(Replayed(events), 1, 4, 5) == [1, 1, 4]


def test_a_time_with_no_standing_forecast_has_no_number():
    events = [forecast("a", 1, value=1), forecast("a", 2, withdrawn=True)]
    assert values_at(Replayed([*events, forecast("a", 3, value=5)]), 1, 2, 3) == [1, None, 5]


def test_a_corrected_outcome_shows_from_its_own_time():
    events = [forecast("a", 1, value=1), resolution(2, outcome=5), resolution(4, outcome=6)]
    result = Replayed(events)
    assert [looked_up(result, time).get("outcome") for time in (1, 3, 4)] == [None, 5, 6]


def test_the_drawn_median_lies_between_the_levels_that_are_given():
    result = Replayed([forecast("a", 1, quantiles={"0.25": 10, "0.75": 30})], method="median")
    assert points(result)[-1].outline() == pytest.approx([START + 1, 20, 10, 30])

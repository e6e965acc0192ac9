"""Blind rounds and expiring forecasts, which take effect as the watermark passes their times."""

import random

import pytest

from tests.streams import (
    Replayed,
    assert_same,
    assert_same_scores,
    at,
    forecast,
    question,
    resolution,
)

VIEWS = {"all": {"method": "median"}}


def tick(time):
    return question(time, "clock")


def test_a_blind_round_shows_nothing_until_its_time():
    events = [forecast("a", 1, value=1), question(5, reveals=at(20))]
    secret = [
        forecast("a", 5, value=7),
        forecast("b", 6, value=9),
        forecast("c", 7, withdrawn=True),
    ]
    blind = Replayed([*events, *secret, tick(19.999)], views=VIEWS)
    without = Replayed(events, views=VIEWS)
    assert (blind.feed, blind.views_feed) == (without.feed, without.views_feed)
    assert (blind.final["withheld"], blind.final["value"]) == ("hidden", 1)

    over = Replayed([*events, *secret, tick(20)], views=VIEWS)
    assert (over.final["value"], over.final["forecasters"]) == (8, 2)
    assert "withheld" not in over.final
    assert over.view("all")["default", "q"]["value"] == 8


def test_a_first_round_has_a_consensus_with_no_numbers_and_no_options():
    secret = forecast("a", 1, probabilities={"x": 0.5, "y": 0.5})
    [event] = Replayed([question(0, reveals=at(9)), secret, secret | {"forecaster": "b"}]).feed
    assert (event["withheld"], event["forecasters"], event["probabilities"]) == ("hidden", 0, None)
    assert event["time"] == "2023-11-14T22:13:20Z"


def test_a_later_round_starts_from_what_the_last_revealed():
    events = [question(0, reveals=at(10)), forecast("a", 1, value=1), question(11, reveals=at(20))]
    events.append(forecast("a", 12, value=2))
    assert [Replayed([*events, tick(time)]).final["value"] for time in (19, 20)] == [1, 2]


@pytest.mark.parametrize(("reveals", "shown_from"), [(10, 10), (30, 30), (4, 4)])
def test_declaring_a_round_again_or_moving_its_end_reveals_nothing_early(reveals, shown_from):
    events = [
        question(0, reveals=at(10)),
        forecast("a", 1, value=1),
        question(3, reveals=at(reveals)),
    ]
    values = [
        Replayed([*events, tick(time)]).final["value"] for time in (shown_from - 0.5, shown_from)
    ]
    assert values == [None, 1]


def test_an_outcome_during_a_round_scores_nobody_on_it_until_its_end():
    events = [question(0, reveals=at(20)), forecast("a", 1, value=1), resolution(5, outcome=4)]
    assert Replayed([*events, tick(19)]).scores == {}
    over = Replayed([*events, tick(20)])
    assert (over.final["value"], over.score("a")["mae"]) == (1, 3)


def test_no_model_learns_from_a_hidden_round():
    draw = random.Random(0)
    crowd = [forecast(n, 2 + q, q, probability=draw.random()) for q in range(30) for n in "abc"]
    rounds = [question(0, q, reveals=at(50)) for q in range(30)]
    options = {"method": "partial_information"}
    assert Replayed([*rounds, *crowd], **options).scores == {}
    assert Replayed([*rounds, *crowd, tick(50)], **options).scores


def test_a_late_declaration_takes_the_round_out_of_the_history():
    events = [forecast("a", 1, value=1), forecast("a", 6, value=7), question(5, reveals=at(20))]
    state = Replayed(events).replay.shard.states["default", "q"]
    assert {value for _, value in state.history.all_outlines(state.estimate)} == {1}


@pytest.mark.parametrize(
    "ending",
    [[tick(9)], [tick(10)], [resolution(10, outcome=3)], [question(0, closes=9), tick(30)]],
)
@pytest.mark.parametrize("order", [1, -1])
def test_an_expiry_is_a_withdrawal_at_its_time(ending, order):
    other = forecast("b", 2, value=5)
    expiring = [forecast("a", 1, value=1, expires=at(10)), other, *ending]
    withdrawn = [forecast("a", 1, value=1), other, *ending]
    if ending != [tick(9)]:
        withdrawn.append(forecast("a", 10, withdrawn=True))
    found, expected = Replayed(expiring[::order]), Replayed(withdrawn)
    assert_same(found.consensus, expected.consensus)
    assert_same_scores(found.scores, expected.scores)


def test_a_revision_outlives_the_expiry_of_what_it_revised():
    events = [forecast("a", 1, value=1, expires=at(10)), forecast("a", 12, value=3)]
    result = Replayed([*events, resolution(21, outcome=0)])
    assert result.score("a")["time_averaged_mae"] == pytest.approx(2)
    early = Replayed([events[0], forecast("a", 5, value=3), tick(11)])
    assert (early.final["value"], len(early.feed)) == (3, 2)

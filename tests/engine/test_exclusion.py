"""The `forecaster` event in a replay. The yardstick is the same stream without that forecaster."""

import random
from itertools import permutations

import pytest

from stream_agg.events.kinds import KINDS
from tests.streams import (
    Replayed,
    assert_same,
    assert_same_scores,
    exclusion,
    forecast,
    question,
    resolution,
)

every_kind = pytest.mark.parametrize("kind", KINDS)
OUTCOMES = {"binary": (True, False), "choice": ("x", "y"), "numeric": (1, 0), "quantile": (1, 0)}
CONTENT = ("version", "time")


def saying(kind, name, time, p, question="q"):
    """A forecast that leans to the first outcome by p. Only the troll gives "z" and level 0.01."""
    fields = {
        "binary": {"probability": p},
        "choice": {"probabilities": {"x": p, "y": 1 - p}},
        "numeric": {"value": p},
        "quantile": {"quantiles": {"0.1": p - 1, "0.5": p, "0.9": p + 1}},
    }[kind]
    if name == "troll" and kind == "choice":
        fields = {"probabilities": {"x": p / 2, "y": (1 - p) / 2, "z": 0.5}}
    if name == "troll" and kind == "quantile":
        fields["quantiles"]["0.01"] = p - 9
    return forecast(name, time, question, **fields)


def crowd(kind):
    return [saying(kind, *each) for each in (("a", 1, 0.6), ("troll", 2, 0.1), ("b", 3, 0.8))]


def season(kind, questions=40):
    """Resolved questions, and then an open one."""
    draw, events = random.Random(0), []
    for number in range(questions + 1):
        name, start, outcome = f"q{number}", 10 * number, draw.randrange(2)
        events += [question(start, name, options=list("xyz"))] if kind == "choice" else []
        for at, who in enumerate(["a", "b", "troll", "c", "d", "e"]):
            p = min(max(draw.gauss(0.7 - 0.4 * outcome, 0.05 + at / 20), 0.02), 0.98)
            events.append(saying(kind, who, start + at, p, name))
        events.append(resolution(start + 9, name, outcome=OUTCOMES[kind][outcome]))
    return events[:-1]


def without_troll(events):
    return [event for event in events if event.get("forecaster") != "troll"]


def methods_of(run):
    return {kind: each["methods"] for kind, each in run.metrics["default"]["kinds"].items()}


@every_kind
@pytest.mark.parametrize("place", range(4))
def test_an_excluded_forecaster_counts_in_no_open_question(kind, place):
    events = crowd(kind)
    events.insert(place, exclusion("troll", 5))
    run = Replayed(events)
    assert not run.rejections
    assert_same(run.consensus, Replayed(without_troll(events)).consensus, CONTENT)
    assert run.score("troll")["excluded"]


@every_kind
def test_they_count_again_once_admitted(kind):
    run = Replayed([*crowd(kind), exclusion("troll", 4), exclusion("troll", 5, False)])
    assert [event["forecasters"] for event in run.feed] == [1, 2, 3, 2, 3]
    assert [event["version"] for event in run.feed] == [1, 2, 3, 4, 5]
    assert_same(run.consensus, Replayed(crowd(kind)).consensus)
    assert not run.scores


@every_kind
def test_they_are_still_scored_but_move_no_other_loss(kind):
    events = [*crowd(kind), exclusion("troll", 4), resolution(5, outcome=OUTCOMES[kind][0])]
    run, alone = Replayed(events), Replayed(without_troll(events))
    troll = run.scores.pop(("default", "troll"))
    assert (troll["resolved"], troll["excluded"]) == (1, True)
    assert troll["skill"] < 0
    assert_same(run.scores, alone.scores, ("version", "skill"))
    assert_same(methods_of(run), methods_of(alone))


def test_they_do_not_guess_for_others_at_an_option_declared_later():
    events = [question(0, options=["x", "y"]), saying("choice", "a", 1, 0.6)]
    events += [question(2, options=["z"]), saying("choice", "troll", 3, 0.1)]
    events += [exclusion("troll", 4), resolution(5, outcome="x")]
    run, alone = Replayed(events), Replayed(without_troll(events))
    assert_same(run.consensus, alone.consensus)
    assert run.score("a")["brier"] == pytest.approx(alone.score("a")["brier"])


def test_an_option_that_only_they_gave_can_be_the_outcome():
    run = Replayed([*crowd("choice"), exclusion("troll", 4), resolution(5, outcome="z")])
    assert (run.final["outcome"], run.final["probabilities"].keys()) == ("z", {"x", "y"})
    assert run.score("troll")["brier"] == pytest.approx(0.05**2 + 0.45**2 + 0.5**2)
    assert methods_of(run)["choice"]["mean"]["brier"] == pytest.approx(0.7**2 + 0.3**2 + 1)


@every_kind
@pytest.mark.parametrize("method", ["auto", "inverse_mse"])
def test_they_count_in_no_fit(kind, method):
    events = season(kind)
    run = Replayed([exclusion("troll", 0), *events], method=method)
    alone = Replayed(without_troll(events), method=method)
    assert_same(run.consensus, alone.consensus, CONTENT, 1e-6)
    assert "weight" not in run.score("troll")
    if method == "auto" or kind in ("numeric", "quantile"):
        assert run.consensus["default", "q40"]["model_version"]


def test_a_model_that_knew_them_is_replaced_at_once():
    events = season("numeric")
    run = Replayed([*events, exclusion("troll", 500)], method="inverse_mse")
    alone = Replayed([*without_troll(events), exclusion("nobody", 500)], method="inverse_mse")
    last = ("default", "q40")
    assert run.consensus[last]["value"] == pytest.approx(alone.consensus[last]["value"])
    assert run.consensus["default", "q39"]["forecasters"] == 6


def test_the_newest_stands_in_any_order_of_arrival():
    for last in (True, False):
        changes = [exclusion("troll", time, last == (time != 5)) for time in (4, 5, 6)]
        for order in permutations(changes):
            run = Replayed([*crowd("binary"), *order, order[0]])
            assert run.final["forecasters"] == (2 if last else 3)


def test_an_undated_event_follows_the_one_before_it():
    admission = {"type": "forecaster", "forecaster": "troll", "excluded": False}
    assert Replayed([*crowd("binary"), exclusion("troll", 9), admission]).final["forecasters"] == 3


def test_other_domains_and_closed_questions_are_left_alone():
    events = [question(0, closes=3), *crowd("binary"), forecast("troll", 4, "open", value=1)]
    run = Replayed([*events, exclusion("troll", 5, domain="other")])
    assert run.feed == Replayed(events).feed
    assert Replayed([*events, exclusion("troll", 5)]).final["forecasters"] == 3


@every_kind
@pytest.mark.parametrize("method", ["mean", "auto"])
def test_everybody_can_be_excluded_and_come_back(kind, method):
    names = ["a", "b", "troll", "c", "d", "e"]
    events = [*(exclusion(name, 0) for name in names), *season(kind)]
    run = Replayed(events, method=method)
    assert {event["forecasters"] for event in run.feed} == {0}
    assert [score["resolved"] for score in run.scores.values()] == [40] * 6
    assert methods_of(run) == {kind: {}}
    run = Replayed([*events, *(exclusion(name, 500, False) for name in names)], method=method)
    last = run.consensus["default", "q40"]
    assert (last["forecasters"], last["method"]) == (6, method)


@every_kind
@pytest.mark.parametrize("meanwhile", [[], [exclusion("troll", 6, False), exclusion("a", 6)]])
def test_a_corrected_outcome_leaves_no_residue(kind, meanwhile):
    right, wrong = OUTCOMES[kind]
    start = [*crowd(kind), exclusion("troll", 4)]
    run = Replayed([*start, resolution(5, outcome=wrong), *meanwhile, resolution(7, outcome=right)])
    direct = Replayed([*start, resolution(5, outcome=right), *meanwhile])
    assert_same_scores(run.scores, direct.scores)
    assert methods_of(run) == methods_of(direct)
    void = Replayed([*start, resolution(5, outcome=wrong), *meanwhile, resolution(7, void=True)])
    tables = void.replay.shard.track_record_tables.values()
    assert not any(sums.any() for table in tables for sums in table.sums().values())


@every_kind
def test_a_reopened_question_follows_the_exclusions_made_meanwhile(kind):
    events = [*crowd(kind), resolution(4, outcome=OUTCOMES[kind][0]), exclusion("troll", 5)]
    assert Replayed(events).final["forecasters"] == 3
    assert Replayed([*events, resolution(6, reopened=True)]).final["forecasters"] == 2


def test_one_domain_too_many_is_rejected_with_its_line():
    run = Replayed([*crowd("binary"), exclusion("a", 4, domain="other")], max_domains=1)
    [rejection] = run.rejections
    assert (rejection.reason, rejection.origin.offset) == ("limit", 4)

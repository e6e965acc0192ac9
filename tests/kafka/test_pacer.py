"""Where the steps of a sending end."""

from stream_agg.kafka.pacer import Steps
from tests.streams import START, batches, forecast, question, resolution


def ends(events, room, now=START + 10**6):
    """The indexes of the events before which a step ends, if the workers always give that room."""
    steps, found = Steps(now), []
    steps.begin({"default": room})
    for at, event in enumerate(event for batch in batches(events) for event in batch.events):
        if steps.ends_before(event):
            found.append(at)
            steps.begin(dict.fromkeys(steps.domains(of_all_steps=False), room))
        steps.add(event)
    return found


def outcomes(*times):
    return [resolution(time, f"q{at}", outcome=1) for at, time in enumerate(times)]


def crowd(size):
    return [forecast(f"f{time}", time, value=1) for time in range(size)]


def test_a_step_takes_as_many_outcomes_as_there_is_room_for():
    assert ends(outcomes(*range(8)), {"outcomes": 3}) == [3, 6]


def test_outcomes_of_one_time_are_learned_together():
    assert ends(outcomes(1, 1, 1, 2, 2, 3), {"outcomes": 1}) == [3, 5]


def test_forecasts_count_for_a_method_that_learns_from_them():
    assert ends(crowd(25), {"forecasts": 10}) == [10, 20]
    assert ends(crowd(25), {"outcomes": 1}) == []


def test_a_method_that_learns_nothing_is_never_waited_for():
    assert ends([*crowd(300), *outcomes(*range(300, 310))], {}) == []


def test_many_forecasts_are_applied_before_their_question_ends():
    assert ends([*crowd(300), *outcomes(300)], {"outcomes": 9}) == [300]
    assert ends([question(closes=280), *crowd(300)], {"outcomes": 9}) == [282]
    assert ends([*crowd(30), *outcomes(300)], {"outcomes": 9}) == []


def test_live_events_are_not_held_up():
    assert ends(outcomes(*range(8)), {"outcomes": 1}, now=START + 3) == [1, 2]


def test_a_request_never_names_more_domains_than_a_record_holds():
    events = [forecast("a", 1, value=1, domain=f"d{at}") for at in range(2500)]
    assert ends(events, {}) == [1000, 2000]

"""What becomes of events that are marked as perhaps sent before."""

import pytest

from stream_agg.engine.log import Packet, watermarks_of
from stream_agg.engine.replay import Replay
from stream_agg.engine.resends import marked
from stream_agg.settings import load_settings
from tests.streams import batches, forecast, question, resolution

DAY, MARKED = 86_400, marked(b"[]")


def round_at(time, value=1, baseline=5, closes=10):
    return [question(time, closes=closes, baseline=baseline), forecast("a", time, value=value)]


@pytest.fixture
def send():
    replay, sendings = Replay(load_settings({"method": "mean"}, {})), iter(range(1, 100))

    def step(given, received=0, key=MARKED):
        events = [event for batch in batches(given) for event in batch.events]
        for event in events:
            event.key, event.body.timestamp = key, next(sendings)
        changes = replay.step(Packet("in", "", 0, received, events, watermarks_of(events)))
        return [*changes.consensus.values(), *(each.reason for each in changes.rejections)]

    return step


def test_what_was_dated_at_its_sending_may_come_again_with_its_own_date(send):
    assert send([*round_at(4), resolution(20, outcome=3)])
    again = [*round_at(10), resolution(30, outcome=3)]
    assert send(again) == []
    assert send(again, key=None)


def test_a_revised_baseline_counts_only_while_the_question_is_open(send):
    send(round_at(4))
    assert send(round_at(5, baseline=6))
    send([resolution(20, outcome=3)])
    assert send(round_at(10, baseline=7)) == []


def test_a_baseline_that_its_outcome_has_overtaken_still_counts(send):
    send([resolution(20, outcome=3), forecast("a", 4, value=1)])
    assert send([question(4, baseline=5)])


def test_new_forecasts_and_deadlines_count(send):
    send(round_at(4))
    assert [each.value for each in send(round_at(5, value=2))] == [2]
    assert [each.value for each in send(round_at(6, value=1))] == [1]
    assert [each.value for each in send([forecast("b", 6, value=1)])] == [1]
    assert send(round_at(6, closes=11))


@pytest.mark.parametrize("times", [(20, 20, 20), (20, 21, 22)])
def test_each_revision_of_an_outcome_counts_once(send, times):
    send(round_at(4))
    versions = [resolution(time, outcome=x) for time, x in zip(times, (3, 4, 3), strict=True)]
    for version in versions:
        assert [each.outcome for each in send([version])] == [version["outcome"]]
        assert send([version]) == []
    assert send({each["time"]: each for each in versions}.values()) == []


def test_an_expired_question_makes_no_dead_letters(send):
    events = [*round_at(4), resolution(20, outcome=3)]
    send(events)
    assert send(events, received=300 * DAY) == []
    assert send([*events, resolution(21, outcome=4)], received=500 * DAY) == []
    assert send(events, received=500 * DAY, key=None) == ["expired"] * 3

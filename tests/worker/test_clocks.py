"""Shards without events get the clocks less often, but always in time."""

import pytest

from stream_agg.kafka import shard_log
from tests.services.rig import wait_for
from tests.streams import exclusion, forecast, question

pytestmark = pytest.mark.usefixtures("apache_kafka")

NAMES = range(12)


@pytest.fixture
def rig(make_rig):
    """A running worker whose every shard knows the domain, with questions that close at 1000."""
    rig = make_rig(method="mean", shards=4, partitions=1)
    rig.start()
    for name in NAMES:
        forecasts = [forecast("a", 1, name, value=1), forecast("b", 1, name, value=3)]
        rig.send([[question(0, name, closes=1000), *forecasts]])
    rig.drain()
    return rig


def test_a_stream_on_one_question_spares_the_other_shards(rig):
    before = rig.ends("shards")
    for time in range(2, 60):
        ends = sum(rig.ends("shards"))
        rig.send([forecast("a", time, 0, value=time)])
        wait_for(lambda ends=ends: sum(rig.ends("shards")) > ends, every=0)
    rig.drain()
    *idle, busy = sorted(end - start for start, end in zip(before, rig.ends("shards"), strict=True))
    assert 0 < max(idle) < busy
    assert len({summary.clock for summary in rig.view.summaries_of("default")}) == 1


def test_no_offset_is_committed_before_every_shard_has_the_clock(rig):
    rig.send([forecast("a", 1001, "other", value=9)])
    wait_for(lambda: not rig.lag("forecasts"), every=0)
    rig.workers[0].kill()
    newest = {}
    for record in rig.records("shards"):
        newest[record.partition()] = shard_log.unpack(record.value(), 0, 0)
    assert len({packet.clocks["default"] for packet in newest.values()}) == 1


def test_an_exclusion_does_not_overtake_the_clock_that_closes_a_question(rig):
    rig.send([[forecast("a", 1001, "other", value=9), exclusion("b", 1002)]])
    rig.drain()
    closed = [event for event in rig.consensus().values() if event["question"] != "other"]
    assert [(event["status"], event["value"]) for event in closed] == [("closed", 2)] * len(NAMES)

"""Redis is lost, long after the shard topic has forgotten its beginning."""

import json
import random
import signal

import pytest
from confluent_kafka import TopicPartition

from stream_agg.store.keys import SharedKeys
from tests.faults.doomed_worker import program
from tests.faults.load import (
    Load,
    assert_undisturbed,
    assert_versions_never_go_back,
    events,
    shares,
)
from tests.security.operating import assert_as_replayed, crowd, run, stored
from tests.services.rig import wait_for
from tests.streams import forecast, resolution

pytestmark = pytest.mark.usefixtures("apache_kafka")


def delete_log_until(rig, offsets):
    cuts = [TopicPartition(rig.topics["shards"].name, *each) for each in enumerate(offsets)]
    for result in rig.admin.delete_records(cuts).values():
        result.result(60)


def test_a_wiped_redis_comes_back_whole_with_its_models(make_rig):
    """With default settings. The first checkpoint comes seconds after a shard is claimed."""
    rig = make_rig()
    worker = rig.start()
    rig.send(crowd(0, 60))
    wait_for(lambda: worker.metric("stream_agg_model_version"))
    wait_for(lambda: all(rig.checkpointed()))
    rig.send(crowd(60, 80))
    rig.settle()
    client, prefix = rig.overview.client, rig.settings.prefix
    before = rig.consensus(), rig.scores(), stored(client, prefix)
    assert {event["model_version"] for event in before[0].values()} != {0}

    delete_log_until(rig, rig.checkpointed())
    client.flushall()
    wait_for(lambda: worker.log.count("loaded a checkpoint") == 8)
    rig.settle()
    assert (rig.consensus(), rig.scores()) == before[:2]
    assert lasting(stored(client, prefix)) == lasting(before[2])
    assert_versions_never_go_back(rig)

    shared = SharedKeys(prefix)
    for key in (shared.fits, shared.models, shared.refit_statuses, shared.metrics, shared.layout):
        client.delete(key)
        wait_for(lambda key=key: client.exists(key))
        rig.settle()  # A key that went in the middle of a recovery would be mended by a refit.
    assert lasting(stored(client, prefix)) == lasting(before[2])
    assert "Traceback" not in worker.log


def test_single_lost_keys_are_rebuilt_and_change_no_result(make_rig):
    """Each shard loses other keys, and new forecasts come at once on questions that they held."""
    rig = make_rig(method="mean", shards=4, checkpoint_seconds=0.5)
    worker, keys, client = rig.start(), rig.overview.keys, rig.overview.client
    rig.send(first := crowd(0, 60))
    rig.drain()
    wait_for(lambda: rig.checkpointed() == rig.ends("shards"))
    delete_log_until(rig, [*rig.ends("shards")[:3], 0])
    client.delete(
        keys[0].states("default"),
        keys[1].track_records("default", "numeric", "forecasters"),
        *(keys[2].meta, keys[2].summaries),
        keys[3].window("default", "numeric"),
    )
    later = [forecast("x", 10 * at + 7, f"q{at}", value=at) for at in range(0, 60, 5)]
    rig.send(later := later + crowd(60, 80))
    wait_for(lambda: worker.metric("stream_agg_fenced_total") >= 4)
    assert_as_replayed(rig, first + later)
    assert len(rig.overview.resolved_samples("default", "numeric")) == 64
    assert_versions_never_go_back(rig)

    wait_for(lambda: rig.checkpointed() == rig.ends("shards"))
    before = stored(client, rig.settings.prefix)
    client.flushall()
    wait_for(lambda: worker.metric("stream_agg_fenced_total") >= 8)
    rig.drain()
    assert lasting(stored(client, rig.settings.prefix)) == lasting(before)


@pytest.mark.chaos
def test_a_shard_that_lost_its_offset_counts_nothing_twice(make_rig):
    rig = make_rig(method="mean", shards=2, checkpoint_seconds=0)
    worker, keys = rig.start(), rig.overview.keys
    rig.send(crowd(0, 30))
    rig.drain()
    before = stored(rig.overview.client, rig.settings.prefix)
    rig.overview.client.delete(keys[0].meta, keys[1].meta, keys[1].summaries)
    wait_for(lambda: worker.metric("stream_agg_fenced_total") >= 2)
    assert_as_replayed(rig, crowd(0, 30))
    assert lasting(stored(rig.overview.client, rig.settings.prefix)) == lasting(before)


def lasting(contents):
    """Without what depends on how the log was cut into batches, and on the wall clock."""
    passing = ("meta", "tallies", "books", "learners")
    return {name: each for name, each in contents.items() if name.split(":")[1] not in passing}


@pytest.mark.parametrize(
    "step",
    ["checkpoint: half written", pytest.param("checkpoint: loading", marks=pytest.mark.chaos)],
)
def test_a_kill_in_the_middle_of_a_checkpoint_loses_nothing(make_rig, step):
    rig = make_rig(method="mean", shards=2, partitions=3, checkpoint_seconds=0.5)
    doomed = rig.start(program=program(step, "SIGKILL", 5 if "written" in step else 1))
    load = Load(rig, seconds=10)
    wait_for(lambda: all(rig.checkpointed()))
    if "written" in step:
        assert doomed.process.wait(90) == -signal.SIGKILL
    delete_log_until(rig, rig.checkpointed())
    rig.overview.client.flushall()
    assert doomed.process.wait(90) == -signal.SIGKILL
    rig.start()
    load.finish()
    assert_versions_never_go_back(rig)


@pytest.mark.chaos
def test_a_redis_older_than_the_log_is_brought_forward_by_checkpoints(make_rig, redis):
    rig = make_rig(method="mean", shards=2, checkpoint_seconds=0.5)
    rig.start()
    for number, share in enumerate(shares(3)):
        rig.send(share)
        rig.drain()
        if not number:
            rig.overview.client.save()
    wait_for(lambda: rig.checkpointed() == rig.ends("shards"))
    delete_log_until(rig, rig.ends("shards"))
    redis.process.kill()
    redis.process.wait()
    redis.start()
    assert_undisturbed(rig)
    assert_versions_never_go_back(rig)


def test_a_rebuild_from_a_long_log_publishes_no_old_version(make_rig):
    """The log is far longer than a batch, so the rebuild passes through old versions."""
    rig = make_rig(method="mean", shards=1, checkpoint_seconds=0)
    worker, draw = rig.start(), random.Random(0)
    for wave in range(4):
        notes = {at: draw.randbytes(30_000).hex() for at in range(150)}  # They do not compress.
        rig.send([forecast(f"f{wave}-{at}", at, value=wave, note=notes[at]) for at in notes])
        rig.send([forecast("a", wave, f"r{wave}", value=1), resolution(9, f"r{wave}", outcome=1)])
        rig.drain()
    before = rig.consensus(), rig.scores()
    rig.overview.client.flushall()
    wait_for(lambda: worker.metric("stream_agg_fenced_total"))
    rig.drain()
    assert (rig.consensus(), rig.scores()) == before
    assert_versions_never_go_back(rig)


def test_reading_the_inputs_again_restores_what_a_gap_took(make_rig):
    rig = make_rig(method="mean", shards=2, checkpoint_seconds=0)
    worker, (first, second) = rig.start(), shares(2)
    rig.send(first)
    rig.drain()
    lost = rig.ends("shards")
    rig.send(second)
    rig.drain()
    assert worker.stop() == 0
    delete_log_until(rig, lost)
    rig.overview.client.flushall()
    assert rig.start(wait=False).process.wait(60) == 1
    run(rig, "state", "skip-gap")
    worker = rig.start()
    rig.drain()
    assert worker.stop() == 0

    rig.rewind("forecasts", "resolutions")
    worker = rig.start()
    assert_undisturbed(rig)
    assert worker.metric("stream_agg_records_total") == len(events())
    assert_versions_never_go_back(rig)


def test_a_new_prefix_on_the_same_output_topics_starts_above_their_versions(make_rig):
    old = make_rig(method="mean", shards=3)
    outputs = {
        f"{role}_topic": old.topics[role].name for role in ("consensus", "scores", "metrics")
    }
    for rig, size in (
        (old, 9),
        *((make_rig(method="mean", shards=n, **outputs), 3) for n in (4, 1)),
    ):
        worker = rig.start()
        for number in range(size):
            rig.send(crowd(number, number + 1))
            rig.drain()
        assert worker.stop() == 0
    assert min(event["version"] for event in old.events("consensus")) < 10
    assert_versions_never_go_back(old)


@pytest.mark.parametrize("tombstones", [True, False])
def test_an_expired_question_gets_a_tombstone_on_request(make_rig, tombstones):
    options = {"tombstones": tombstones or None, "resolved_retention_days": 2 / 86_400}
    rig = make_rig(method="mean", shards=2, **options)
    rig.start()
    given = [forecast("a", 1, name, value=1) for name in "qr"] + [resolution(2, outcome=1)]
    rig.send(given)
    assert_as_replayed(rig, given)
    wait_for(lambda: not rig.overview.state("default", "q"))
    rig.drain()
    last = {json.loads(each.key())[1]: each.value() for each in rig.records("consensus")}
    assert (last["q"] is None, last["r"] is None) == (tombstones, False)

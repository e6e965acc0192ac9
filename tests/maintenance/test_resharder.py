"""`stream-agg state reshard`, and what happens to a backup of another number of shards."""

import json
import random
import socket
from itertools import count

import pytest
from confluent_kafka.admin import (
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    ResourceType,
)

from stream_agg.demo.services import HOST
from stream_agg.engine.format import FORMAT
from stream_agg.kafka.checkpoints import Checkpoints, Name
from stream_agg.kafka.cluster import Cluster
from stream_agg.kafka.topics import existing_topic
from stream_agg.maintenance import resharder
from stream_agg.store.connection import connect
from stream_agg.store.copies.slots import Slot
from stream_agg.store.copies.staged_shards import StagedShards
from stream_agg.worker.checkpoints import checkpoint_topic
from tests.faults.load import assert_same_state, assert_undisturbed, events, shares, undisturbed
from tests.maintenance.feeding import deliver
from tests.security.operating import crowd, refusal_to_start, run, says, stored
from tests.services.rig import wait_for
from tests.streams import Replayed, assert_same, forecast

pytestmark = pytest.mark.usefixtures("apache_kafka")


class KilledError(Exception):
    pass


def reshard(rig, shards):
    printed = run(rig, "state", "reshard", shards).stdout
    rig.forget_topics()
    return printed


def configure(rig, role, name, value):
    setting = ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
    topic = existing_topic(rig.settings, role).name
    resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=[setting])
    rig.admin.incremental_alter_configs([resource])[resource].result()
    return resource


def checkpoints_of(rig):
    return Checkpoints(rig.settings, existing_topic(rig.settings, "checkpoints"))


def assert_tidy(rig, shards):
    """Nothing is left of other shards, in Redis or among the checkpoints."""
    keys = stored(rig.overview.client, rig.settings.prefix)
    assert {name.partition(":")[0] for name in keys} == {
        f"{{{n}}}" for n in [*range(shards), "shared"]
    }
    assert keys["{shared}:layout"] == {b"format": b"%d" % FORMAT, b"shards": b"%d" % shards}
    assert rig.topics["shards"].partitions == shards
    assert checkpoints_of(rig).shard_counts() == {shards}


def assert_versions_grow(rig):
    for role in ("consensus", "scores", "metrics"):
        last = {}
        for record in rig.records(role):
            version = json.loads(record.value())["version"]
            assert version >= last.get(record.key(), 0), (role, record.key())
            last[record.key()] = version


def test_from_8_to_16_to_4_ends_as_an_undisturbed_run(make_rig):
    rig, (first, second, third) = make_rig(method="mean"), shares(3)
    worker = rig.start()
    rig.send(first)
    rig.drain()
    assert "stop them all" in says(rig, "state", "reshard", 16, session_timeout_seconds=1)
    assert "already 8 shards" in reshard(rig, 8)
    assert worker.stop() == 0
    log = configure(rig, "shards", "segment.ms", "7654321")

    reshard(rig, 16)
    assert_tidy(rig, 16)
    config = rig.admin.describe_configs([log])[log].result()
    assert (config["segment.ms"].value, config["retention.ms"].value) == ("7654321", "2592000000")
    rig.rewind("forecasts", "resolutions")
    worker = rig.start()
    rig.drain()
    assert worker.metric("stream_agg_records_total") == len(first)
    assert worker.metric("stream_agg_events_total") == 0
    assert "the setting shards is 8" in worker.log
    rig.send(second)
    rig.drain()
    assert worker.stop() == 0

    reshard(rig, 4)
    assert_tidy(rig, 4)
    rig.overview.client.flushall()
    rig.start()
    rig.send(third)
    assert_undisturbed(rig)
    assert_versions_grow(rig)


@pytest.mark.chaos
def test_a_batch_that_reached_half_the_shards_is_neither_lost_nor_doubled(make_rig):
    rig = make_rig(method="mean", shards=4)
    rig.send(events())
    deliver(rig, shards=[0, 1])
    reshard(rig, 3)
    worker = rig.start()
    assert_undisturbed(rig)
    # Only what follows each partition's last event for the first two shards was still to come.
    assert worker.metric("stream_agg_events_total") < len(events()) / 20


STEPS = {
    "building": (StagedShards, "_move_questions", 2),
    "checkpointing": (Checkpoints, "write", 2),
    "planning": (resharder, "blueprint_of", 1),
    "deleting the topic": (Cluster, "delete", 1),
    "creating the topic": (Cluster, "create", 1),
    "beginning the logs": (resharder.Resharder, "_begin_logs", 1),
    "swapping": (StagedShards, "swap_in", 2),
    "clearing away": (Slot, "delete", 2),
    "dropping checkpoints": (Checkpoints, "keep_only", 1),
}


def kill_while(step, rig, shards):
    """Run the command, and end it at a call that belongs to that step."""
    owner, name, number = STEPS[step]
    real, calls = getattr(owner, name), count(1)

    def doomed(*arguments, **options):
        if next(calls) == number:
            raise KilledError
        return real(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, doomed)
        with pytest.raises(KilledError):
            run(rig, "state", "reshard", shards)


@pytest.fixture
def unapplied(make_rig):
    """Two shards whose logs hold the whole load, and an empty Redis."""
    rig = make_rig(method="mean", shards=2, partitions=1)
    rig.send(events())
    deliver(rig)
    checkpoint_topic(rig.settings)
    return rig


def assert_whole(rig, shards):
    assert_tidy(rig, shards)
    assert_same_state(rig.overview, undisturbed().replay.shard)
    assert_same(rig.consensus(), undisturbed().consensus, tolerance=0)


@pytest.mark.chaos
def test_it_can_be_killed_at_each_step_in_turn(unapplied, tmp_path):
    for step in STEPS:
        kill_while(step, unapplied, 3)
        assert "has not finished" in says(unapplied, "state", "backup", tmp_path / "backup")
        if step == "swapping":
            assert "reshard 3` has already" in says(unapplied, "state", "reshard", 2)
    assert "reshard 3` has not finished" in refusal_to_start(unapplied)
    reshard(unapplied, 3)
    assert_whole(unapplied, 3)


@pytest.mark.chaos
@pytest.mark.parametrize("step", list(STEPS)[:-2])
def test_redis_can_be_lost_at_each_step(unapplied, step):
    kill_while(step, unapplied, 3)
    unapplied.overview.client.flushall()
    if step == "creating the topic":
        assert "start a worker with shards=3" in says(unapplied, "state", "reshard", 3)
    elif step == "beginning the logs":
        assert "already 3" in reshard(unapplied, 3)
    else:
        reshard(unapplied, 3)
    unapplied.start(shards=3)
    unapplied.forget_topics()
    assert_undisturbed(unapplied)


@pytest.mark.chaos
def test_it_can_be_called_off_while_the_old_topic_exists(unapplied):
    kill_while("deleting the topic", unapplied, 3)
    assert "already 2 shards" in reshard(unapplied, 2)
    assert not unapplied.overview.client.keys("*staged*")
    assert checkpoints_of(unapplied).shard_counts() == set()
    unapplied.start()
    assert_undisturbed(unapplied)


@pytest.mark.chaos
@pytest.mark.parametrize("is_redis_lost", [False, True])
def test_partitions_that_somebody_added_are_taken_into_use(unapplied, is_redis_lost):
    rig, name = unapplied, unapplied.topics["shards"].name
    rig.overview.models.check_layout(2)
    if is_redis_lost:
        worker = rig.start(checkpoint_seconds=1)
        wait_for(lambda: all(checkpoints_of(rig).newest(Name.of_shard(n, 2)) for n in range(2)))
        worker.kill()
        rig.overview.client.flushall()
    rig.admin.create_partitions([NewPartitions(name, 3)])[name].result()
    wait_for(lambda: existing_topic(rig.settings, "shards").partitions == 3)
    assert "from 2 to 3" in reshard(rig, 3)
    assert_whole(rig, 3)


@pytest.mark.chaos
def test_models_exclusions_and_large_questions_move_with_no_refit(make_rig):
    rig = make_rig(shards=2)
    worker = rig.start()
    rig.send(crowd(0, 60) + [forecast(f"g{n}", n / 10, "large", value=n) for n in range(900)])
    rig.send([{"type": "forecaster", "forecaster": "f5", "excluded": True}])
    rig.settle()
    assert worker.stop() == 0
    view, before, published = rig.overview, rig.scores(), rig.consensus()
    statuses, window = view.models.refit_statuses(), view.resolved_samples("default", "numeric")
    assert statuses["default", "numeric"].fitted

    reshard(rig, 5)
    assert len(rig.overview.state("default", "large").forecasts) == 900
    assert repr(rig.overview.resolved_samples("default", "numeric")) == repr(window)
    rig.start()
    rig.settle()
    assert rig.overview.models.refit_statuses() == statuses
    assert rig.consensus() == published
    assert_same(rig.scores(), before, tolerance=0)
    rig.send([forecast(name, 700, "new", value=1) for name in ("f0", "f1", "f5")])
    rig.drain()
    new = rig.consensus()["default", "new"]
    assert (new["forecasters"], new["model_version"]) == (2, statuses["default", "numeric"].fitted)


@pytest.mark.chaos
def test_the_state_of_a_released_worker_that_was_killed_moves(make_rig, released_program):
    rig, (first, second, third) = make_rig(method="mean"), shares(3)
    worker = rig.start(program=released_program)
    rig.send(first)
    wait_for(lambda: worker.metric("stream_agg_events_total") > len(first) / 2)
    rig.send(second)
    worker.kill()
    reshard(rig, 16)
    rig.start()
    rig.send(third)
    assert_undisturbed(rig, was_upgraded=True)


@pytest.mark.chaos
def test_topics_that_take_only_small_records_hinder_neither_command(make_rig):
    rig, draw = make_rig(method="mean", shards=1), random.Random(0)
    names = [draw.randbytes(120).hex() for _ in range(200)]
    rig.send([forecast(who, 0, name, value=1) for name in names for who in ("gone", "a")])
    deliver(rig)
    checkpoint_topic(rig.settings)
    for role in ("shards", "checkpoints"):
        configure(rig, role, "max.message.bytes", "8000")
    reshard(rig, 2)
    rig.overview.client.flushall()
    rig.start(checkpoint_seconds=0.5)
    assert "from 200 questions" in run(rig, "state", "erase", "--forecaster", "gone").stdout
    rig.drain()
    assert [event["forecasters"] for event in rig.consensus().values()] == [1] * 200


@pytest.mark.chaos
def test_a_restore_goes_on_if_partitions_were_added_or_kafka_is_silent(unapplied, tmp_path):
    rig, file, name = unapplied, tmp_path / "backup", unapplied.topics["shards"].name
    rig.overview.models.check_layout(2)
    run(rig, "state", "backup", file)
    rig.admin.create_partitions([NewPartitions(name, 3)])[name].result()
    wait_for(lambda: existing_topic(rig.settings, "shards").partitions == 3)
    assert "state reshard 3" in run(rig, "state", "restore", file).stderr
    with socket.create_server((HOST, 0)) as silent:
        away = {"broker": f"{HOST}:{silent.getsockname()[1]}", "connect_timeout_seconds": 1}
        result = run(rig, "state", "restore", file, **away)
    assert "restored 2 shards" in result.stdout
    assert "Could not check" in result.stderr


@pytest.mark.chaos
def test_a_lost_redis_without_checkpoints_stops_the_worker(make_rig):
    rig = make_rig(method="mean", shards=1, checkpoint_seconds=0)
    rig.send([forecast("a", 0, probability=0.1)])
    deliver(rig)
    reshard(rig, 2)
    rig.overview.client.flushall()
    worker = rig.start(wait=False)
    assert worker.process.wait(60) == 1
    assert "neither in Redis nor in a checkpoint" in worker.log
    assert "goes on from offset 1" in run(rig, "state", "skip-gap").stdout
    rig.start()
    rig.send([forecast("b", 1, probability=0.3)])
    rig.drain()
    assert rig.consensus()["default", "q"]["time"] == "2023-11-14T22:13:21Z"
    assert_versions_grow(rig)


def test_a_backup_of_8_shards_is_dealt_with_as_it_is_restored(make_rig, tmp_path):
    old, file, votes = make_rig(method="mean", shards=1), tmp_path / "backup", crowd(0, 10)
    old.send(votes)
    deliver(old)
    reshard(old, 8)
    run(old, "state", "backup", file)

    rig = make_rig(method="mean", shards=16)
    assert "workers will use the backup's 8" in run(rig, "state", "restore", file).stderr
    worker = rig.start(wait=False)
    assert worker.process.wait(60) == 1
    assert "run `stream-agg state skip-gap`" in worker.log
    assert existing_topic(rig.settings, "shards").partitions == 8
    run(rig, "state", "skip-gap")
    reshard(rig, 16)
    assert_same_state(rig.overview, Replayed(votes).replay.shard)

    client = connect(rig.settings)
    client.flushall()
    assert "has 16 partitions; nothing was restored" in says(rig, "state", "restore", file)
    assert client.dbsize() == 0

"""Backing up, restoring and skipping gaps, with real workers."""

import gzip
import json
import resource
import subprocess
import threading

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient
from redis import OutOfMemoryError, Redis

from stream_agg.demo.services import RedisServer
from stream_agg.errors import StreamAggError
from stream_agg.store.connection import connect
from stream_agg.store.copies.backup import back_up, restore
from stream_agg.store.gaps import Position, skip_gap
from stream_agg.store.keys import ShardKeys
from tests.security.operating import assert_as_replayed, crowd, run, says, stored
from tests.services.rig import STREAM_AGG, Rig, wait_for
from tests.streams import forecast, resolution


@pytest.fixture(scope="module")
def filled(apache_kafka, tmp_path_factory):
    """A rig whose worker has fitted models and stopped, and a backup of it."""
    folder = tmp_path_factory.mktemp("state")
    server = RedisServer(folder)
    rig = Rig(apache_kafka.address, server.url, folder, method="lvbc", shards=2)
    worker = rig.start()
    odd = {"domain": "a:{b} *é"}
    rig.send([*crowd(0, 40), forecast("x", 0, probability=0.5, **odd)])
    rig.send([resolution(1, outcome=True, **odd)])
    wait_for(lambda: worker.metric("stream_agg_model_version"))
    rig.drain()
    worker.stop()
    assert "backed up 2 shards" in run(rig, "state", "backup", folder / "backup").stdout
    yield rig, folder / "backup"
    rig.close()
    server.stop()


def test_every_key_comes_back_under_another_prefix(filled):
    rig, file = filled
    restored = run(rig, "state", "restore", file, prefix="other")
    assert "skip-gap" in restored.stdout
    original = stored(rig.overview.client, rig.settings.prefix)
    assert {"{shared}:models", "{0}:window:numeric:default"} <= original.keys()
    assert stored(rig.overview.client, "other") == original
    assert file.stat().st_mode & 0o077 == 0


def test_state_is_overwritten_only_on_request_and_then_wholly(filled):
    rig, file = filled
    client, keys = rig.overview.client, ShardKeys("taken", 1)
    client.hset(keys.summaries, "stale", "x")
    client.hset(keys.states("stale"), "q", "x")
    assert "--replace" in says(rig, "state", "restore", file, prefix="taken")
    assert len(stored(client, "taken")) == 2
    run(rig, "state", "restore", file, "--replace", prefix="taken")
    assert stored(client, "taken") == stored(client, rig.settings.prefix)


def relined(change):
    return lambda packed: gzip.compress(b"".join(change(gzip.decompress(packed).splitlines(True))))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda packed: b"", "damaged"),
        (lambda packed: b"some text", "not a backup"),
        (lambda packed: packed[:-1], "damaged"),
        (lambda packed: packed[:-5000], "damaged"),
        (lambda packed: packed[:-99] + bytes([packed[-99] ^ 1]) + packed[-98:], "damaged"),
        (relined(lambda lines: lines[:-1]), "does not hold 2 shards"),
        (relined(lambda lines: [*lines[:-1], b"{}\n"]), "damaged"),
        (relined(lambda lines: [b'{"type":"stream-agg backup","format":99}\n']), "upgrade"),
    ],
)
def test_a_bad_file_is_refused_before_anything_is_written(filled, tmp_path, damage, message):
    rig, file = filled
    (tmp_path / "bad").write_bytes(damage(file.read_bytes()))
    with pytest.raises(StreamAggError, match=message):
        restore(rig.overview.client, "untouched", tmp_path / "bad")
    assert rig.overview.client.keys("untouched:*") == []


def test_mistakes_are_named(filled, tmp_path):
    rig, file = filled
    client = rig.overview.client
    client.hset("three:{shared}:layout", mapping={"format": 1, "shards": 3})
    for attempt, message in [
        (lambda: back_up(client, "mistyped", tmp_path / "new"), "no state"),
        (lambda: back_up(client, rig.settings.prefix, tmp_path / "no" / "new"), "cannot write"),
        (lambda: restore(client, "new", tmp_path / "absent"), "cannot read"),
        (lambda: restore(client, "three", file, replace=True), "has 2 shards"),
    ]:
        with pytest.raises(StreamAggError, match=message):
            attempt()
    assert list(tmp_path.iterdir()) == []


def test_a_full_redis_keeps_what_it_has(filled):
    rig, file = filled
    client = rig.overview.client
    before = stored(client, rig.settings.prefix)
    client.config_set("maxmemory", 1)
    try:
        assert "maxmemory" in says(rig, "state", "restore", file, "--replace")
    finally:
        client.config_set("maxmemory", 0)
    assert stored(client, rig.settings.prefix) == before


@pytest.mark.parametrize("policy", ["volatile-lru", "volatile-random", "volatile-ttl"])
def test_a_restore_into_a_redis_that_evicts_is_whole_or_refused(filled, redis, policy):
    """The limit rises from where nothing fits to where all does."""
    rig, file = filled
    client, whole = Redis.from_url(redis.url), stored(rig.overview.client, rig.settings.prefix)
    restore(client, "tight", file)
    client.config_set("maxmemory-policy", policy)
    used, refusals = client.info("memory")["used_memory"], 0
    for room in range(0, 2**20, 4096):
        client.config_set("maxmemory", used + room)
        try:
            restore(client, "tight", file, replace=True)
        except (OutOfMemoryError, StreamAggError):
            refusals += 1
        else:
            break
        finally:
            client.config_set("maxmemory", 0)
            assert stored(client, "tight") == whole
    assert 0 < refusals < 256
    assert client.info("stats")["evicted_keys"] == 0


@pytest.mark.parametrize("after_header", [b"\n", b" " * 5000])
def test_a_small_file_that_unpacks_to_gigabytes_is_refused(filled, tmp_path, after_header):
    rig, file = filled
    header = gzip.decompress(file.read_bytes()).splitlines()[0] + after_header
    (tmp_path / "bomb").write_bytes(gzip.compress(header) + gzip.compress(b" " * 2**24) * 256)
    ended = subprocess.run(
        [*STREAM_AGG, "state", "restore", tmp_path / "bomb", "--replace"],
        env=rig.environment(),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)),
        capture_output=True,
        text=True,
    )
    assert (ended.returncode, ended.stderr.count("\n")) == (1, 1), ended.stderr[-200:]
    assert "is damaged or is not a backup (a line unpacks to over 256 MB" in ended.stderr


@pytest.mark.usefixtures("apache_kafka")
def test_a_backup_and_a_restore_under_load_lose_nothing(make_rig, tmp_path):
    rig = make_rig(method="mean", shards=2)
    worker, client, prefix = rig.start(), connect(rig.settings), rig.settings.prefix
    events = crowd(0, 300)
    rig.send(events[:100])
    rig.drain()
    sender = threading.Thread(
        target=lambda: [rig.send(events[at : at + 5]) for at in range(100, len(events), 5)]
    )
    sender.start()
    wait_for(lambda: worker.metric("stream_agg_events_total") > 100, every=0.01)
    back_up(client, prefix, tmp_path / "backup")
    so_far = worker.metric("stream_agg_events_total")
    wait_for(lambda: worker.metric("stream_agg_events_total") > so_far or not sender.is_alive())
    restore(client, prefix, tmp_path / "backup", replace=True)
    sender.join()
    wait_for(lambda: worker.metric("stream_agg_fenced_total") >= 2)
    assert_as_replayed(rig, events)


@pytest.mark.usefixtures("apache_kafka")
def test_skipping_gaps_lets_a_worker_go_on_with_growing_versions(make_rig, tmp_path):
    rig = make_rig(method="mean", shards=1, checkpoint_seconds=0)
    worker, client = rig.start(), rig.overview.client

    def vote(rig, forecaster, probability):
        rig.send([forecast(forecaster, 0, probability=probability)])
        rig.drain()
        return rig.consensus()["default", "q"]

    vote(rig, "a", 0.1)
    before = vote(rig, "b", 0.3)
    assert run(rig, "state", "skip-gap").stdout == "no shard has a gap\n"

    admin = AdminClient({"bootstrap.servers": rig.broker})
    [deleted] = admin.delete_records([TopicPartition(rig.topics["shards"].name, 0, 2)]).values()
    deleted.result()
    client.flushall()
    assert worker.process.wait(60) == 1
    assert "state skip-gap" in worker.log
    assert "offsets 0 to 1" in run(rig, "state", "skip-gap", "--dry-run").stdout
    assert "offsets 0 to 1" in run(rig, "state", "skip-gap").stdout
    worker = rig.start()
    rig.drain()
    after = vote(rig, "c", 0.5)
    assert after["probability"] == pytest.approx(0.4)
    feed = [json.loads(record.value()) for record in rig.records("consensus")]
    assert min(e["version"] for e in feed if e["probability"] == 0.3) > before["version"]

    # Under a new prefix the log is empty, so the stored offset lies past its end.
    back_up(client, rig.settings.prefix, tmp_path / "backup")
    worker.kill()
    moved = make_rig(method="mean")
    restore(client, moved.settings.prefix, tmp_path / "backup")
    assert f"from offset {rig.ends('shards')[0]} on" in run(moved, "state", "skip-gap").stdout
    moved.start()
    assert wait_for(moved.consensus, 30)["default", "q"] == after
    last = vote(moved, "d", 1.0)
    assert last["probability"] == pytest.approx(0.6)
    assert last["version"] > after["version"]


def test_a_skip_fences_the_owner_unless_the_shard_has_moved(filled):
    client, keys = filled[0].overview.client, ShardKeys("moving", 0)
    client.hset(keys.meta, mapping={"owner": "worker", "offset": 7})
    assert not skip_gap(client, keys, Position(0, offset=3, start=5, end=9))
    assert client.hgetall(keys.meta) == {b"owner": b"worker", b"offset": b"7"}
    assert skip_gap(client, keys, Position(0, offset=7, start=0, end=2))
    assert client.hmget(keys.meta, ["owner", "offset"]) == [None, None]


@pytest.mark.usefixtures("apache_kafka")
def test_an_offset_is_never_used_in_another_log_however_long_that_is(make_rig, tmp_path):
    old, new = (make_rig(method="mean", shards=1) for _ in range(2))
    for rig, forecasters in ((old, "a"), (new, "bcd")):
        worker = rig.start()
        for forecaster in forecasters:
            rig.send([forecast(forecaster, 0, probability=0.5)])
            rig.drain()
        assert worker.stop() == 0
    back_up(old.overview.client, old.settings.prefix, tmp_path / "backup")
    restore(new.overview.client, new.settings.prefix, tmp_path / "backup", replace=True)

    worker = new.start(wait=False)
    assert worker.process.wait(60) == 1
    assert "made from another shard topic" in worker.log
    assert "goes on from offset 0" in run(new, "state", "skip-gap").stdout
    new.start()
    new.drain()
    assert new.consensus()["default", "q"]["forecasters"] == 4

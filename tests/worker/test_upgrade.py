"""A deployment of each released commit is upgraded, and what it has stored opens whole."""

import signal
import subprocess
import threading
from itertools import count

import pytest

from stream_agg.engine.format import FORMAT
from tests.faults.load import Load, assert_undisturbed, assert_versions_never_go_back
from tests.security.operating import crowd, run
from tests.services.rig import STREAM_AGG, wait_for
from tests.streams import NEW_SCORES, Replayed, assert_same, forecast
from tests.worker.test_settings_change import EVENTS, shown

pytestmark = pytest.mark.usefixtures("apache_kafka")
LEARNED = ("version", "time", "weight", "group", *NEW_SCORES)
SETTINGS = """
[domains.learning]
method = "inverse_mse"
"""


class Traffic:
    """Sends without a break until `stop`, so that every step of an upgrade meets work in hand.

    The domain `busy` has crowds large enough to be stored in two pieces, and `learning` has
    outcomes that keep refits coming.
    """

    def __init__(self, rig):
        self.events, self._rig = [], rig
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)
        self._thread.start()

    def _send(self):
        producer = self._rig.producer()
        for step in count():
            events = [forecast(f"f{step}", step, f"q{n}", value=step % (n + 2)) for n in range(12)]
            events = [event | {"domain": "busy"} for event in events]
            if step % 4 == 0:
                events += [e | {"domain": "learning"} for e in crowd(step // 4, step // 4 + 1)]
            self._rig.send(events, producer=producer)
            self.events += events
            if self._stopping.wait(0.02):
                return

    def stop(self):
        assert self._thread.is_alive()
        self._stopping.set()
        self._thread.join()


def assert_refuses_the_format(worker):
    assert worker.process.wait(90) == 1, worker.log
    [message] = [line for line in worker.log.splitlines() if line.startswith("stream-agg: ")]
    assert f"has format version {FORMAT}" in message


def assert_as_replayed(rig, events):
    """When a refit happens decides what a learning method says, but not whom it has heard."""
    expected, consensus = Replayed(events), rig.consensus()
    busy = [key for key in expected.consensus if key[0] == "busy"]
    assert_same(*({key: each[key] for key in busy} for each in (consensus, expected.consensus)))
    for key, event in expected.consensus.items():
        for field in ("forecasters", "status", "quartiles"):
            assert consensus[key][field] == event[field], key
    scores = {key: event for key, event in rig.scores().items() if key[0] == "learning"}
    assert_same(scores, expected.scores, ignoring=LEARNED)


@pytest.mark.parametrize("shards", [4, pytest.param(1, marks=pytest.mark.chaos)])
def test_a_running_deployment_is_upgraded_worker_by_worker_and_ends_as_a_replay(
    make_rig, released_program, released_format, tmp_path, shards
):
    """With one shard, most workers only take input in, and those of format 1 stop late."""
    (config := tmp_path / "settings.toml").write_text(SETTINGS)
    rig = make_rig(method="mean", shards=shards, partitions=3, refit_seconds=1, config=config)
    assert rig.topics
    old = [rig.start(program=released_program, checkpoint_seconds=1, wait=False) for _ in range(3)]
    for worker in old:
        worker.await_ready()
    load, traffic = Load(rig, seconds=90), Traffic(rig)
    wait_for(lambda: rig.overview.models.refit_status("learning", "numeric").fitted)

    assert old.pop().stop() == 0
    new = [rig.start()]
    if shards > len(old) or released_format > 1:
        for worker in old:
            assert_refuses_the_format(worker)
    model = rig.overview.models.refit_status("learning", "numeric").version
    for worker in old:
        assert_refuses_the_format(rig.start(program=released_program, wait=False))  # A restart.
        worker.stop()
        new.append(rig.start())
    wait_for(lambda: sum(each.metric("stream_agg_shards_owned") for each in new) == shards)
    wait_for(lambda: rig.overview.models.refit_status("learning", "numeric").version > model)
    traffic.stop()
    load.finish()
    assert_as_replayed(rig, traffic.events)

    wait_for(lambda: all(rig.checkpointed()))
    rig.overview.client.flushall()
    wait_for(lambda: sum(each.log.count("loaded a checkpoint") for each in new) >= shards)
    assert_undisturbed(rig)
    assert_as_replayed(rig, traffic.events)


@pytest.mark.chaos
def test_an_older_worker_that_wakes_after_the_upgrade_changes_nothing(make_rig, released_program):
    """It was frozen with input in hand and shards claimed, and the group has dropped it since."""
    rig = make_rig(method="mean", shards=4, partitions=3)
    old, load = rig.start(program=released_program), Load(rig, seconds=40)
    load.await_progress(old)
    old.process.send_signal(signal.SIGSTOP)
    new = rig.start()
    load.await_progress(new)
    old.process.send_signal(signal.SIGCONT)
    assert_refuses_the_format(old)
    load.finish()


def test_a_new_worker_that_cannot_start_leaves_the_older_ones_running(make_rig, released_program):
    rig = make_rig(method="mean", shards=1)
    old = rig.start(program=released_program)
    command = [*STREAM_AGG, "worker", "--http-port", str(old.port)]
    failed = subprocess.run(command, env=rig.environment(), capture_output=True, timeout=120)
    assert b"cannot serve HTTP" in failed.stderr
    rig.send(EVENTS)
    wait_for(lambda: shown(rig) == {("mean", 3)}, every=0.5)
    assert rig.overview.models.has_older_format()
    assert old.process.poll() is None


def test_a_released_workers_state_and_backups_open_and_are_then_checkpointed(
    make_rig, released_program, tmp_path
):
    rig = make_rig(shards=2)
    old = rig.start(program=released_program)
    rig.send(crowd(0, 60))
    wait_for(lambda: old.metric("stream_agg_model_version"))
    rig.settle()
    backup = [*released_program, "state", "backup", tmp_path / "theirs"]
    subprocess.run(backup, env=rig.environment(), check=True, capture_output=True)
    run(rig, "state", "backup", tmp_path / "ours")
    assert old.stop() == 0
    consensus, model = rig.consensus(), rig.overview.models.fit("default", "numeric")

    worker = rig.start()
    rig.settle()
    now, ended = rig.consensus(), [key for key, e in consensus.items() if e["status"] != "open"]
    assert_same(*({key: each[key] for key in ended} for each in (now, consensus)))
    assert_same(now, consensus, ("version", "quantiles"))  # `auto` widens a small crowd's band.
    assert rig.overview.models.fit("default", "numeric") == model
    wait_for(lambda: all(rig.checkpointed()))

    def assert_goes_on(last):
        rig.send(crowd(60, last))
        rig.settle()
        expected = Replayed(crowd(0, last))
        assert_same(rig.scores(), expected.scores, ignoring=LEARNED)
        assert {key: event["forecasters"] for key, event in rig.consensus().items()} == {
            key: event["forecasters"] for key, event in expected.consensus.items()
        }

    rig.overview.client.flushall()
    wait_for(lambda: worker.log.count("loaded a checkpoint") == 2)
    rig.settle()
    assert rig.overview.models.fit("default", "numeric") == model
    for name, last in (("theirs", 65), ("ours", 70)):
        run(rig, "state", "restore", tmp_path / name, "--replace")
        assert_goes_on(last)
    assert_versions_never_go_back(rig)


@pytest.mark.chaos
def test_an_idle_older_worker_stops_and_a_change_of_method_follows(make_rig, released_program):
    rig = make_rig(method="mean", shards=4)
    old = rig.start(program=released_program)
    rig.send(EVENTS)
    wait_for(lambda: shown(rig) == {("mean", 3)}, every=0.5)
    rig.start(method="median")
    assert_refuses_the_format(old)
    wait_for(lambda: shown(rig) == {("median", 1)}, every=0.5)
    assert_versions_never_go_back(rig)

"""What a worker of the released commit has left, or is still working on, opens whole."""

import subprocess

import pytest

from stream_agg.engine.format import FORMAT
from tests.faults.load import assert_versions_never_go_back
from tests.security.operating import crowd, run
from tests.services.rig import wait_for
from tests.streams import Replayed, assert_same
from tests.worker.test_settings_change import EVENTS, shown

pytestmark = pytest.mark.usefixtures("apache_kafka")
LEARNED = ("version", "time", "weight", "group")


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
    consensus, model = rig.consensus(), rig.view.models.fit("default", "numeric")

    worker = rig.start()
    rig.settle()
    assert_same(rig.consensus(), consensus)
    assert rig.view.models.fit("default", "numeric") == model
    wait_for(lambda: all(rig.checkpointed()))

    def assert_goes_on(last):
        rig.send(crowd(60, last))
        rig.settle()
        expected = Replayed(crowd(0, last))
        assert_same(rig.scores(), expected.scores, ignoring=LEARNED)
        assert {key: event["forecasters"] for key, event in rig.consensus().items()} == {
            key: event["forecasters"] for key, event in expected.consensus.items()
        }

    rig.view.client.flushall()
    wait_for(lambda: worker.log.count("loaded a checkpoint") == 2)
    rig.settle()
    assert rig.view.models.fit("default", "numeric") == model
    for name, last in (("theirs", 65), ("ours", 70)):
        run(rig, "state", "restore", tmp_path / name, "--replace")
        assert_goes_on(last)
    assert_versions_never_go_back(rig)

    refused = rig.start(program=released_program, wait=False)
    assert refused.process.wait(60) == 1
    assert f"has format version {FORMAT}" in refused.log


def test_a_change_of_method_made_with_the_upgrade_follows_the_last_released_worker(
    make_rig, released_program
):
    rig = make_rig(method="mean", shards=4)
    old = rig.start(program=released_program)
    new = rig.start(method="median")
    wait_for(lambda: [each.metric("stream_agg_shards_owned") for each in (old, new)] == [2, 2])
    banned = {"type": "forecaster", "forecaster": "8", "excluded": True}
    rig.send([*EVENTS, banned])
    rig.drain()
    assert shown(rig) == {("mean", 3), ("median", 1)}
    assert len(rig.dead_letters()) == 1

    assert old.stop() == 0
    wait_for(lambda: shown(rig) == {("median", 1)}, every=0.5)
    run(rig, "dead-letters", "resend", "--reason", "invalid")
    wait_for(lambda: shown(rig) == {("median", 0.5)}, every=0.5)
    assert_versions_never_go_back(rig)

"""A change of method reaches the open questions, however the workers are replaced."""

import pytest

from tests.faults.load import assert_one_event_per_version, assert_versions_never_go_back
from tests.security.operating import crowd
from tests.services.rig import wait_for
from tests.streams import forecast, resolution

pytestmark = pytest.mark.usefixtures("apache_kafka")

NAMES = [f"q{number}" for number in range(40)]
EVENTS = [forecast(str(x), 1, name, value=x) for name in NAMES for x in (0, 1, 8)]
"""Their mean is 3, and their median 1."""


def shown(rig):
    return {(event["method"], event["value"]) for event in rig.consensus().values()}


def test_open_questions_take_a_new_method_and_a_rebuild_changes_nothing(make_rig):
    rig = make_rig(method="mean", shards=2, checkpoint_seconds=0)
    worker = rig.start()
    rig.send(EVENTS)
    rig.drain()
    assert shown(rig) == {("mean", 3)}
    assert worker.stop() == 0

    rig.send([resolution(2, "q0", outcome=1)])
    worker = rig.start(method="median")
    rig.drain()
    assert shown(rig) == {("median", 1)}
    assert rig.consensus()["default", "q0"]["status"] == "resolved"
    assert rig.events("metrics")[-1]["method"] == "median"

    before = rig.consensus()
    rig.view.client.flushall()
    wait_for(lambda: worker.metric("stream_agg_fenced_total"))
    rig.drain()
    assert rig.consensus() == before
    assert_one_event_per_version(rig)
    assert_versions_never_go_back(rig)


@pytest.mark.chaos
def test_all_shards_follow_the_newest_worker_for_as_long_as_it_runs(make_rig):
    rig = make_rig(method="mean", shards=4)
    old = rig.start()
    rig.send(EVENTS)
    rig.drain()
    new = rig.start(method="median")
    wait_for(lambda: [each.metric("stream_agg_shards_owned") for each in (old, new)] == [2, 2])
    rig.send([forecast("8", 2, name, value=11) for name in NAMES[::2]])
    rig.drain()
    assert shown(rig) == {("median", 1)}

    assert new.stop() == 0  # The change is called off.
    wait_for(lambda: shown(rig) == {("mean", 3), ("mean", 4)}, every=1)
    assert_one_event_per_version(rig)


def test_a_change_of_a_learning_methods_settings_refits_and_one_to_a_pool_drops_the_model(
    make_rig, tmp_path
):
    rig = make_rig(method="trained_median", shards=2)
    worker = rig.start()
    rig.send(crowd(0, 40))
    wait_for(lambda: worker.metric("stream_agg_model_version"))
    rig.settle()
    first = rig.view.models.fit("default", "numeric").version
    assert worker.stop() == 0

    (tmp_path / "settings.toml").write_text("methods.trained_median.window = 12")
    worker = rig.start(config=tmp_path / "settings.toml")
    wait_for(lambda: rig.consensus()["default", "q0"]["model_version"] == first + 1, every=0.5)
    assert worker.stop() == 0

    rig.start(method="mean")
    wait_for(lambda: not rig.view.models.model("default", "numeric"))
    rig.drain()
    assert not any("weight" in event for event in rig.scores().values())
    assert_versions_never_go_back(rig)

"""Topics that someone else created, with a smaller record limit than the worker's own."""

import random

import pytest
from confluent_kafka.cimpl import NewTopic

from tests.faults.load import assert_undisturbed, events
from tests.services.rig import wait_for
from tests.streams import forecast, resolution

DEFAULT_RECORD_LIMIT = 1_048_588


def create(rig, roles, config):
    topics = [NewTopic(rig.settings.topic(role), 2, config=config) for role in roles]
    for result in rig.admin.create_topics(topics).values():
        result.result()


def test_a_model_of_30_000_forecasters_reaches_shards_of_the_default_size(apache_kafka, make_rig):
    rig, draw = make_rig(method="inverse_mse", shards=2, refit_seconds=1), random.Random(0)
    create(rig, ["shards"], {})
    crowd = [draw.randbytes(20).hex() for _ in range(30_000)]
    for number in range(12):
        panel = crowd[number % 6 :: 6]
        rig.send([forecast(name, number, number, value=draw.gauss(0, 1)) for name in panel])
        rig.send([resolution(number + 0.5, number, outcome=0)])
    rig.send([forecast(name, 20, f"open {at}", value=1) for at, name in enumerate(crowd[:8])])
    worker = rig.start()

    def newest_model():
        model = rig.view.models.fit("default", "numeric")
        return model if model and model.questions == 12 else None

    model = wait_for(newest_model, 60)
    assert len(model.model) > DEFAULT_RECORD_LIMIT
    wait_for(lambda: worker.metric("stream_agg_model_version") == model.version, 30)
    rig.drain(30)
    unresolved = [event for event in rig.consensus().values() if event["status"] == "open"]
    assert [event.get("model_version") for event in unresolved] == [model.version] * 8


def test_packets_and_batches_shrink_to_what_the_topics_take(rig):
    create(rig, ["shards", "consensus", "scores"], {"max.message.bytes": "8000"})
    rig.send(events())
    rig.start()
    assert_undisturbed(rig)


@pytest.mark.chaos
def test_an_event_that_no_record_of_the_shard_topic_can_hold_is_dead_lettered(rig):
    create(rig, ["shards"], {"max.message.bytes": "20000"})
    large = forecast("b", 2, value=9, note=random.Random(0).randbytes(25_000).hex())
    rig.send([[forecast("a", 1, value=1), large, forecast("c", 3, value=3)]])
    rig.start()
    rig.drain()
    [letter] = rig.dead_letters()
    assert letter["reason"] == "limit"
    assert "max.message.bytes" in letter["detail"]
    assert large["note"].encode() in letter["value"]
    assert rig.consensus()["default", "q"]["value"] == 2

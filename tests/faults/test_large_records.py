"""Records that are too large for a topic or for the client, and topics that others created."""

import json
import random
from pathlib import Path

import pytest

from tests.faults.load import assert_undisturbed, events
from tests.security.operating import run
from tests.services.rig import as_bytes, wait_for
from tests.streams import forecast, resolution

DEFAULT_RECORD_LIMIT = 1_048_588


def test_a_model_of_30_000_forecasters_reaches_shards_of_the_default_size(apache_kafka, make_rig):
    rig, draw = make_rig(method="inverse_mse", shards=2, refit_seconds=1), random.Random(0)
    rig.create(["shards"], {})
    crowd = [draw.randbytes(20).hex() for _ in range(30_000)]
    for number in range(12):
        panel = crowd[number % 6 :: 6]
        rig.send([forecast(name, number, number, value=draw.gauss(0, 1)) for name in panel])
        rig.send([resolution(number + 0.5, number, outcome=0)])
    rig.send([forecast(name, 20, f"open {at}", value=1) for at, name in enumerate(crowd[:8])])
    worker = rig.start()

    def newest_model():
        model = rig.overview.models.fit("default", "numeric")
        return model if model and model.questions == 12 else None

    model = wait_for(newest_model, 60)
    assert len(model.model) > DEFAULT_RECORD_LIMIT
    wait_for(lambda: worker.metric("stream_agg_model_version") == model.version, 30)
    rig.drain(30)
    unresolved = [event for event in rig.consensus().values() if event["status"] == "open"]
    assert [event.get("model_version") for event in unresolved] == [model.version] * 8


def test_packets_and_batches_shrink_to_what_the_topics_take(rig):
    rig.create(["shards", "consensus", "scores"], {"max.message.bytes": "8000"})
    rig.send(events())
    rig.start()
    assert_undisturbed(rig)


@pytest.mark.chaos
def test_an_event_that_no_record_of_the_shard_topic_can_hold_is_dead_lettered(rig):
    rig.create(["shards"], {"max.message.bytes": "20000"})
    large = forecast("b", 2, value=9, note=random.Random(0).randbytes(25_000).hex())
    rig.send([[forecast("a", 1, value=1), large, forecast("c", 3, value=3)]])
    rig.start()
    rig.drain()
    [letter] = rig.dead_letters()
    assert letter["reason"] == "limit"
    assert "max.message.bytes" in letter["detail"]
    assert large["note"].encode() in letter["value"]
    assert rig.consensus()["default", "q"]["value"] == 2


def noise(size):
    return random.Random(size).randbytes(size // 2).hex().encode()


@pytest.mark.usefixtures("apache_kafka")
@pytest.mark.parametrize("others", [pytest.param(0, marks=pytest.mark.chaos), 10])
def test_a_batch_that_unpacks_past_the_clients_limit_is_dead_lettered(make_rig, others):
    rig = make_rig(method="mean", shards=1, partitions=1)
    roomy = {"message.max.bytes": 10**9, "batch.size": 10**9, "linger.ms": 60_000}
    rig.send([forecast("before", 1, value=1)])
    batch = [*[b"{}"] * others, b" " * 120_000_000]
    rig.send(batch, producer=rig.producer(**roomy, **{"compression.type": "zstd"}))
    rig.send([forecast("after", 2, value=3)])
    worker = rig.start()
    rig.drain()
    assert rig.consensus()["default", "q"]["value"] == 2
    [letter] = rig.dead_letters()
    assert (letter["reason"], letter["offset"], letter["truncated"]) == ("limit", "1", "true")
    assert f"offsets 1 to {1 + others} " in letter["detail"]
    assert worker.metric("stream_agg_rejected_total") == 1


def peak_megabytes(worker):
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1000


def send_padding(rig, codec, count, size, as_key=False):
    """Each record is a batch of its own, and takes a thousandth of its size or less."""
    config = {"compression.type": codec, "message.max.bytes": 10**9, "batch.num.messages": 1}
    producer, padding = rig.producer(**config), b" " * size
    for _ in range(count):
        producer.produce(rig.topics["forecasts"].name, *[b"{}"] * as_key, padding, partition=0)
        assert producer.flush(60) == 0


@pytest.mark.usefixtures("apache_kafka")
@pytest.mark.parametrize(
    ("codec", "as_key"),
    [
        ("zstd", False),
        pytest.param("zstd", True, marks=pytest.mark.chaos),
        pytest.param("gzip", False, marks=pytest.mark.chaos),
    ],
)
def test_batches_that_unpack_to_much_are_not_in_memory_together(make_rig, codec, as_key):
    rig, count, megabytes = make_rig(method="mean", shards=1, partitions=1), 30, 30
    rig.send([forecast("before", 1, value=1)])
    send_padding(rig, codec, count, megabytes * 10**6, as_key)
    rig.send([forecast("after", 2, value=3)])
    worker = rig.start()
    rig.drain()
    assert peak_megabytes(worker) < count * megabytes / 2
    assert rig.consensus()["default", "q"]["value"] == 2
    assert worker.metric("stream_agg_rejected_total") == count


@pytest.mark.chaos
@pytest.mark.usefixtures("apache_kafka")
def test_workers_that_are_killed_for_their_memory_get_past_the_cause(make_rig):
    """No batch is large enough to be noticed, but a fetch holds hundreds."""
    rig = make_rig(method="mean", shards=1, partitions=1)
    send_padding(rig, "zstd", 600, 900_000)
    rig.send([forecast("after", 2, value=3)])

    def survives():
        worker = rig.start(wait=False)
        wait_for(lambda: peak_megabytes(worker) > 400 or not rig.lag("forecasts"), every=0.01)
        if peak_megabytes(worker) > 400:
            worker.kill()
        return worker.process.poll() is None

    assert [survives() for _ in range(3)] == [False, False, True]
    rig.drain()
    assert rig.consensus()["default", "q"]["value"] == 3
    assert rig.workers[-1].metric("stream_agg_rejected_total") == 600
    assert "one batch at a time" in rig.workers[-1].log


@pytest.mark.parametrize(
    "config", [{"max.message.bytes": "16000"}, {"cleanup.policy": "compact"}], ids=str
)
def test_bad_records_reach_a_dead_letter_topic_that_is_small_or_compacted(rig, config):
    rig.create(["dead-letters"], config, partitions=1)
    bad = [noise(30_000), b"small", noise(31_000), b"[1,2]"]
    rig.send([*bad, forecast("a", 1, value=1)])
    rig.start()
    rig.drain()
    assert rig.consensus()["default", "q"]["value"] == 1
    letters = {letter["value"][:100]: letter for letter in rig.dead_letters()}
    assert letters.keys() == {bad[0][:100], b"small", bad[2][:100], b"1", b"2"}
    assert len(rig.dead_letters()) == 5
    cut = {start for start, letter in letters.items() if "truncated" in letter}
    if "cleanup.policy" in config:
        assert (len({letter["key"] for letter in letters.values()}), cut) == (5, set())
        listed = run(rig, "dead-letters", "list", "--json").stdout.splitlines()
        assert {json.loads(line)["key"] for line in listed} == {None}
    else:
        assert cut == {bad[0][:100], bad[2][:100]}


@pytest.mark.chaos
def test_a_consensus_too_large_for_its_topic_is_dead_lettered_until_it_fits(rig):
    rig.create(["consensus"], {"max.message.bytes": "8000"})
    options = {random.Random(number).randbytes(100).hex(): 0.01 for number in range(100)}
    rig.send([forecast("a", 1, "wide", probabilities=options), forecast("a", 1, value=1)])
    worker = rig.start()
    rig.drain()
    assert rig.consensus().keys() == {("default", "q")}
    [letter] = rig.dead_letters()
    assert (letter["reason"], letter["topic"]) == ("limit", rig.topics["consensus"].name)
    assert worker.metric("stream_agg_rejected_total", reason="limit") == 1

    rig.configure("consensus", {"max.message.bytes": "1000000"})
    assert worker.stop() == 0
    rig.start()
    assert wait_for(lambda: rig.consensus().get(("default", "wide"))) == json.loads(letter["value"])


def test_an_array_with_a_long_key_is_not_multiplied(rig):
    events = [forecast(f"f{number}", 1, value=1) for number in range(1000)]
    producer, key = rig.producer(), noise(60_000)
    for array in ([1] * 3000, events):
        producer.produce(rig.topics["forecasts"].name, as_bytes(array), key)
    assert producer.flush(60) == 0
    rig.start()
    rig.drain()
    assert rig.consensus()["default", "q"]["forecasters"] == 1000
    letters = rig.dead_letters()
    assert sum(len(str(letter)) for letter in letters) < 2 * len(key)
    assert sum(letter["value"].count(b"1") for letter in letters) == 3000
    assert sum(map(len, rig.records("shards"))) < 10 * (len(key) + len(as_bytes(events)))

"""Input that retention, compaction and transactions have been at."""

import json
import signal

import pytest
from confluent_kafka import OFFSET_END, TopicPartition
from confluent_kafka.cimpl import NewTopic

from tests.faults.load import assert_undisturbed, events, shares
from tests.services.rig import as_bytes, wait_for
from tests.streams import forecast

COMPACTED = {"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0.01"}


def test_aborted_transactions_are_never_read(rig):
    rig.start()
    producer = rig.producer(**{"transactional.id": rig.settings.prefix})
    producer.init_transactions(60)
    for share in shares(4):
        producer.begin_transaction()
        rig.send(share, producer=producer)
        producer.commit_transaction(60)
        producer.begin_transaction()
        rig.send([forecast("ghost", 3, "q0", domain="d0", probability=1)] * 9, producer=producer)
        producer.abort_transaction(60)
    assert_undisturbed(rig)


@pytest.mark.chaos
def test_compacted_input_with_gaps(rig):
    topic = rig.settings.topic("forecasts")
    rig.admin.create_topics([NewTopic(topic, 2, config=COMPACTED)])[topic].result()
    producer = rig.producer()

    def send(numbers):
        for number in numbers:
            producer.produce(topic, events()[number], str(number))
        assert producer.flush(60) == 0

    send(range(len(events())))
    send(range(0, len(events()), 3))

    def has_gaps():
        send(range(8))  # Only a new record closes a segment, and only closed ones are compacted.
        records = rig.records("forecasts")
        first = [record.offset() for record in records if record.partition() == 0]
        return first[-1] - first[0] + 1 > len(first) + 500

    wait_for(has_gaps, every=0.5)
    rig.start()
    rig.drain()
    assert_undisturbed(rig)


def test_a_compacted_topic_whose_producer_restarted_in_a_transaction(rig, apache_kafka):
    """The cleaner keeps the batch of the abort marker, but empties it."""
    topic = rig.settings.topic("forecasts")
    config = COMPACTED | {"delete.retention.ms": "100"}
    rig.admin.create_topics([NewTopic(topic, 1, config=config)])[topic].result()
    for _ in range(2):
        producer = rig.producer(**{"transactional.id": rig.settings.prefix})
        producer.init_transactions(60)  # The second time, this aborts what the first left open.
        if not rig.ends("forecasts")[0]:
            producer.begin_transaction()
            producer.produce(topic, as_bytes(forecast("ghost", 3, "q0", domain="d0", value=1)), "g")
            assert producer.flush(60) == 0
    plain = rig.producer()

    def is_marker_emptied():
        plain.produce(topic, events()[0], "0")  # Only a new record closes a segment.
        assert plain.flush(60) == 0
        return any(is_control and not count for is_control, count in apache_kafka.batches(topic))

    wait_for(is_marker_emptied, every=0.3)
    for number, event in enumerate(events()):
        plain.produce(topic, event, str(number))
    assert plain.flush(60) == 0
    rig.start()
    assert_undisturbed(rig)


@pytest.mark.parametrize("state", ["running", pytest.param("stopped", marks=pytest.mark.chaos)])
def test_input_that_retention_removes_unread_is_logged_and_counted(apache_kafka, make_rig, state):
    rig = make_rig(method="mean", partitions=1, session_timeout_seconds=30)
    worker, topic = rig.start(), rig.topics["forecasts"].name

    def send(numbers):
        for number in numbers:  # One by one, so that a fetch in flight can take only the first.
            rig.send([forecast(f"f{number}", number, value=1)])

    send(range(10))
    rig.drain()
    worker.process.send_signal(signal.SIGSTOP) if state == "running" else worker.stop()
    send(range(10, 100))
    cut = TopicPartition(topic, 0, OFFSET_END)
    rig.admin.delete_records([cut])[cut].result(60)
    send(range(100, 110))
    if state == "running":
        worker.process.send_signal(signal.SIGCONT)
    else:
        worker = rig.start()
    rig.drain()

    lost = 110 - rig.consensus()["default", "q"]["forecasters"]
    assert lost >= 80
    assert worker.metric("stream_agg_input_lost_total") == lost
    [line] = [json.loads(line) for line in worker.log.splitlines() if "retention" in line]
    where = {"level": "error", "topic": topic, "partition": 0, "first": 100 - lost, "last": 99}
    assert line.items() >= where.items()


@pytest.mark.parametrize("redis_is", [pytest.param("kept", marks=pytest.mark.chaos), "lost"])
def test_lost_input_is_reported_after_the_group_has_expired_too(apache_kafka, make_rig, redis_is):
    """As after a week's stop. One partition never had an event, and one has lost none unread."""
    rig = make_rig(method="mean", shards=2, partitions=3)
    worker, producer, topic = rig.start(), rig.producer(), rig.topics["forecasts"].name

    def send(partition, events):
        for event in events:
            producer.produce(topic, as_bytes(event), partition=partition)
        assert producer.flush(60) == 0

    crowd = [forecast(f"f{number}", number, value=1) for number in range(40)]
    send(0, crowd[:10])
    send(2, [crowd[10], b"bad"])
    rig.drain()
    assert worker.stop() == 0
    send(0, crowd[11:31])
    send(1, crowd[31:38])
    rig.delete_records("forecasts", rig.ends("forecasts"))
    group = rig.settings.prefix
    rig.admin.delete_consumer_groups([group])[group].result()
    if redis_is == "lost":
        rig.overview.client.flushall()
    send(0, crowd[38:])
    worker = rig.start()
    rig.drain()

    assert rig.consensus()["default", "q"]["forecasters"] == 13
    lines = [json.loads(line) for line in worker.log.splitlines() if "retention" in line]
    expected = {(0, 10, 29), (1, 0, 6)}
    assert {(line["partition"], line["first"], line["last"]) for line in lines} == expected
    assert worker.metric("stream_agg_input_lost_total") == 27


@pytest.mark.chaos
def test_a_new_deployment_has_not_lost_what_retention_removed_before_it(rig):
    rig.send([forecast("gone", 1, value=9)] * 20)
    rig.delete_records("forecasts", rig.ends("forecasts"))
    rig.send([forecast("a", 1, value=1)])
    worker = rig.start()
    rig.drain()
    assert rig.consensus()["default", "q"]["value"] == 1
    assert worker.metric("stream_agg_input_lost_total") == 0

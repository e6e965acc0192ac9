"""The readers of the input topics and of the shard topic, on a real broker."""

import threading
from contextlib import closing

import pytest
from confluent_kafka import Consumer

from stream_agg.demo.services import HOST, free_port
from stream_agg.errors import StreamAggError
from stream_agg.kafka import fetcher as fetcher_module
from stream_agg.kafka import input_reader, shard_reader
from stream_agg.kafka.fetcher import Fetcher
from stream_agg.kafka.input_reader import InputReader
from stream_agg.kafka.partitions import Partition
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.shard_reader import ShardReader
from stream_agg.waiting import Wait
from tests.services.rig import an_hour_ago, wait_for


@pytest.fixture
def rig(apache_kafka, make_rig):
    return make_rig(partitions=2, shards=1)


@pytest.fixture
def fetcher(rig):
    with closing(Fetcher(rig.settings, {}, Wait())) as fetcher:
        yield fetcher


def batches_of(reader, ends):
    batches = [reader.read()]
    while batches[-1].offsets != ends:
        batches.append(reader.read())
    return [batch.records for batch in batches if batch.records]


def test_a_backlog_is_read_once_in_order_of_time_and_in_bounded_batches(rig, fetcher, monkeypatch):
    """One partition has a tenth of the other's bytes in the same time, and would run ahead."""
    monkeypatch.setattr(input_reader, "_BATCH_BYTES", 2**20)
    topic, producer, count = rig.topics["forecasts"].name, rig.producer(), 20_000
    first = an_hour_ago()
    for timestamp in range(first, first + count):
        for number, size in enumerate((600, 60)):
            producer.produce(topic, b"x" * size, partition=number, timestamp=timestamp)
    assert producer.flush(60) == 0
    starts = {Partition(topic, number): 0 for number in range(2)}
    batches = batches_of(InputReader(fetcher, starts, pytest.fail), dict.fromkeys(starts, count))

    for partition in starts:
        offsets = [at for batch in batches if partition in batch for at in batch[partition].offsets]
        assert offsets == list(range(count))
    timestamps = [
        sorted(timestamp for part in batch.values() for timestamp in part.timestamps)
        for batch in batches
    ]
    in_order_read = [timestamp for batch in timestamps for timestamp in batch]
    assert in_order_read == sorted(in_order_read)
    assert max(map(len, timestamps)) < count / 2


@pytest.mark.parametrize("codec", ["none", "zstd"])
def test_a_large_batch_is_read_whole_and_then_fetches_are_as_before(
    rig, fetcher, monkeypatch, codec
):
    monkeypatch.setattr(fetcher_module, "_SINGLY_SECONDS", 0.01)
    rig.create(["forecasts"], {"max.message.bytes": str(10**8)}, partitions=1)
    partition = Partition(rig.topics["forecasts"].name, 0)
    config = {"compression.type": codec, "message.max.bytes": 10**8, "batch.num.messages": 1}
    values = [b"first", b"x" * 10**7, *[b"small"] * 50]
    rig.send(values, producer=rig.producer(**config))
    fetcher.start({partition: 0})
    takes = []
    while sum(map(len, takes)) < len(values):
        takes.append(wait_for(lambda: fetcher.take(0.1), 10, every=0)[partition])
    assert [record.value() for take in takes for record in take] == values
    assert len(takes) < 10


def test_full_buffers_wait_for_no_partition(rig, fetcher, monkeypatch):
    """Otherwise each partition would have a batch in memory, however large those are."""
    monkeypatch.setattr(input_reader, "_FULL_BYTES", 1000)
    monkeypatch.setattr(fetcher, "is_coming", lambda partition: True)
    topic, producer = rig.topics["forecasts"].name, rig.producer()
    producer.produce(topic, b"{}", key=b"x" * 1000, partition=0)
    assert producer.flush(60) == 0
    reader = InputReader(fetcher, {Partition(topic, 0): 0, Partition(topic, 1): 0}, pytest.fail)
    assert wait_for(lambda: reader.read().records, 10, every=0).keys() == {(topic, 0)}


def test_a_position_past_the_end_goes_back_to_the_start(rig, fetcher, caplog):
    partition, producer = Partition(rig.topics["forecasts"].name, 0), rig.producer()
    producer.produce(partition.topic, b"first", partition=0)
    assert producer.flush(60) == 0
    [batch] = batches_of(InputReader(fetcher, {partition: 7}, pytest.fail), {partition: 1})
    assert batch[partition].values == [b"first"]
    assert "replaced or truncated" in caplog.text


def test_a_client_that_gets_none_of_the_records_is_replaced(rig, monkeypatch):
    partition, producer = Partition(rig.topics["forecasts"].name, 0), rig.producer()
    producer.produce(partition.topic, b"first", partition=0)
    assert producer.flush(60) == 0
    monkeypatch.setattr(fetcher_module, "_TIMEOUTS_UNTIL_STUCK", 0.4)
    starving, nowhere = Wait(), {"bootstrap.servers": f"{HOST}:{free_port()}"}
    with monkeypatch.context() as lost:
        lost.setattr(fetcher_module, "Consumer", lambda config: Consumer(config | nowhere))
        fetcher = Fetcher(rig.settings, {partition: 1}, starving)
    with closing(fetcher):
        fetcher.start({partition: 0})
        wait_for(lambda: not fetcher.take(0.1) and starving.seconds, 30, every=0)
        [record] = wait_for(lambda: fetcher.take(0.1), 30, every=0)[partition]
        assert (record.value(), starving.seconds) == (b"first", 0)


def test_a_hole_in_a_shards_log_is_refused(rig, fetcher):
    topic, producer = rig.topics["shards"].name, rig.producer(**{"transactional.id": "stranger"})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(topic, b"aborted")
    assert producer.flush(60) == 0
    producer.abort_transaction(60)
    reader = ShardReader(fetcher, topic, lambda seconds: {})
    with pytest.raises(StreamAggError, match="lacks records between offsets 0 and 2 of shard 0"):
        wait_for(lambda: reader.read({0: 0}), 30, every=0)


def test_a_batch_holds_all_that_its_own_worker_has_written(rig, fetcher, monkeypatch):
    monkeypatch.setattr(shard_reader, "_FETCH_SECONDS", 60)
    topic = rig.topics["shards"].name
    publisher = Publisher(rig.settings, followed=topic)

    def write(value):
        publisher.send(topic, None, value, partition=0)
        publisher.send(rig.topics["metrics"].name, b"key", value)
        publisher.flush()

    def await_writer(seconds):
        """The second record is on its way for longer than any wait for another worker's."""
        threading.Timer(0.2, write, [b"second"]).start()
        return {0: publisher.ends[0] + 1, 5: 9}

    write(b"first")
    reader = ShardReader(fetcher, topic, await_writer)
    assert wait_for(lambda: reader.read({0: 0}), every=0) == {0: [(0, b"first"), (1, b"second")]}
    wait_for(lambda: publisher.ends == {0: 2})

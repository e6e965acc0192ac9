"""Looking into a topic from a command, without joining the workers' group."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from stream_agg.errors import StreamAggError
from stream_agg.kafka.clients import QUIET, consumer_config
from stream_agg.kafka.topics import Topic
from stream_agg.settings import Settings


def extents(settings: Settings, topic: Topic) -> list[tuple[int, int]]:
    """For each partition, the offset of its first record and the one after its last."""
    with _consumer(settings, topic) as consumer:
        return [
            consumer.get_watermark_offsets(
                TopicPartition(topic.name, number), timeout=settings.connect_timeout_seconds
            )
            for number in range(topic.partitions)
        ]


def records(settings: Settings, topic: Topic) -> Iterator[Message]:
    """What the topic holds now. Records that come while it is read are left out."""
    bounds = extents(settings, topic)
    with _consumer(settings, topic) as consumer:
        for number, (start, end) in enumerate(bounds):
            if start < end:
                consumer.assign([TopicPartition(topic.name, number, start)])
                yield from _until(consumer, end, 3 * settings.connect_timeout_seconds)


def _until(consumer: Consumer, end: int, patience: float) -> Iterator[Message]:
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        if (record := consumer.poll(0.5)) is None:
            continue
        if (error := record.error()) and error.code() != KafkaError._PARTITION_EOF:
            raise KafkaException(error)
        if error or (record.offset() or 0) >= end:
            return
        yield record
        deadline = time.monotonic() + patience
    raise KafkaException(KafkaError(KafkaError._TIMED_OUT))


@contextmanager
def _consumer(settings: Settings, topic: Topic) -> Iterator[Consumer]:
    config = {
        "enable.partition.eof": True,
        "auto.offset.reset": "earliest",
        "fetch.wait.max.ms": 50,
        "logger": QUIET,
    }
    consumer = Consumer(consumer_config(settings) | config)
    try:
        yield consumer
    except KafkaException as error:
        raise StreamAggError(f"cannot read the topic {topic.name}: {error.args[0].str()}") from None
    finally:
        consumer.close()

"""Partitions, and asking the brokers where they start and end."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, Consumer, KafkaException, TopicPartition


class Partition(NamedTuple):
    topic: str
    number: int


Offsets = dict[Partition, int]


def start_offsets(consumer: Consumer, partitions: Collection[Partition], timeout: float) -> Offsets:
    """The offset of the first record that each partition still holds."""
    return _ask(consumer, partitions, OFFSET_BEGINNING, timeout)


def end_offsets(consumer: Consumer, partitions: Collection[Partition], timeout: float) -> Offsets:
    """The offset after each partition's last record, or that of its first open transaction."""
    return _ask(consumer, partitions, OFFSET_END, timeout)


def offset_at(consumer: Consumer, partition: Partition, time: float, timeout: float) -> int | None:
    """The offset of the first record whose timestamp is that time or later, if there is one."""
    offset = _ask(consumer, [partition], int(1000 * time), timeout)[partition]
    return offset if offset >= 0 else None


def starts_and_ends(
    consumer: Consumer, partitions: Collection[Partition], timeout: float
) -> dict[Partition, tuple[int, int]]:
    """Both of the above, for each partition."""
    starts = start_offsets(consumer, partitions, timeout)
    ends = end_offsets(consumer, partitions, timeout)
    return {each: (starts[each], ends[each]) for each in partitions}


def ask_for_leaders(consumer: Consumer, topics: Iterable[str]) -> None:
    """Have the client find out who leads the topics' partitions. This does not wait for it."""
    for topic in topics:
        with suppress(KafkaException):  # The client takes in the answer when it comes.
            consumer.list_topics(topic, timeout=0)


def to_librdkafka(offsets: Offsets) -> list[TopicPartition]:
    return [TopicPartition(*partition, offset) for partition, offset in offsets.items()]


def from_librdkafka(answers: Iterable[TopicPartition]) -> Offsets:
    """The offsets in a broker's answer. An error for any one partition is raised."""
    offsets = {}
    for answer in answers:
        if answer.error:
            raise KafkaException(answer.error)
        offsets[Partition(answer.topic, answer.partition)] = answer.offset
    return offsets


def _ask(
    consumer: Consumer, partitions: Collection[Partition], bound: int, timeout: float
) -> Offsets:
    """Kafka's protocol asks for a bound as for a timestamp, in one request to each broker.

    librdkafka follows a change of leader only for the partitions that it fetches. For others it
    would go on asking a broker that is dead, or that no longer leads them.
    """
    if not partitions:
        return {}
    wanted = to_librdkafka(dict.fromkeys(partitions, bound))
    try:
        return from_librdkafka(consumer.offsets_for_times(wanted, timeout=timeout))
    except KafkaException:
        ask_for_leaders(consumer, {each.topic for each in partitions})
        raise

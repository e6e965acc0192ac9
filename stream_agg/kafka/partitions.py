"""Asking where partitions start and end, and reading one without joining the workers' group."""

import threading
from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from stream_agg.engine.cursor import may_be_same_topic
from stream_agg.errors import StreamAggError
from stream_agg.kafka.clients import (
    QUIET,
    consumer_config,
    create,
    is_retriable,
    raise_unless_retriable,
    request_timeout,
)
from stream_agg.kafka.topics import Topic
from stream_agg.settings import Settings
from stream_agg.waiting import attempts


class Partition(NamedTuple):
    topic: str
    number: int


Offsets = dict[Partition, int]

SINGLY = {"max.partition.fetch.bytes": 1, "queued.min.messages": 1, "fetch.queue.backoff.ms": 1}
"""Makes a consumer fetch one batch at a time. A broker exceeds the limit for one batch only."""


def start_offsets(consumer: Consumer, partitions: Collection[Partition], timeout: float) -> Offsets:
    """The offset of the first record that each partition still holds."""
    return _ask(consumer, partitions, OFFSET_BEGINNING, timeout)


def end_offsets(consumer: Consumer, partitions: Collection[Partition], timeout: float) -> Offsets:
    """The offset after each partition's last record, or that of its first open transaction."""
    return _ask(consumer, partitions, OFFSET_END, timeout)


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


def close_in_background(consumer: Consumer) -> None:
    """Closing can wait long for a broker that is away."""
    threading.Thread(target=consumer.close, daemon=True).start()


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


class PartitionReader:
    """Reads one partition, up to the end that it had when this object was made."""

    def __init__(self, consumer: Consumer, partition: Partition, settings: Settings) -> None:
        timeout = settings.connect_timeout_seconds
        self._consumer, self._partition, self._timeout = consumer, partition, 3 * timeout
        self.start, self.end = _bounds(consumer, [partition], timeout, settings)[partition]

    def offset_at(self, time: float) -> int:
        """Of the first record whose timestamp is that time or later, or else the end."""
        [offset] = _ask(self._consumer, [self._partition], int(1000 * time), self._timeout).values()
        return offset if offset >= 0 else self.end

    def records(self, first: int) -> Iterator[Message]:
        if first >= self.end:
            return
        self._consumer.assign([TopicPartition(*self._partition, first)])
        while True:
            record = self._next()
            if (error := record.error()) and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            if error or (offset := record.offset() or 0) >= self.end:
                return
            yield record
            if offset + 1 == self.end:
                return

    def end_of_undecodable(self, first: int) -> int:
        """The offset after a batch that the client cannot decompress, and which holds `first`.

        The client says only where such a batch starts, but does so for any offset within it.
        """

        def is_past(offset: int) -> bool:
            self._consumer.assign([TopicPartition(*self._partition, offset)])
            error = (record := self._next()).error()
            if error and error.code() == KafkaError._BAD_COMPRESSION:
                return (record.offset() or 0) > first
            if error and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            return True

        low, high = first + 1, first + 1
        while high < self.end and not is_past(high):
            low, high = high + 1, 2 * high - first
        return low + bisect_left(range(low, min(high, self.end)), True, key=is_past)

    def _next(self) -> Message:
        for _ in attempts(self._timeout, every=0):
            if (record := self._consumer.poll(0.5)) is not None:
                return record
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT))


@contextmanager
def partition_reader(
    settings: Settings,
    topic: Topic,
    number: int,
    failure: type[StreamAggError] = StreamAggError,
    *,
    singly: bool = False,
) -> Iterator[PartitionReader]:
    """Any trouble with Kafka inside the block is raised as `failure`."""
    with _consumer(settings, singly=singly) as consumer, _reading(topic, failure):
        yield PartitionReader(consumer, Partition(topic.name, number), settings)


def extents(settings: Settings, topic: Topic) -> list[tuple[int, int]]:
    """For each partition, the offset of its first record and the one after its last."""
    partitions = [Partition(topic.name, number) for number in range(topic.partitions)]
    with _consumer(settings) as consumer, _reading(topic, StreamAggError):
        bounds = _bounds(consumer, partitions, settings.connect_timeout_seconds, settings)
    return list(bounds.values())


def ends_of(settings: Settings, topic: Topic) -> list[int]:
    return [end for _, end in extents(settings, topic)]


def records(settings: Settings, topic: Topic, since: float = 0) -> Iterator[Message]:
    """What the topic holds now, from a time on. Records that come while it is read are left out."""
    for number, (start, end) in enumerate(extents(settings, topic)):
        if start < end:
            with partition_reader(settings, topic, number) as reader:
                reader.end = end
                yield from reader.records(reader.offset_at(since) if since else start)


def shard_bounds(settings: Settings, shards: Collection[int]) -> dict[int, tuple[int, int]]:
    """Where each of the shards' logs starts and ends, or nothing if Kafka does not say now."""
    partitions = [Partition(settings.topic("shards"), number) for number in shards]
    with _consumer(settings) as consumer:
        try:
            bounds = _bounds(consumer, partitions, request_timeout(settings), settings)
        except KafkaException as error:
            raise_unless_retriable(error.args[0], "ask Kafka for offsets", settings)
            return {}
    return {partition.number: ends for partition, ends in bounds.items()}


def committed_offset(settings: Settings, topic: Topic, number: int) -> int:
    """Where the workers' group goes on in a partition, or 0 if it has no offset in this topic."""
    with _consumer(settings) as consumer, _reading(topic, StreamAggError):
        wanted = [TopicPartition(topic.name, number)]
        [answer] = consumer.committed(wanted, settings.connect_timeout_seconds)
        [offset] = from_librdkafka([answer]).values()
    return max(offset, 0) if may_be_same_topic(answer.metadata or "", topic.id) else 0


def first_value(settings: Settings, topic: Topic, number: int) -> bytes | None:
    """Of the first record that a partition holds, if any."""
    with partition_reader(settings, topic, number) as reader:
        return next((record.value() for record in reader.records(reader.start)), None)


def has_records(settings: Settings, role: str) -> bool:
    """Whether anything was ever written to a topic. If Kafka does not say, it may have been."""
    name, timeout = settings.topic(role), request_timeout(settings)
    with _consumer(settings) as consumer:
        try:
            numbers = consumer.list_topics(name, timeout).topics[name].partitions
            partitions = [Partition(name, number) for number in numbers]
            return any(end for _, end in _bounds(consumer, partitions, timeout, settings).values())
        except KafkaException:
            return True


def _bounds(
    consumer: Consumer, partitions: Collection[Partition], timeout: float, settings: Settings
) -> dict[Partition, tuple[int, int]]:
    """A partition that was just created, or has just moved, has no leader for a moment."""
    for _ in attempts(timeout, every=0.1):
        try:
            return starts_and_ends(consumer, partitions, timeout)
        except KafkaException as error:
            if not is_retriable(cause := error.args[0], settings):
                break
    raise KafkaException(cause)


@contextmanager
def _reading(topic: Topic, failure: type[StreamAggError]) -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise failure(f"cannot read the topic {topic.name}: {error.args[0].str()}") from None


@contextmanager
def _consumer(settings: Settings, *, singly: bool = False) -> Iterator[Consumer]:
    config = {
        "enable.partition.eof": True,
        "auto.offset.reset": "earliest",
        "check.crcs": True,
        "fetch.wait.max.ms": 50,
        "fetch.queue.backoff.ms": 10,
        "queued.max.messages.kbytes": 8 * 2**10,
        "logger": QUIET,
    }
    consumer = create(Consumer, consumer_config(settings, config) | (SINGLY if singly else {}))
    try:
        yield consumer
    finally:
        close_in_background(consumer)

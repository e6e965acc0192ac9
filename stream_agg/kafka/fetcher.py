"""Fetching given partitions from given offsets, without being a member of the group.

librdkafka unpacks all batches of a fetch before it hands any record over. A batch can unpack to
250 times its size with lz4, 1,000 times with gzip and 30,000 times with zstd. So memory is bounded
by keeping fetches small, and by giving the client little room for each batch, which it heeds for
zstd. A batch that needs more room is fetched again *singly*: with no other batch in its fetch.
"""

import logging
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from typing import cast

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from stream_agg.errors import StreamAggError
from stream_agg.kafka.clients import (
    QUIET,
    consumer_config,
    create,
    raise_unless_retriable,
    request_timeout,
)
from stream_agg.kafka.partitions import (
    SINGLY,
    Offsets,
    Partition,
    ask_for_leaders,
    close_in_background,
    partition_reader,
    starts_and_ends,
    to_librdkafka,
)
from stream_agg.kafka.topics import Topic
from stream_agg.settings import Settings
from stream_agg.waiting import Wait

log = logging.getLogger(__name__)

Records = dict[Partition, list[Message]]

_FETCH_BYTES = 2**20
_BATCH_ROOM = 4 * 2**20
"""Enough for a producer's usual batch of up to 1 MB: the client triples its buffer as it goes."""
_SINGLY_SECONDS = 5.0
"""Large batches seldom come alone, and each change of the way of fetching takes a new client."""
_NEXT_BATCH_SECONDS = 0.05
_RECORDS_AT_ONCE = 4000
_STARVED_SECONDS = 1.0
_TIMEOUTS_UNTIL_STUCK = 3

_CONFIG = {
    # Left to itself, the client would jump over records that are gone, and say nothing.
    "auto.offset.reset": "error",
    # Reaching the end moves a position past transaction markers and aborted records.
    "enable.partition.eof": True,
    "check.crcs": True,
    # A newly started partition waits for the fetch in flight, so that must be short.
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,
    "message.max.bytes": 1000,  # A consumer's only use for it is as the least fetch.max.bytes.
    "max.partition.fetch.bytes": 2**19,
    "queued.max.messages.kbytes": 8 * 2**10,
    "queued.min.messages": 60_000,
    "logger": QUIET,
}


@dataclass
class _Progress:
    position: int
    """The offset to fetch next."""
    is_at_end: bool = False
    silence: float = 0.0
    """The seconds spent waiting for records that the partition is known to have."""


class Fetcher:
    """A consumer for one thread. librdkafka fetches ahead in its own threads.

    `ends` holds the partitions' end offsets as another client sees them, and `starving` runs while
    records that are known to exist do not arrive. A fetch takes up to `fetch_bytes` from a broker,
    or else one batch.
    """

    def __init__(
        self,
        settings: Settings,
        ends: Mapping[Partition, int],
        starving: Wait,
        fetch_bytes: int = _FETCH_BYTES,
    ) -> None:
        self._settings, self._ends, self._starving = settings, ends, starving
        self._fetch_bytes = fetch_bytes
        self._singly_until: float | None = None
        self._connect()
        self._progress: dict[Partition, _Progress] = {}
        self.out_of_range: set[Partition] = set()
        """Partitions whose position the broker does not hold. Nothing comes until started anew."""
        self.undecodable: set[Partition] = set()
        """Likewise those that have come to a batch which the client cannot decompress."""

    @property
    def positions(self) -> Offsets:
        """The offset to fetch next, for each partition that is started."""
        return {partition: each.position for partition, each in self._progress.items()}

    def start(self, offsets: Offsets) -> None:
        """Fetch the partitions from these offsets on, wherever they stood before."""
        self.stop(offsets)
        if offsets:
            self._consumer.incremental_assign(to_librdkafka(offsets))
            self._progress |= {partition: _Progress(at) for partition, at in offsets.items()}
            self._ask_about_new({partition.topic for partition in offsets})

    def stop(self, partitions: Collection[Partition]) -> None:
        """Stop fetching the partitions, and drop what was fetched ahead for them."""
        if started := [each for each in partitions if self._progress.pop(each, None)]:
            self._consumer.incremental_unassign([TopicPartition(*each) for each in started])
            self.out_of_range.difference_update(started)
            self.undecodable.difference_update(started)

    def take(self, wait: float) -> Records:
        """Some of the records that have arrived, after waiting up to so long for the first."""
        began = time.monotonic()
        if self._singly_until and any(map(self.is_coming, self._progress)):
            wait = max(wait, _NEXT_BATCH_SECONDS)  # Nothing is fetched ahead.
        records = self._sort(self._consumer.consume(_RECORDS_AT_ONCE, 0))
        while not records and (left := began + wait - time.monotonic()) > 0:
            if (first := self._consumer.poll(left)) is None:
                break
            records = self._sort([first, *self._consumer.consume(_RECORDS_AT_ONCE, 0)])
        self._note_silence(records, time.monotonic() - began)
        if not self._singly_until:
            if self.undecodable or self._is_response_too_large:
                self.fetch_singly(_SINGLY_SECONDS)
        elif records and time.monotonic() > self._singly_until:
            self._singly_until = None
            self._reconnect()
        return records

    def fetch_singly(self, seconds: float) -> None:
        """For so long, fetch one batch at a time. That takes least memory, but is slow."""
        self._singly_until = time.monotonic() + seconds
        self._reconnect()

    def is_coming(self, partition: Partition) -> bool:
        """Whether more records of a partition exist, and can be expected within a moment."""
        return self._is_behind(partition) and self._progress[partition].silence < _STARVED_SECONDS

    def bounds(self, partitions: Collection[Partition]) -> dict[Partition, tuple[int, int]]:
        """Where each partition starts and ends now, or nothing if Kafka does not say."""
        timeout = request_timeout(self._settings)
        try:
            return starts_and_ends(self._consumer, partitions, timeout)
        except KafkaException as error:
            raise_unless_retriable(error.args[0], "ask Kafka for offsets", self._settings)
            return {}

    def end_of_undecodable(self, partition: Partition) -> int | None:
        """The offset after the batch that a partition has come to, or None if Kafka is away."""
        topic, first = Topic(partition.topic, 0, ""), self._progress[partition].position
        with (
            suppress(StreamAggError),
            partition_reader(self._settings, topic, partition.number, singly=True) as reader,
        ):
            return reader.end_of_undecodable(first)
        return None

    def close(self) -> None:
        self._starving.end()
        close_in_background(self._consumer)

    def _ask_about_new(self, topics: set[str]) -> None:
        """Left to itself, the client asks about a topic that is new to it up to a second later."""
        ask_for_leaders(self._consumer, topics - self._asked_about)
        self._asked_about |= topics

    def _sort(self, messages: list[Message]) -> Records:
        """The records by partition. The notices and errors among the messages are dealt with."""
        records: Records = {}
        for (topic, number, is_record), group in groupby(messages, _source):
            partition = Partition(cast(str, topic), cast(int, number))
            if partition in self.undecodable:
                continue
            if not is_record:
                for message in group:
                    self._note(cast(KafkaError, message.error()), partition, message)
            elif progress := self._progress.get(partition):
                found = records.setdefault(partition, [])
                found += group
                progress.position, progress.is_at_end = offset_of(found[-1]) + 1, False
        return records

    def _note(self, error: KafkaError, partition: Partition, message: Message) -> None:
        progress = self._progress.get(partition)
        if error.code() == KafkaError._PARTITION_EOF:
            if progress:
                progress.position = max(progress.position, offset_of(message))
                progress.is_at_end = True
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            if progress:
                self.out_of_range.add(partition)
        elif error.code() == KafkaError._BAD_COMPRESSION:
            if progress:
                progress.position = max(progress.position, offset_of(message))
                self.undecodable.add(partition)
        else:
            where = f"{partition.topic}, partition {partition.number}" if progress else "Kafka"
            raise_unless_retriable(error, f"read from {where}", self._settings)

    def _is_behind(self, partition: Partition) -> bool:
        progress = self._progress[partition]
        if progress.position < self._ends.get(partition, 0):
            return True
        if progress.is_at_end:
            return False
        # The end as of the last fetch, which is negative before the first.
        _, end = self._consumer.get_watermark_offsets(TopicPartition(*partition), cached=True)
        return not 0 <= end <= progress.position

    def _note_silence(self, heard: Collection[Partition], seconds: float) -> None:
        for partition, progress in self._progress.items():
            is_silent = partition not in heard and self._is_behind(partition)
            progress.silence = progress.silence + seconds if is_silent else 0.0
        longest = max((progress.silence for progress in self._progress.values()), default=0.0)
        if longest < _STARVED_SECONDS:
            self._starving.end()
            return
        self._starving.begin()
        timeout = _TIMEOUTS_UNTIL_STUCK * request_timeout(self._settings)
        if longest > timeout and time.monotonic() - self._connected_at > timeout:
            # librdkafka can lose a partition's leader for good when a broker restarts.
            log.warning("records have not arrived for %.0f s; connecting afresh", longest)
            self._reconnect()

    def _reconnect(self) -> None:
        close_in_background(self._consumer)
        self._connect()
        self.undecodable.clear()
        if positions := self.positions:
            self._consumer.incremental_assign(to_librdkafka(positions))
            self._ask_about_new({partition.topic for partition in positions})

    def _connect(self) -> None:
        own = {"fetch.max.bytes": self._fetch_bytes, "error_cb": self._on_error}
        config = consumer_config(self._settings, _CONFIG | own)
        room = {"receive.message.max.bytes": int(config["fetch.max.bytes"]) + _BATCH_ROOM}
        self._consumer = create(Consumer, config | (SINGLY if self._singly_until else room))
        self._connected_at, self._is_response_too_large = time.monotonic(), False
        self._asked_about: set[str] = set()

    def _on_error(self, error: KafkaError) -> None:
        """A batch that exceeds its room even as it is sent breaks the connection."""
        self._is_response_too_large |= error.code() == KafkaError._BAD_MSG


def offset_of(message: Message) -> int:
    return cast(int, message.offset())


def _source(message: Message) -> tuple[str | None, int | None, bool]:
    return message.topic(), message.partition(), message.error() is None

"""Intake: from input records to packets in the shard topic.

Producers key their records in different ways or not at all, and two input topics have no common
order. After intake, every question has one owner and one ordered log.
"""

import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

from confluent_kafka import Message

from stream_agg.engine.log import Packet
from stream_agg.events.reader import Reader
from stream_agg.events.rejection import Rejection
from stream_agg.events.valid import Exclusion
from stream_agg.kafka.fetching import Records
from stream_agg.kafka.packing import Packer
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.shard_writer import ShardWriter
from stream_agg.kafka.topics import Topic
from stream_agg.settings import Settings
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.priority import Priority

_RECORDS_AT_ONCE = 128
"""Events are packed while they are still in the processor's cache."""


class Intake:
    def __init__(
        self,
        settings: Settings,
        topics: Mapping[str, Topic],
        metrics: Metrics,
        priority: Priority,
        upgraded: threading.Event,
    ) -> None:
        self._upgraded = upgraded
        self._shards = topics["shards"].partitions
        self._topic_ids = {topic.name: topic.id for topic in topics.values()}
        self._metrics, self._priority = metrics, priority
        self.publisher = Publisher(settings)
        self._writer = ShardWriter(self.publisher, topics["shards"].name)
        self._written = threading.Event()
        self._written.set()

    def process(self, batch: Records) -> None:
        """Return once every record's events are in the shard topic or the dead-letter topic."""
        self._written = threading.Event()
        rejections = self._writer.until_accepted(lambda: self._forward(batch))
        self._written.set()
        self.publisher.dead_letter(rejections)
        self.publisher.flush()
        self._metrics.records.inc(sum(map(len, batch.values())))
        self._metrics.count_rejections(rejections)

    def await_batch(self, seconds: float) -> None:
        """From another thread, wait until the batch in hand, if any, is in the shard topic."""
        self._written.wait(seconds)

    def _forward(self, batch: Records) -> list[Rejection]:
        """One partition's events travel to Kafka while those of the next are packed."""
        now = time.time()
        rejections: list[Rejection] = []
        for (topic, partition), records in batch.items():
            reader = Reader(topic, partition, now)
            blank = Packet(topic, self._topic_ids[topic], partition, now, [], {})
            packer = self._pack(records, reader, Packer(blank, self._shards))
            rejections += reader.rejections + self._send_exclusions(reader.exclusions)
            rejections += self._writer.send_events(packer)
        return rejections

    def _send_exclusions(self, exclusions: Sequence[Exclusion]) -> list[Rejection]:
        if not self._upgraded.is_set():
            detail = "forecaster events need all workers to be upgraded; resend it then"
            return [Rejection("invalid", detail, each.origin) for each in exclusions if each.origin]
        for exclusion in exclusions:
            self._writer.send_exclusion(exclusion, self._shards)
        return []

    def _pack(self, records: Sequence[Message], reader: Reader, packer: Packer) -> Packer:
        record: Any  # Its offset is declared optional, though every fetched record has one.
        for start in range(0, len(records), _RECORDS_AT_ONCE):
            self._priority.give_way()
            for record in records[start : start + _RECORDS_AT_ONCE]:
                reader.read(record.value(), record.key(), record.offset(), record.timestamp()[1])
            packer.add(reader.events)
            reader.events.clear()
        return packer

"""Intake: from input records to packets in the shard topic.

Producers key their records in different ways or not at all, and two input topics have no common
order. After intake, every question has one owner and one ordered log.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest

from aiokafka import TopicPartition

from stream_agg.engine.log import Packet
from stream_agg.events.reader import Reader
from stream_agg.kafka.packing import Packer
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.topics import Topic
from stream_agg.settings import Settings
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.priority import Priority
from stream_agg.worker.records import Record

_RECORDS_AT_ONCE = 128
"""Events are packed while they are still in the processor's cache."""


class Intake:
    def __init__(
        self, settings: Settings, topics: Mapping[str, Topic], metrics: Metrics, priority: Priority
    ) -> None:
        self._shard_topic = topics["shards"]
        self._topic_ids = {topic.name: topic.id for topic in topics.values()}
        self._metrics, self._priority = metrics, priority
        self.publisher = Publisher(settings)

    def process(self, batch: Mapping[TopicPartition, Sequence[Record]]) -> None:
        """Return once every record's events are in the shard topic or the dead-letter topic."""
        now = time.time()
        for (topic, partition), records in batch.items():
            reader = Reader(topic, partition, now)
            blank = Packet(topic, self._topic_ids[topic], partition, now, [], {})
            packer = Packer(blank, self._shard_topic.partitions)
            for start in range(0, len(records), _RECORDS_AT_ONCE):
                self._priority.give_way()
                for record in records[start : start + _RECORDS_AT_ONCE]:
                    reader.read(record.value, record.key, record.offset, record.timestamp)
                packer.add(reader.events)
                reader.events.clear()
            self._forward(packer.records())
            self.publisher.dead_letter(reader.rejections)
            self._metrics.records.inc(len(records))
            self._metrics.count_rejections(reader.rejections)
        self.publisher.flush()

    def _forward(self, by_shard: Sequence[Iterator[bytes]]) -> None:
        for wave, records in enumerate(zip_longest(*by_shard)):
            if wave:
                # A shard drops what lies behind the last position it applied, so the next part of
                # a packet must not arrive if this one is refused.
                self.publisher.flush()
            for shard, record in enumerate(records):
                if record:
                    self.publisher.send(self._shard_topic.name, None, record, partition=shard)

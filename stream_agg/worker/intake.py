"""Intake: from input records to packets in the shard topic.

Producers key their records in different ways or not at all, and two input topics have no common
order. After intake, every question has one owner and one ordered log.
"""

import logging
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any

from stream_agg.engine.log import Packet
from stream_agg.events.columns import Columns
from stream_agg.events.reader import Reader
from stream_agg.events.records import InputRecords
from stream_agg.events.rejection import Rejection
from stream_agg.events.valid import Event, Exclusion
from stream_agg.kafka.clocks import OwedClocks
from stream_agg.kafka.input_reader import Batch
from stream_agg.kafka.inputs import Inputs
from stream_agg.kafka.offsets import Partition
from stream_agg.kafka.packing import Packer, packers
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.shard_writer import ShardWriter
from stream_agg.kafka.topics import Topic
from stream_agg.settings import Settings
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.turns import Turns

log = logging.getLogger(__name__)

_Read = Columns | list[Event] | Exclusion

_QUIET_SECONDS = 600
"""The least time between two warnings about the clocks of one partition's producers."""
_RECORDS_AT_ONCE, _BYTES_AT_ONCE = 512, 2**19
"""Events are packed while they are still in the processor's cache."""


class Intake:
    def __init__(
        self,
        settings: Settings,
        topics: Mapping[str, Topic],
        metrics: Metrics,
        turns: Turns,
        upgraded: threading.Event,
    ) -> None:
        self._upgraded, self._max_future_seconds = upgraded, settings.max_future_seconds
        self._quiet_until: dict[Partition, float] = {}
        self._shards = topics["shards"].partitions
        self._topic_ids = {topic.name: topic.id for topic in topics.values()}
        self._metrics, self.turns = metrics, turns
        self.inputs = Inputs(settings)
        self.publisher = Publisher(settings, followed=topics["shards"].name)
        self._writer = ShardWriter(self.publisher, topics["shards"].name)
        self.clocks = OwedClocks(self._writer, self._shards)

    def process(self, batch: Batch) -> None:
        """Return once every record's events are in the shard topic or the dead-letter topic."""
        self.turns.begin_writing()
        readers = self._writer.until_accepted(lambda: self._forward(batch))
        self.clocks.note_delivery()
        self.turns.end_writing(self.publisher.ends)
        rejections = [rejection for reader in readers for rejection in reader.rejections]
        self.publisher.dead_letter(rejections)
        self.publisher.flush()
        self._metrics.records.inc(sum(map(len, batch.values())))
        self._metrics.count_rejections(rejections)
        for reader in readers:
            if reader.ahead:
                self._tell_of_wrong_clock(reader)

    def add_topic(self, name: str, topic_id: str) -> None:
        """From another thread, before any of its records comes."""
        self._topic_ids[name] = topic_id

    def _forward(self, batch: Batch) -> list[Reader]:
        """One partition's events travel to Kafka while those of the next are packed."""
        now, readers, is_upgraded = time.time(), [], self._upgraded.is_set()
        for (topic, partition), records in batch.items():
            reader = Reader(
                topic, partition, now, self._max_future_seconds, is_upgraded=is_upgraded
            )
            self._send(self._read(records, reader), reader)
            readers.append(reader)
        self.clocks.send_if_due()
        return readers

    def _read(self, records: InputRecords, reader: Reader) -> Iterator[_Read]:
        """Events come out of order only where no exclusion lies between them."""
        size = sum(map(len, filter(None, records.values)))
        step = min(_RECORDS_AT_ONCE, 1 + len(records) * _BYTES_AT_ONCE // (size + 1))
        for start in range(0, len(records), step):
            self.turns.give_way()
            if columns := self.inputs.read_many(records[start : start + step], reader):
                yield columns
            for kind, alike in groupby(reader.events, type):
                events: list[Any] = list(alike)
                yield from events if kind is Exclusion else [events]
            reader.events.clear()

    def _send(self, read: Iterable[_Read], reader: Reader) -> None:
        """Send one partition's events in their order, and add to the reader's rejections."""
        topic = reader.topic
        blank = Packet(topic, self._topic_ids[topic], reader.partition, reader.now, [], {})
        for index, part in enumerate(self._parts(read, blank)):
            if index:
                self.publisher.flush()  # Nothing may overtake a record that the broker refuses.
            if isinstance(part, Packer):
                reader.rejections += self._writer.send_events(part, self.clocks.defer(part))
            else:
                for exclusion in part:
                    reader.rejections += self._send_exclusion(exclusion)

    def _parts(
        self, read: Iterable[_Read], blank: Packet
    ) -> Iterator[Packer | Iterable[Exclusion]]:
        stretches: Iterable[tuple[bool, Iterable[Any]]]
        stretches = groupby(read, lambda each: isinstance(each, Exclusion))
        for are_exclusions, stretch in stretches:
            if are_exclusions:
                yield stretch
            else:
                yield from packers(blank, self._shards, stretch, self._writer.limit)

    def _send_exclusion(self, exclusion: Exclusion) -> list[Rejection]:
        if self.clocks:  # It must not reach a question that an earlier event has closed.
            self.publisher.flush()
            self.clocks.write()
        return self._writer.send_exclusion(exclusion, self._shards)

    def _tell_of_wrong_clock(self, reader: Reader) -> None:
        self._metrics.ahead.inc(len(reader.ahead))
        partition = Partition(reader.topic, reader.partition)
        if reader.now >= self._quiet_until.get(partition, 0):
            self._quiet_until[partition] = reader.now + _QUIET_SECONDS
            log.warning(
                "events are dated ahead of the clock, so their corrections will not stand until "
                "that time; check the producer's clock and time zone",
                extra={
                    "topic": reader.topic,
                    "partition": reader.partition,
                    "events": len(reader.ahead),
                    "seconds_ahead": round(max(reader.ahead)),
                },
            )

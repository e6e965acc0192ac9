"""Intake: from input records to packets in the shard topic.

Producers key their records in different ways or not at all, and two input topics have no common
order. After intake, every question has one owner and one ordered log.
"""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from math import inf

from stream_agg.engine.log import Packet
from stream_agg.engine.packer import Packer, PartitionPacker
from stream_agg.events.records import InputRecords
from stream_agg.events.rejection import Rejection
from stream_agg.events.valid import Description
from stream_agg.inputs.topics.inputs import Inputs
from stream_agg.kafka.input_reader import Batch
from stream_agg.kafka.partitions import Partition
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.shard_writer import ShardWriter
from stream_agg.kafka.topics import Topic
from stream_agg.settings import Settings
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.turns import Turns

log = logging.getLogger(__name__)

_QUIET_SECONDS = 600
"""The least time between two warnings about the clocks of one partition's producers."""
_RECORDS_AT_ONCE, _BYTES_AT_ONCE = 512, 2**19
"""Events are packed while they are still in the processor's cache."""
_WATERMARK_SECONDS = 0.4
"""How long a shard that gets no events may go without the newest watermarks."""
_MOST_DOMAINS = 20_000
"""So many names are remembered. Input may name any number, whatever `max_domains` says."""


class PendingWatermarks:
    """The watermarks that have not yet reached every shard.

    A packet carries the watermarks, but writing one to every shard for every batch would be costly
    when few shards have events. The others get theirs a moment later, which only delays the closing
    of questions. Until then the input's offsets must not be committed, or a crash would lose them.
    """

    def __init__(self) -> None:
        self.by_domain: dict[str, float] = {}
        self._due_at = inf
        self._known_to_all: set[str] = set()
        self.hurried_until = -inf
        """Until then they are due at once, because a sender is waiting. Any thread may set it."""

    def __bool__(self) -> bool:
        return bool(self.by_domain)

    def seconds_until_due(self) -> float:
        now = time.monotonic()
        return 0 if self.by_domain and now < self.hurried_until else self._due_at - now

    def defer(self, packer: Packer) -> list[int]:
        """Note the packer's watermarks, and return the shards that need no packet from it.

        All shards get the packet that names a new domain. They must learn of domains in one order,
        so that they agree on which are past `max_domains`.
        """
        if not (packer.watermarks and (idle := packer.idle_shards())):
            return []
        self._due_at = min(self._due_at, time.monotonic() + _WATERMARK_SECONDS)
        for domain, watermark in packer.watermarks.items():
            self.by_domain[domain] = max(watermark, self.by_domain.get(domain, watermark))
        return idle if packer.watermarks.keys() <= self._known_to_all else []

    def note_written(self) -> None:
        if len(self._known_to_all) > _MOST_DOMAINS:
            self._known_to_all.clear()
        self._known_to_all.update(self.by_domain)
        self.by_domain, self._due_at = {}, inf


@dataclass
class _Findings:
    """What was wrong with a batch of input."""

    rejections: list[Rejection] = field(default_factory=list)
    ahead: dict[Partition, list[float]] = field(default_factory=dict)
    """Each partition's `EventBatch.ahead`."""


class Intake:
    def __init__(
        self, settings: Settings, topics: Mapping[str, Topic], metrics: Metrics, turns: Turns
    ) -> None:
        self._quiet_until: dict[Partition, float] = {}
        self._shards = topics["shards"].partitions
        self._topic_ids = {topic.name: topic.id for topic in topics.values()}
        self._metrics, self.turns = metrics, turns
        self.inputs = Inputs(settings)
        self.publisher = Publisher(settings, followed=topics["shards"].name)
        self._writer = ShardWriter(self.publisher, topics["shards"].name)
        self.watermarks = PendingWatermarks()

    def process(self, batch: Batch) -> None:
        """Return once every record's events are in the shard topic or the dead-letter topic.

        `watermarks` may be left pending. A later batch writes them, even if it is empty.
        """
        self.turns.begin_writing()
        findings = self._writer.until_accepted(lambda: self._forward(batch))
        self.turns.end_writing(self.publisher.ends)
        self.reject(findings.rejections)
        self._metrics.records.inc(sum(map(len, batch.values())))
        for partition, ahead in findings.ahead.items():
            self._tell_of_wrong_clock(partition, ahead)

    def reject(self, rejections: list[Rejection]) -> None:
        """Return once their dead letters are stored."""
        self.publisher.dead_letter(rejections)
        self.publisher.flush()
        self._metrics.count_rejections(rejections)

    def add_topic(self, name: str, topic_id: str) -> None:
        """From another thread, before any of its records comes."""
        self._topic_ids[name] = topic_id

    def _forward(self, batch: Batch) -> _Findings:
        """Validate, pack and write each partition's records, and then wait for Kafka.

        One partition's events travel to Kafka while those of the next are validated.
        """
        now, findings = time.time(), _Findings()
        for partition, records in batch.items():
            topic, number = partition
            blank = Packet(topic, self._topic_ids[topic], number, now, [], {})
            packer = PartitionPacker(blank, self._shards, self._writer.limit)
            spans = self.inputs.under_one_mapping(partition, records)
            for part in chain.from_iterable(map(_in_parts, spans)):
                self.turns.give_way()
                events = self.inputs.validate(partition, part, now)
                packer.add(events)
                findings.rejections += events.rejections
                if events.ahead:
                    findings.ahead.setdefault(partition, []).extend(events.ahead)
            findings.rejections += self._write(packer.parts)
        if self.watermarks.seconds_until_due() <= 0:
            self._write_watermarks()
        self.publisher.flush()
        return findings

    def _write(self, parts: list[Packer | list[Description]]) -> list[Rejection]:
        """Send one partition's events in their order. Return those that no record can hold."""
        too_large = []
        for index, part in enumerate(parts):
            if index:
                self.publisher.flush()  # Nothing may overtake a record that the broker refuses.
            if isinstance(part, Packer):
                too_large += self._writer.send_events(part, self.watermarks.defer(part))
                continue
            if self.watermarks:  # An exclusion must not reach a question that should have closed.
                self.publisher.flush()
                self._write_watermarks()
            for description in part:
                too_large += self._writer.send_description(description, self._shards)
        return too_large

    def _write_watermarks(self) -> None:
        """Send the pending watermarks to every shard, and wait for Kafka."""
        blank = Packet("", "", 0, time.time(), [], self.watermarks.by_domain)
        self._writer.send_events(Packer(blank, self._shards))
        self.publisher.flush()
        self.watermarks.note_written()

    def _tell_of_wrong_clock(self, partition: Partition, ahead: list[float]) -> None:
        self._metrics.ahead.inc(len(ahead))
        if (now := time.time()) >= self._quiet_until.get(partition, 0):
            self._quiet_until[partition] = now + _QUIET_SECONDS
            log.warning(
                "events are dated after their arrival, so they count as dated at it; check the "
                "producer's clock and time zone",
                extra={
                    "topic": partition.topic,
                    "partition": partition.number,
                    "events": len(ahead),
                    "seconds_ahead": round(max(ahead)),
                },
            )


def _in_parts(records: InputRecords) -> Iterator[InputRecords]:
    size = sum(map(len, filter(None, records.values)))
    step = min(_RECORDS_AT_ONCE, 1 + len(records) * _BYTES_AT_ONCE // (size + 1))
    return (records[start : start + step] for start in range(0, len(records), step))

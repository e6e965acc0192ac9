"""Knowing how far the input was read, after Kafka has forgotten it.

Kafka drops the offsets of a group that has been empty for a week. Input that retention has removed
by then would go unnoticed, as if the deployment were new.
"""

import logging
import threading
import time
from collections.abc import Collection, Mapping
from contextlib import suppress

import msgspec

from stream_agg.engine.cursor import may_be_same_topic
from stream_agg.events.valid import INDEX_BITS
from stream_agg.kafka.checkpoints import Checkpoints, Name, UnreadableError
from stream_agg.kafka.clients import request_timeout
from stream_agg.kafka.group import Assignment, Membership
from stream_agg.kafka.partitions import Offsets, Partition
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.topics import Topic
from stream_agg.settings import Settings
from stream_agg.store.connection import UNAVAILABLE
from stream_agg.store.keys import SharedKeys
from stream_agg.store.overview import Overview
from stream_agg.worker.catch_up import CatchUp
from stream_agg.worker.checkpoints import FAILURES

log = logging.getLogger(__name__)

_SAVE_SECONDS = 1.0
_CHECKPOINT = Name("input-offsets", None)

_Saved = dict[str, int]
"""A topic, its id and a partition → the offset to read next."""


class InputOffsets:
    """Copies the group's offsets to Redis each second, and from there to the checkpoint topic.

    They are read back together with the shards' marks. Those are newer than the checkpoint, but
    know only of records that held a valid event.
    """

    def __init__(
        self, settings: Settings, overview: Overview, membership: Membership, topic: Topic | None
    ) -> None:
        self._settings, self._overview, self._membership = settings, overview, membership
        self._key, self._catch_up = SharedKeys(settings.prefix).offsets, CatchUp(settings, overview)
        self._topic, self._checkpoints = topic, topic and Checkpoints(settings, topic)
        self._checkpointed: _Saved = {}
        self._due_at = 0.0

    def run(self, stopping: threading.Event) -> None:
        """Save once more after `stopping`."""
        publisher = Publisher(self._settings, timeout=request_timeout(self._settings))
        assignment, is_last = None, False
        while not is_last:
            assignment = self._membership.assignment or assignment
            is_last = stopping.wait(_SAVE_SECONDS)
            if assignment := self._membership.assignment or assignment:
                with suppress(*UNAVAILABLE):  # The aggregate agent reports the outage.
                    self._save(assignment)
                    if is_last or time.monotonic() >= self._due_at:
                        self._checkpoint(publisher)

    def reached(self, partitions: Collection[Partition]) -> Offsets | None:
        """For those that were ever read, the first offset that was not. None if it is too soon."""
        try:
            if not self._catch_up.is_caught_up():
                return None
            known = [*self._in_redis().items(), *_marks(self._overview)]
        except UNAVAILABLE:
            return None
        try:
            if self._topic:
                known += _read(Checkpoints(self._settings, self._topic)).items()
        except UnreadableError as error:
            log.warning("going on without the checkpoint of the input's offsets: %s", error)
        return _furthest(known, partitions, self._membership.topic_ids)

    def _in_redis(self) -> _Saved:
        saved = self._overview.client.hgetall(self._key)
        return {source.decode(): int(offset) for source, offset in saved.items()}

    def _checkpoint(self, publisher: Publisher) -> None:
        """Add to the last checkpoint, since a Redis that was lost knows of fewer partitions."""
        self._due_at = time.monotonic() + self._settings.checkpoint_seconds
        if not self._checkpoints or (saved := self._in_redis()) == self._checkpointed:
            return
        try:
            if not saved.items() <= (last := _read(self._checkpoints)).items():
                self._checkpoints.write(publisher, _CHECKPOINT, [msgspec.json.encode(last | saved)])
            self._checkpointed = saved
        except FAILURES as error:
            log.warning("the checkpoint of the input's offsets failed: %s", error)

    def _save(self, assignment: Assignment) -> None:
        offsets = {
            f"{topic} {self._id_of(topic)} {number}": offset
            for (topic, number), offset in assignment.certain_offsets().items()
            if topic in self._settings.input_topics()
        }
        if offsets:
            self._overview.client.hset(self._key, mapping=offsets)

    def _id_of(self, topic: str) -> str:
        return self._membership.topic_ids[topic]


def applied_offsets(
    overview: Overview, partitions: Collection[Partition], topic_ids: Mapping[str, str]
) -> Offsets:
    """For each partition, the offset after the last record of which any shard has an event."""
    return _furthest(_marks(overview), partitions, topic_ids)


def _read(checkpoints: Checkpoints) -> _Saved:
    if not (checkpoint := checkpoints.newest(_CHECKPOINT)):
        return {}
    [item] = checkpoints.read(checkpoint)
    return msgspec.json.decode(item, type=_Saved)


def _marks(overview: Overview) -> list[tuple[str, int]]:
    marks = (mark for cursor in overview.cursors() for mark in cursor.marks.items())
    return [(source, (position >> INDEX_BITS) + 1) for source, (position, _) in marks]


def _furthest(
    known: list[tuple[str, int]], partitions: Collection[Partition], topic_ids: Mapping[str, str]
) -> Offsets:
    reached: Offsets = {}
    for source, offset in known:
        topic, topic_id, number = source.split(" ")
        partition = Partition(topic, int(number))
        if partition in partitions and may_be_same_topic(topic_id, topic_ids[topic]):
            reached[partition] = max(offset, reached.get(partition, 0))
    return reached

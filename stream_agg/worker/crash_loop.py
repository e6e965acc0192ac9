"""Noticing that workers keep dying on the same input partitions.

A worker that is killed for its memory cannot say so, and its successor would fetch the same
records. So each worker notes in Redis which partitions it reads, and takes the note back as it
stops. The notes of workers that are no longer in the group tell of deaths.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

import msgspec
from msgspec import Struct

from stream_agg.errors import StreamAggError
from stream_agg.kafka.group import group_members
from stream_agg.kafka.partitions import Offsets, Partition
from stream_agg.settings import Settings
from stream_agg.store.connection import UNAVAILABLE, Client
from stream_agg.store.keys import SharedKeys

log = logging.getLogger(__name__)

_LOOP_DEATHS = 2
_SECONDS_PER_DEATH = 15
_RENEW_SECONDS = 60
_REMEMBERED_SECONDS = 1800
"""Long enough for several deaths, between which Kubernetes waits up to five minutes."""


class _Note(Struct, array_like=True):
    time: float
    partitions: list[Partition]


class CrashLoop:
    """`name` is the worker's client id. Intake does not wait for Redis, so neither does this."""

    def __init__(self, settings: Settings, client: Client, name: str) -> None:
        self._settings, self._client, self._name = settings, client, name
        self._key = SharedKeys(settings.prefix).readers
        self._partitions: list[Partition] = []

    def run(self, stopping: threading.Event) -> None:
        while not stopping.wait(_RENEW_SECONDS):
            with suppress(*UNAVAILABLE):
                self._renew()
        with suppress(*UNAVAILABLE):
            self._client.hdel(self._key, self._name)

    def begin_reading(self, offsets: Offsets) -> float:
        """Note the partitions. Return for how many seconds to fetch them singly, if at all."""
        self._partitions = list(offsets)
        try:
            self._renew()
            deaths = self._deaths_on(offsets)
        except (*UNAVAILABLE, StreamAggError):
            return 0
        if not (fatal := [each for each in offsets if deaths[each] >= _LOOP_DEATHS]):
            return 0
        seconds = _SECONDS_PER_DEATH * max(deaths.values())
        log.warning(
            "workers keep being killed while they read these partitions, perhaps for want of "
            "memory; fetching one batch at a time for %d s",
            seconds,
            extra={"offsets": {f"{x.topic}:{x.number}": offsets[x] for x in fatal}},
        )
        return seconds

    def _renew(self) -> None:
        note = _Note(time.time(), self._partitions)
        self._client.hset(self._key, self._name, msgspec.msgpack.encode(note))

    def _deaths_on(self, partitions: Collection[Partition]) -> Counter[Partition]:
        """Notes that are too old are removed on the way."""
        readers = {}
        for name, packed in self._client.hgetall(self._key).items():
            note = msgspec.msgpack.decode(packed, type=_Note)
            if note.time < time.time() - _REMEMBERED_SECONDS:
                self._client.hdel(self._key, name)
            elif name.decode() != self._name and (shared := set(note.partitions) & {*partitions}):
                readers[name.decode()] = shared
        if len(readers) < _LOOP_DEATHS:
            return Counter()
        dead = readers.keys() - group_members(self._settings)
        return Counter(partition for name in dead for partition in readers[name])

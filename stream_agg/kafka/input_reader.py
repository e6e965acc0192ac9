"""Reading the input topics in batches, with all partitions kept level in time."""

import logging
import time
from bisect import bisect_right
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import chain
from math import inf
from typing import Any

from confluent_kafka import Message

from stream_agg.events.records import InputRecords
from stream_agg.events.rejection import Headers, Origin, Rejection
from stream_agg.kafka.fetcher import Fetcher
from stream_agg.kafka.partitions import Offsets, Partition

log = logging.getLogger(__name__)

FETCH_BYTES = 2**17
"""Others compress the input, so little is fetched at once. A broker that is 5 ms away still gives
more than a worker takes.
"""
_BATCH_BYTES = 32 * 2**20
"""The memory that a batch may take. Larger batches pack better, and so cost less for each event."""
_FULL_BYTES = 512 * 2**20
"""With so much in the buffers, nothing more is taken, and no partition is waited for."""
_RECORD_OVERHEAD_BYTES = 400
_ARRAY_BYTES, _ARRAY_OVERHEAD = 4096, 3
"""Records larger than this are taken for arrays, whose events add this many times their size."""
WAIT_SECONDS = 0.5


Batch = dict[Partition, InputRecords]


def input_records(messages: list[Any], *, with_headers: bool = False) -> InputRecords:
    """librdkafka's messages by column. That is cheapest while they are in the processor's cache."""
    return InputRecords(
        list(map(Message.value, messages)),
        list(map(Message.key, messages)),
        [message.offset() for message in messages],
        [message.timestamp()[1] for message in messages],
        list(map(headers_of, messages)) if with_headers else [],
    )


def headers_of(message: Any) -> Headers | None:
    """The client gives none of them if a name is not UTF-8."""
    try:
        return message.headers()
    except (SystemError, UnicodeDecodeError):
        return None


@dataclass
class InputBatch:
    records: Batch
    offsets: Offsets
    """What to commit once the records are processed. It passes transaction markers and gaps."""
    rejections: list[Rejection] = field(default_factory=list)
    """For the records that could not be decompressed."""


@dataclass
class _Buffer:
    """The records of one partition that are fetched but not yet in a batch."""

    position: int
    with_headers: bool
    records: InputRecords = field(default_factory=InputRecords)
    size: int = 0
    newest: float = -inf
    """The timestamp of the last record fetched."""

    def extend(self, messages: list[Message]) -> None:
        self.records.extend(added := input_records(messages, with_headers=self.with_headers))
        size, count = sum(map(len, messages)), len(messages)
        are_arrays = size > _ARRAY_BYTES * count
        overhead = _ARRAY_OVERHEAD * size if are_arrays else _RECORD_OVERHEAD_BYTES * count
        headers = chain.from_iterable(filter(None, added.headers))
        self.size += size + overhead + sum(map(len, filter(None, chain(added.keys, *headers))))
        self.newest = self.records.timestamps[-1]

    def count_until(self, horizon: float) -> int:
        """Timestamps need not rise. If they do not, this is merely some place to cut."""
        if self.newest <= horizon:
            return len(self.records)
        return bisect_right(self.records.timestamps, horizon)

    def size_until(self, horizon: float) -> int:
        """An estimate, which takes the records to be of one size."""
        return self.size * self.count_until(horizon) // max(len(self.records), 1)

    def pop_until(self, horizon: float) -> InputRecords:
        count = self.count_until(horizon)
        self.size -= self.size_until(horizon)
        popped, self.records = self.records, self.records.cut_after(count)
        return popped

    @property
    def next_offset(self) -> int:
        return self.records.offsets[0] if self.records else self.position


class InputReader:
    """Reads input partitions from the given offsets on.

    A batch reaches no further than the *horizon*: the record timestamp up to which every partition
    has been fetched. Otherwise, in a backlog, the small resolutions topic would run ahead and end
    questions before their forecasts came. `on_lost` is told how many records
    retention removed before they were read.

    The records of the topics in `sources` come with their headers. `unreadable` says which of a
    batch's partitions cannot be read yet. Their records are *held* for a later batch, and the
    other partitions go on without them.
    """

    def __init__(
        self,
        fetcher: Fetcher,
        offsets: Offsets,
        on_lost: Callable[[int], None],
        sources: Collection[str] = (),
        unreadable: Callable[[Batch], Collection[Partition]] = lambda batch: (),
    ) -> None:
        self._fetcher, self._on_lost, self._unreadable = fetcher, on_lost, unreadable
        self._buffers = {each: _Buffer(at, each.topic in sources) for each, at in offsets.items()}
        self.held: Batch = {}
        self._paused: set[Partition] = set()
        self._rejections: list[Rejection] = []
        fetcher.start(offsets)

    def read(self, wait: float = WAIT_SECONDS) -> InputBatch:
        """The next batch, which is empty if nothing comes for about so many seconds."""
        self._fill(time.monotonic() + wait)
        horizon, buffers = self._horizon(), self._buffers.items()
        records = {
            each: due
            for each, buffer in buffers
            if (due := self.held.get(each) or buffer.pop_until(horizon))
        }
        self._hold({each: records.pop(each) for each in self._unreadable(records)})
        self._resume_partitions()
        offsets = {each: buffer.next_offset for each, buffer in buffers}
        offsets |= {each: held.offsets[0] for each, held in self.held.items()}
        rejections, self._rejections = self._rejections, []
        return InputBatch(records, offsets, rejections)

    def _hold(self, held: Batch) -> None:
        """Fetch no more of these partitions, and go on with those that were held until now."""
        for partition in held.keys() - self.held.keys():
            self._fetcher.stop([partition])
            self._paused.discard(partition)
            self._buffers[partition] = _Buffer(held[partition].offsets[-1] + 1, with_headers=True)
        self._fetcher.start({p: self._buffers[p].position for p in self.held.keys() - held.keys()})
        self.held = held

    def _fill(self, deadline: float) -> None:
        """Take records until a batch is full or, with at least one in hand, no more are coming."""
        due = self._size_until(self._horizon())
        while due < _BATCH_BYTES and not self._is_full():
            taken = self._fetcher.take(0 if due else deadline - time.monotonic())
            for partition, records in taken.items():
                self._buffers[partition].extend(records)
            self._skip_what_is_gone()
            self._skip_what_is_undecodable()
            for partition, position in self._fetcher.positions.items():
                self._buffers[partition].position = position
            horizon = self._horizon()
            due = self._size_until(horizon)
            self._pause_partitions(horizon)
            if not taken:
                return

    def _is_full(self) -> bool:
        return sum(buffer.size for buffer in self._buffers.values()) > _FULL_BYTES

    def _horizon(self) -> float:
        is_full = self._is_full()
        unfinished = (
            buffer.newest
            for partition, buffer in self._buffers.items()
            if partition not in self.held
            and (buffer.records or not is_full)
            and (partition in self._paused or self._fetcher.is_coming(partition))
        )
        return min(unfinished, default=inf)

    def _size_until(self, horizon: float) -> int:
        return sum(buffer.size_until(horizon) for buffer in self._buffers.values())

    def _pause_partitions(self, horizon: float) -> None:
        """Once too much is held back, stop fetching the partitions that are furthest ahead."""
        held = {each: one.size - one.size_until(horizon) for each, one in self._buffers.items()}
        if sum(held.values()) > _BATCH_BYTES:
            ahead = {each for each, size in held.items() if size > _BATCH_BYTES / len(held)}
            self._fetcher.stop(ahead)
            self._paused |= ahead

    def _resume_partitions(self) -> None:
        low = _BATCH_BYTES / max(len(self._buffers), 1) / 2
        resumed = {each for each in self._paused if self._buffers[each].size < low}
        self._fetcher.start({each: self._buffers[each].position for each in resumed})
        self._paused -= resumed

    def _skip_what_is_undecodable(self) -> None:
        """The broker has decompressed the batch to check it, so it is sound, but too large."""
        fetcher = self._fetcher
        for partition in list(fetcher.undecodable):
            if (end := fetcher.end_of_undecodable(partition)) is None:
                continue
            first = fetcher.positions[partition]
            detail = (
                f"the compressed batch at offsets {first} to {end - 1} unpacks to more than the "
                "Kafka client takes (receive.message.max.bytes), so only the input topic has it"
            )
            origin = Origin(*partition, first, None, None, -1)
            self._rejections.append(Rejection("limit", detail, origin))
            fetcher.start({partition: end})

    def _skip_what_is_gone(self) -> None:
        """Go on from the start of each partition that no longer holds its position."""
        fetcher = self._fetcher
        for partition, (start, end) in fetcher.bounds(list(fetcher.out_of_range)).items():
            position = fetcher.positions[partition]
            where = {"topic": partition.topic, "partition": partition.number}
            if position < start:
                lost = {"first": position, "last": start - 1}
                log.error(
                    "retention removed input records before they were read", extra=where | lost
                )
                self._on_lost(start - position)
            elif position > end:
                log.warning(
                    "an input partition ends before the offset that was reached, so it was "
                    "replaced or truncated; reading it from its start",
                    extra=where | {"offset": position, "end": end},
                )
            fetcher.start({partition: position if start <= position <= end else start})

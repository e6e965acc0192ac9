"""Which records to process next, and which offsets are safe to commit."""

import asyncio
import logging
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError, KafkaError

from stream_agg.errors import StreamAggError
from stream_agg.worker.records import Record

log = logging.getLogger(__name__)

_ROUND_RECORDS = 56_000
"""A round computes each question once, so in a backlog a larger one costs less for each event."""
_ROUND_SHARD_BYTES = 16 * 2**20
_MIN_LANE_RECORDS = 500
_WAIT_MS = 100
_REFRESH_MS = 15
_TOP_UP_SECONDS = 0.5
_SILENCE_SECONDS = 2.0
_HOLD_BACK_SECONDS = 1.0
"""The longest that other input partitions wait for one whose records are on their way."""

Records = dict[TopicPartition, list[Record]]


@dataclass
class Fetched:
    """One round's records, all read under one assignment."""

    assigned_shards: list[int]
    inputs: Records = field(default_factory=dict)
    input_offsets: dict[TopicPartition, int] = field(default_factory=dict)
    """What to commit once the inputs are processed. It passes transaction markers and gaps."""
    shards: dict[int, list[Record]] = field(default_factory=dict)
    lag: dict[TopicPartition, int] = field(default_factory=dict)
    is_backlog: bool = False

    def release(self) -> None:
        self.inputs, self.shards = {}, {}


@dataclass
class _Lane:
    """One input partition, with the records that are fetched but not yet handed over."""

    waiting: list[Record] = field(default_factory=list)
    stamp: float = -inf
    heard_at: float = field(default_factory=time.monotonic)


class Feed:
    """Reads one assignment: inputs from their committed offsets, shards from where it is told.

    A rebalance retires it, and its successor seeks anew, so whatever was in flight is read again.
    All of it runs on the consumer's own thread.
    """

    def __init__(
        self, consumer: AIOKafkaConsumer, shard_topic: str, partitions: Collection[tuple[str, int]]
    ) -> None:
        self._consumer, self._shard_topic = consumer, shard_topic
        assigned = sorted(TopicPartition(*each) for each in partitions)
        self._shards = [each for each in assigned if each.topic == shard_topic]
        self._lanes = {each: _Lane() for each in assigned if each.topic != shard_topic}
        self._positions: dict[TopicPartition, int] = {}
        self._committed: dict[TopicPartition, int] = {}
        self.acknowledged: dict[TopicPartition, int] = {}
        self.is_retired = False
        self._heard_at = time.monotonic()

    async def fetch(self, shard_offsets: Mapping[int, int]) -> Fetched | None:
        """The next round, or None if Kafka is away. Shards that have no offset are not read."""
        with self._reading():
            return await self._fetch(shard_offsets)
        await asyncio.sleep(_WAIT_MS / 1000)
        return None

    async def top_up(self, fetched: Fetched) -> None:
        """Add to a round the shard records that its own intake has just written.

        It gives up soon: a rebalance waits for the round, and reading would wait for the rebalance.
        """
        with self._reading():
            async with asyncio.timeout(_TOP_UP_SECONDS):
                await self._collect(fetched, 0)
                await self._collect(fetched, _REFRESH_MS)

    async def commit(self) -> bool:
        """Commit what is acknowledged, and say if it worked. If not, it is merely read again."""
        acknowledged = self.acknowledged.items()
        news = {each: at for each, at in acknowledged if self._committed.get(each) != at}
        if news and not self.is_retired:
            try:
                await self._consumer.commit(news)
            except KafkaError as error:
                if not _passes(error):
                    raise StreamAggError(f"cannot commit offsets to Kafka: {error}") from None
                return False
            self._committed.update(news)
        return True

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Swallow the errors that end by themselves."""
        try:
            yield
        except (KafkaError, TimeoutError, AssertionError) as error:
            # aiokafka asserts that a partition is assigned, which a rebalance can end at any time.
            if not (self.is_retired or _passes(error)):
                raise StreamAggError(f"cannot read from Kafka: {error}") from None

    async def _fetch(self, shard_offsets: Mapping[int, int]) -> Fetched:
        lanes, positions = self._lanes, self._positions
        fetched = Fetched([each.partition for each in self._shards])
        shards = [each for each in self._shards if each.partition in shard_offsets]
        await self._seek(shards, shard_offsets)
        fetched.shards = {each.partition: [] for each in shards}

        await self._collect(fetched, 0)
        has_work = any(fetched.shards.values()) or any(self._due(self._horizon()).values())
        fetched.is_backlog = has_work and any(map(self._is_behind, positions))
        if not fetched.is_backlog:
            # What was prefetched is a whole round old. Unless there is a backlog, ask again.
            await self._collect(fetched, _REFRESH_MS if has_work else _WAIT_MS)

        for each, count in self._due(self._horizon()).items():
            waiting = lanes[each].waiting
            if count:
                fetched.inputs[each] = waiting[:count]
                del waiting[:count]
            fetched.input_offsets[each] = waiting[0].offset if waiting else positions[each]
        if fetched.inputs or any(fetched.shards.values()):
            self._heard_at = time.monotonic()
        elif positions and time.monotonic() - self._heard_at > _SILENCE_SECONDS:
            # A consumer gets no records from a quiet topic, and none from a dead broker.
            await asyncio.wait_for(self._consumer.end_offsets([min(positions)]), _SILENCE_SECONDS)
            self._heard_at = time.monotonic()
        for each, offset in (positions | fetched.input_offsets).items():
            fetched.lag[each] = max(0, self._end(each) - offset)
        return fetched

    async def _collect(self, fetched: Fetched, wait_ms: int) -> None:
        """Take what the consumer has, after waiting up to that long for the first record."""
        consumer, lanes = self._consumer, self._lanes
        quota = max(_MIN_LANE_RECORDS, self._share(_ROUND_RECORDS, lanes))
        shard_quota = self._share(_ROUND_SHARD_BYTES, self._shards)
        wanted = [each for each in self._shards if each.partition in fetched.shards]
        wanted += [each for each, lane in lanes.items() if len(lane.waiting) < quota]
        if wait_ms and wanted:
            self._keep(await consumer.getmany(*wanted, timeout_ms=wait_ms, max_records=1), fetched)
        elif wait_ms:
            await asyncio.sleep(wait_ms / 1000)
        for each in wanted:
            if each in lanes:
                room = max(1, quota - len(lanes[each].waiting))
                self._keep(await consumer.getmany(each, max_records=room), fetched)
            else:
                await self._collect_shard(each, fetched, shard_quota)
            self._positions[each] = await consumer.position(each)

    async def _collect_shard(self, shard: TopicPartition, fetched: Fetched, quota: int) -> None:
        """Packets differ in size ten-thousandfold, so a shard's quota is in bytes."""
        size = _size(fetched.shards[shard.partition])
        while size < quota and (got := await self._consumer.getmany(shard, max_records=1)):
            self._keep(got, fetched)
            size += _size(got[shard])

    def _keep(self, records: Records, fetched: Fetched) -> None:
        """Called before anything else can fail: the consumer will not give these records again."""
        for each, got in records.items():
            if lane := self._lanes.get(each):
                lane.waiting += got
                lane.stamp, lane.heard_at = got[-1].timestamp, time.monotonic()
            else:
                fetched.shards[each.partition] += got

    def _horizon(self) -> float:
        """The record timestamp up to which every input partition has been read.

        Handing over no more than that keeps a backlog in the order it was produced. Otherwise the
        small resolutions topic would run ahead, and close questions before their forecasts.
        """
        now = time.monotonic()
        return min(
            (
                lane.stamp
                for each, lane in self._lanes.items()
                if self._is_behind(each)
                and (lane.waiting or now - lane.heard_at < _HOLD_BACK_SECONDS)
            ),
            default=inf,
        )

    def _due(self, horizon: float) -> dict[TopicPartition, int]:
        """How many of each partition's waiting records are within the horizon."""
        return {
            each: len(lane.waiting)
            if lane.stamp <= horizon
            else next((at for at, one in enumerate(lane.waiting) if one.timestamp > horizon), 0)
            for each, lane in self._lanes.items()
        }

    def _share(self, total: int, partitions: Collection[TopicPartition]) -> int:
        """An equal part for each of the partitions that is behind."""
        return total // max(1, sum(map(self._is_behind, partitions)))

    def _is_behind(self, partition: TopicPartition) -> bool:
        return self._positions.get(partition, 0) < self._end(partition)

    def _end(self, partition: TopicPartition) -> int:
        stable = self._consumer.last_stable_offset(partition)
        return stable if stable is not None else self._consumer.highwater(partition) or 0

    async def _seek(self, shards: list[TopicPartition], shard_offsets: Mapping[int, int]) -> None:
        consumer, positions = self._consumer, self._positions
        inputs = [each for each in self._lanes if each not in positions]
        moved = [each for each in shards if positions.get(each) != shard_offsets[each.partition]]
        if not (inputs or moved):
            return
        starts = await consumer.beginning_offsets(inputs + moved)
        ends = await consumer.end_offsets(inputs + moved)
        targets = {each: shard_offsets[each.partition] for each in moved}
        for each in inputs:
            targets[each] = _input_offset(each, await consumer.committed(each), starts)
        if gaps := [text for each in moved if (text := _gap(each, targets, starts, ends))]:
            raise StreamAggError(
                f"the state in Redis cannot be brought up to date from {self._shard_topic}: "
                f"{'; '.join(gaps)}. Restore a backup, or go on without those records after "
                "`stream-agg state skip-gap`"
            )
        for each, offset in targets.items():
            consumer.seek(each, offset)
        positions.update(targets)


Offsets = Mapping[TopicPartition, int]


def _size(records: list[Record]) -> int:
    return sum(len(record.value or b"") for record in records)


def _input_offset(each: TopicPartition, committed: int | None, starts: Offsets) -> int:
    if committed is not None and committed < starts[each]:
        log.error(
            "retention removed input records before they were read",
            extra={**each._asdict(), "first": committed, "last": starts[each] - 1},
        )
    return max(committed or 0, starts[each])


def _gap(each: TopicPartition, targets: Offsets, starts: Offsets, ends: Offsets) -> str | None:
    offset, start, end = targets[each], starts[each], ends[each]
    if offset < start:
        return (
            f"retention no longer holds offsets {offset} to {start - 1} of shard {each.partition}"
        )
    if offset > end:
        return f"Redis is at offset {offset} of shard {each.partition}, but its log ends at {end}"
    return None


def _passes(error: Exception) -> bool:
    """Whether the error goes with an outage or a rebalance, and so ends by itself."""
    passing = (TimeoutError, IllegalStateError, CommitFailedError)
    return isinstance(error, passing) or getattr(error, "retriable", False)

"""Reading the shard topic in batches, from the offsets that Redis holds."""

import time
from collections.abc import Mapping
from typing import NamedTuple

from stream_agg.errors import StreamAggError
from stream_agg.kafka.fetching import Fetcher, offset_of
from stream_agg.kafka.offsets import Partition
from stream_agg.waiting import Wait

_BATCH_BYTES = 16 * 2**20
_WAIT_SECONDS = 0.1
_QUIET_SECONDS = 0.003
_QUIET_SECONDS_PER_BYTE = 0.004 / 2**20
_LONGEST_LINGER_SECONDS = 1.0


class ShardRecord(NamedTuple):
    offset: int
    value: bytes | None


ShardBatch = dict[int, list[ShardRecord]]
"""The next records of each shard that has any."""


class ShardReader:
    """Reads shards without a gap, or raises: a shard's state is a function of its whole log.

    `writer_idle` runs while this worker's intake has nothing to write to the shards.
    """

    def __init__(self, fetcher: Fetcher, topic: str, writer_idle: Wait) -> None:
        self._fetcher, self._topic, self._writer_idle = fetcher, topic, writer_idle

    def read(self, offsets: Mapping[int, int]) -> ShardBatch:
        """The records from each given shard's offset on. Other shards are not read."""
        self._seek({Partition(self._topic, shard): offset for shard, offset in offsets.items()})
        batch = self._collect()
        self._require_positions_held()
        for partition, position in self._fetcher.positions.items():
            first = offsets[partition.number]
            if len(batch.get(partition.number, ())) != position - first:
                raise StreamAggError(
                    f"{self._topic} lacks records between offsets {first} and {position} of shard "
                    f"{partition.number}; that topic must not be compacted, and nothing else may "
                    "produce to it"
                )
        return batch

    def _seek(self, wanted: Mapping[Partition, int]) -> None:
        positions = self._fetcher.positions
        self._fetcher.stop(positions.keys() - wanted.keys())
        self._fetcher.start(dict(wanted.items() - positions.items()))

    def _collect(self) -> ShardBatch:
        """Wait for a first record, then linger until the writer has been quiet for a moment.

        A question is computed once for each batch, so it pays to wait for the rest of what intake
        is writing. The moment grows with the batch, since large records take longer to arrive.
        """
        batch: ShardBatch = {}
        size, first_at, wait = 0, 0.0, _WAIT_SECONDS
        while size < _BATCH_BYTES:
            taken = self._fetcher.take(wait)
            for partition, records in taken.items():
                found = batch.setdefault(partition.number, [])
                found += (ShardRecord(offset_of(record), record.value()) for record in records)
                size += sum(map(len, records))
            first_at = first_at or time.monotonic()
            lingered = time.monotonic() - first_at
            quiet = min(lingered, self._writer_idle.seconds)
            wait = _QUIET_SECONDS + size * _QUIET_SECONDS_PER_BYTE - quiet
            if not batch or lingered > _LONGEST_LINGER_SECONDS or (wait <= 0 and not taken):
                break
        return batch

    def _require_positions_held(self) -> None:
        """When one shard's position is refused, look at all, so that the error is complete."""
        fetcher = self._fetcher
        if not fetcher.out_of_range:
            return
        positions = fetcher.positions
        bounds = sorted(fetcher.bounds(positions).items())
        if gaps := [gap for each, ends in bounds if (gap := _gap(each, positions[each], *ends))]:
            raise StreamAggError(
                f"the state in Redis cannot be brought up to date from {self._topic}: "
                f"{'; '.join(gaps)}. Restore a backup, or go on without those records after "
                "`stream-agg state skip-gap`"
            )
        fetcher.start({each: positions[each] for each in fetcher.out_of_range})


def _gap(shard: Partition, offset: int, start: int, end: int) -> str | None:
    if offset < start:
        return f"retention no longer holds offsets {offset} to {start - 1} of shard {shard.number}"
    if offset > end:
        return f"Redis is at offset {offset} of shard {shard.number}, but its log ends at {end}"
    return None

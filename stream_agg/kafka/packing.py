"""Sorting one input partition's events into records for the shard topic."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

from msgspec.structs import replace

from stream_agg.engine.log import Packet, Run, clocks_of, shard_of
from stream_agg.engine.shard import Key
from stream_agg.events.rejection import Origin
from stream_agg.events.valid import Event
from stream_agg.kafka import shard_log

_shard_of = lru_cache(maxsize=2**15)(shard_of)


class Packer:
    """Fills a copy of a blank packet for each shard."""

    def __init__(self, blank: Packet, shards: int) -> None:
        self._packets = [replace(blank, events=[], runs={}) for _ in range(shards)]
        self._received, self.clocks = blank.received, dict(blank.clocks)
        self._open: dict[Key, Run] = {}

    def add(self, events: Sequence[Event]) -> None:
        """Each event joins the last run on its question or, if it cannot, leads a new one."""
        runs, packets = self._open, self._packets
        for event in events:
            key = (event.domain, event.question)
            run = runs.get(key)
            if run is None or not run.append(event):
                packet = packets[_shard_of(*key, len(packets))]
                packet.events.append(event)
                runs[key] = packet.runs[event.position] = Run()
        for domain, time in clocks_of(events, self._received).items():
            self.clocks[domain] = max(time, self.clocks.get(domain, time))

    def idle_shards(self) -> list[int]:
        """The shards for which there is no event."""
        return [shard for shard, packet in enumerate(self._packets) if not packet.events]

    def records(self, limit: int) -> list[Iterator[bytes | Origin]]:
        """For each shard, its records in order, each of at most `limit` bytes.

        An event that alone is larger than that comes as its `Origin`. A shard with no events gets
        the clocks all the same: they close its questions too.
        """
        for packet in self._packets:
            packet.clocks = self.clocks
            packet.runs = {lead: run for lead, run in packet.runs.items() if run.origins}
        return [_packed(packet, limit) for packet in self._packets] if self.clocks else []


def _packed(packet: Packet, limit: int) -> Iterator[bytes | Origin]:
    """The packet as one record or, halved as often as needed, as several."""
    record = shard_log.pack(packet)
    if len(record) <= limit:
        yield record
        return
    events, clocks = packet.unfolded(), list(packet.clocks.items())
    halves: list[tuple[list[Event], dict[str, float]]]
    if len(events) > 1:
        halves = [(events[: len(events) // 2], {}), (events[len(events) // 2 :], packet.clocks)]
    elif len(clocks) <= 1:
        yield from map(packet.origin_of, events)
        return
    else:
        halves = [
            (events, dict(clocks[: len(clocks) // 2])),
            ([], dict(clocks[len(clocks) // 2 :])),
        ]
    for part, part_clocks in halves:
        packer = Packer(replace(packet, clocks=part_clocks), shards=1)
        packer.add(part)
        for records in packer.records(limit):
            yield from records

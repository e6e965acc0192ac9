"""Sorting one input partition's events into records for the shard topic."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np
from msgspec.structs import replace

from stream_agg.engine.log import Packet, shard_of
from stream_agg.events.columns import WORTH_COLUMNS, Columns
from stream_agg.events.rejection import Origin
from stream_agg.events.valid import Event
from stream_agg.kafka import shard_log
from stream_agg.kafka.folding import EventTable, Folded
from stream_agg.methods.arrays import Ints

_FULL = 0.8
"""The share of a record that a packet is meant to fill, since the shards get uneven parts."""
_FORECAST_BYTES = 80
"""About what a forecast takes in a packet, apart from its values and its original bytes."""

_shard_of = lru_cache(maxsize=2**15)(shard_of)


class Packer:
    """Fills a copy of a blank packet for each shard. Add all events before asking for anything.

    A few events travel as they are, and many are folded into runs.
    """

    def __init__(self, blank: Packet, shards: int) -> None:
        self._blank, self._shards = blank, shards
        self._table: EventTable | None = None
        self._loose: list[Event] = []
        """The events that are not in the table yet."""

    def add(self, events: Sequence[Event] | Columns) -> None:
        if isinstance(events, Columns):
            self._tabulated().add_columns(events)
        else:
            self._loose += events
            if len(self._loose) >= WORTH_COLUMNS:
                self._tabulated()

    @property
    def clocks(self) -> dict[str, float]:
        return self._packets[0].clocks

    def idle_shards(self) -> list[int]:
        """The shards for which there is no event."""
        return [shard for shard, packet in enumerate(self._packets) if not packet.events]

    def records(self, limit: int) -> list[Iterator[bytes | Origin]]:
        """For each shard, its records in order, each of at most `limit` bytes.

        An event that alone is larger than that comes as its `Origin`. A shard with no events gets
        the clocks all the same: they close its questions too.
        """
        return [self._packed(packet, limit) for packet in self._packets] if self.clocks else []

    @cached_property
    def _packets(self) -> list[Packet]:
        folded: Iterable[Folded] = [(event, None) for event in self._loose]
        if self._table:
            table = self._tabulated()
            folded = table.fold(np.arange(len(table)))
        return self._filled(folded, self._shards, self._blank.clocks)

    def _tabulated(self) -> EventTable:
        """The table, with all events so far."""
        self._table = self._table or EventTable()
        if self._loose:
            self._table.add_events(self._loose)
            self._loose = []
        return self._table

    def _filled(
        self, folded: Iterable[Folded], shards: int, clocks: dict[str, float]
    ) -> list[Packet]:
        """A packet for each shard. All have the same clocks: the given ones, and the events'."""
        clocks, now = dict(clocks), self._blank.received
        packets = [replace(self._blank, events=[], runs={}, clocks=clocks) for _ in range(shards)]
        for lead, run in folded:
            domain, time = lead.domain, lead.body.time
            packet = packets[_shard_of(domain, lead.question, shards)]
            packet.events.append(lead)
            if run:
                packet.runs[lead.position] = run
                time = max(time, run.forecasts.time_at(-1))
            if time >= clocks.get(domain, time):
                clocks[domain] = min(time, now)  # An event dated ahead closes nothing early.
        return packets

    def _packed(
        self, packet: Packet, limit: int, places: Ints | None = None
    ) -> Iterator[bytes | Origin]:
        """The packet as one record or, halved as often as needed, as several.

        `places` are those of its events in the table, if they are known.
        """
        record = shard_log.pack(packet)
        if len(record) <= limit:
            yield record
            return
        table = self._tabulated()
        if places is None:
            places = table.places_of({(each.domain, each.question) for each in packet.events})
        clocks = list(packet.clocks.items())
        if len(places) > 1:
            halves = [(places[: len(places) // 2], {}), (places[len(places) // 2 :], packet.clocks)]
        elif len(clocks) <= 1:
            yield from map(packet.origin_of, packet.events)
            return
        else:
            halves = [
                (places, dict(clocks[: len(clocks) // 2])),
                (places[:0], dict(clocks[len(clocks) // 2 :])),
            ]
        for part, part_clocks in halves:
            [half] = self._filled(table.fold(part) if len(part) else (), 1, part_clocks)
            yield from self._packed(half, limit, part)


def packers(
    blank: Packet, shards: int, read: Iterable[Sequence[Event] | Columns], limit: int
) -> Iterator[Packer]:
    """Successive packers, each with about as many events as fit a record for every shard.

    To halve a packet that is too large, its events must be folded again. `read` gives the events
    of some records by column, and then the other events of the same records. So it can be cut
    only before columns.
    """
    packer, size = Packer(blank, shards), 0
    for events in read:
        if isinstance(events, Columns):
            more = _bytes_in_packets(events)
            if size and size + more > _FULL * limit * shards:
                yield packer
                packer, size = Packer(blank, shards), 0
            size += more
        packer.add(events)
    yield packer


def _bytes_in_packets(forecasts: Columns) -> int:
    originals = sum(map(len, filter(None, forecasts.raws)))
    return originals + len(forecasts.contents.values) + _FORECAST_BYTES * len(forecasts.raws)

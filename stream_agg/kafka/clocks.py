"""Sparing the shards that have no events a record with the clocks in every batch."""

import time

from stream_agg.engine.log import Packet
from stream_agg.kafka.packing import Packer
from stream_agg.kafka.shard_writer import ShardWriter

_MOST_DOMAINS = 20_000
"""So many names are remembered. Input may name any number, whatever `max_domains` says."""


class OwedClocks:
    """The clocks that some shards have not been sent. A clock that comes late only closes late.

    Until `write` has returned, the offsets of the input that they came from must not be committed.
    """

    def __init__(self, writer: ShardWriter, shards: int) -> None:
        self._writer, self._shards = writer, shards
        self._owed: dict[str, float] = {}
        self._known_to_all: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._owed)

    def defer(self, packer: Packer) -> list[int]:
        """Take over the packer's clocks for its idle shards, and return the shards to pass over.

        A new domain is not deferred: the shards must learn of domains in one order, so that they
        agree on which are past `max_domains`.
        """
        if not (idle := packer.idle_shards()):
            return []
        for domain, clock in packer.clocks.items():
            self._owed[domain] = max(clock, self._owed.get(domain, clock))
        return idle if packer.clocks.keys() <= self._known_to_all else []

    def write(self) -> None:
        """Write what is owed to every shard, and wait for Kafka."""
        packer = Packer(Packet("", "", 0, time.time(), [], self._owed), self._shards)
        self._writer.until_accepted(lambda: self._writer.send_events(packer))
        if len(self._known_to_all) > _MOST_DOMAINS:
            self._known_to_all.clear()
        self._known_to_all.update(self._owed)
        self._owed = {}

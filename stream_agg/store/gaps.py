"""Moving a shard on when its log no longer holds the offset that Redis has stored."""

import time
from dataclasses import dataclass

import msgspec

from stream_agg.engine.cursor import Cursor
from stream_agg.engine.format import FORMAT
from stream_agg.store.connection import Client
from stream_agg.store.keys import ShardKeys
from stream_agg.store.transaction import Transaction


@dataclass(frozen=True)
class Position:
    """A shard's stored offset, and where its log starts and ends."""

    shard: int
    offset: int
    start: int
    end: int
    is_replaced: bool = False
    """The offset belongs to another topic."""

    @property
    def is_outside(self) -> bool:
        return self.is_replaced or not self.start <= self.offset <= self.end


def skip_gap(client: Client, keys: ShardKeys, position: Position) -> bool:
    """Move a shard to its log's start and fence its owner off, unless it has moved meanwhile."""
    cursor = Cursor.stored(client.hget(keys.meta, "cursor"))
    # Records may now lead to other forecasts than they did, so no version may come again. The
    # clock, in milliseconds, also passes the versions of an earlier skip or log that Redis forgot.
    passed = max(cursor.base + max(position.offset, position.end), int(time.time() * 1000))
    cursor.base, cursor.log_id = passed - position.start, ""

    # Commits expect an offset of 0 to be an absent field.
    transaction = Transaction(keys.meta, {"offset": position.offset or ""})
    transaction.add("HDEL", keys.meta, ["owner", "offset"])
    fields = {"format": FORMAT, "cursor": msgspec.msgpack.encode(cursor)}
    transaction.set_fields(keys.meta, fields)
    if position.start:
        transaction.set_fields(keys.meta, {"offset": position.start})
    return bool(transaction.run(client))

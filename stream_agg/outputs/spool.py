"""More consensus events than fit in memory, in a temporary file."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager

import msgspec

from stream_agg.engine.shard import Key
from stream_agg.errors import StreamAggError
from stream_agg.events.output import ConsensusEvent

_encode, _decode = msgspec.msgpack.encode, msgspec.msgpack.Decoder(ConsensusEvent).decode


class Spool(Mapping[Key, ConsensusEvent]):
    """Each question's last event, in order of domain and question."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.execute("CREATE TABLE events (domain, question, event, UNIQUE (domain, question))")

    def add(self, events: Iterable[ConsensusEvent]) -> None:
        rows = ((event.domain, event.question, _encode(event)) for event in events)
        self._database.executemany("REPLACE INTO events VALUES (?, ?, ?)", rows)

    def clear(self) -> None:
        self._database.execute("DELETE FROM events")

    def __getitem__(self, key: Key) -> ConsensusEvent:
        query = "SELECT event FROM events WHERE domain = ? AND question = ?"
        if row := self._database.execute(query, key).fetchone():
            return _decode(row[0])
        raise KeyError(key)

    def __iter__(self) -> Iterator[Key]:
        return self._database.execute("SELECT domain, question FROM events ORDER BY 1, 2")

    def __len__(self) -> int:
        return self._database.execute("SELECT count(*) FROM events").fetchone()[0]


@contextmanager
def spooling() -> Iterator[Spool]:
    """SQLite's file for a database without a name goes with the process, however that ends."""
    try:
        with closing(sqlite3.connect("")) as database:
            yield Spool(database)
    except sqlite3.OperationalError as error:
        raise StreamAggError(
            f"cannot keep the consensus in a temporary file: {error}; "
            "set TMPDIR to a folder that has room"
        ) from None

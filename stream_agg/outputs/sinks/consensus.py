"""The sinks that have a row for each part of each question's consensus.

A plain sink has each question's newest version. A *history* has the version in its key, so no row
is ever replaced or deleted, and one that is sent twice is still one row.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import msgspec
from confluent_kafka import Message

from stream_agg.errors import StreamAggError
from stream_agg.events.output import ConsensusEvent, encode
from stream_agg.kafka.checkpoints import UnreadableError
from stream_agg.kafka.partitions import records
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.topics import Topic, ensure_topics
from stream_agg.outputs.sinks.layouts import Row, rows_by_part
from stream_agg.outputs.sinks.table import Attempts, RegistryAwayError, Table
from stream_agg.settings import Settings
from stream_agg.store.claim import Outbox
from stream_agg.store.connection import Client
from stream_agg.store.keys import decode_event_key, decode_key
from stream_agg.store.sinks import PartIndex
from stream_agg.views import MAIN
from stream_agg.waiting import Wait

_ROWS_AT_ONCE = 20_000
_STEP_SECONDS = 1.0

_Rows = dict[bytes, dict[str, Row]]
"""By the key of a question's main consensus, and by part. A question that is gone has no rows."""

_decode = msgspec.json.Decoder(ConsensusEvent).decode


@dataclass(frozen=True)
class _Sink:
    topic: Topic
    table: Table
    index: PartIndex
    view: str
    is_history: bool

    @property
    def identity(self) -> str:
        view = f"/{self.view}" if self.view else ""
        return f"{self.topic.name}/{self.topic.id}{view}" + " history" * self.is_history


class ConsensusSinks:
    """Publishes what outboxes hold as rows, and deletes the rows that a question no longer has.

    `redis` runs during each call to Redis.
    """

    def __init__(
        self, settings: Settings, client: Client, publisher: Publisher, redis: Wait
    ) -> None:
        self._settings, self._publisher, self._redis = settings, publisher, redis
        sinks = settings.sinks_of("consensus")
        topics = ensure_topics(settings, [sink.role for sink in sinks])
        self._sinks = [
            _Sink(
                topics[sink.role],
                Table(sink, settings, publisher),
                PartIndex(client, settings.prefix, sink.topic),
                sink.view or MAIN,
                sink.history,
            )
            for sink in sinks
        ]
        self._plain = [sink for sink in self._sinks if not sink.is_history]
        self._histories = [sink for sink in self._sinks if sink.is_history]
        self.identity = ",".join(sorted(each.identity for each in self._sinks))
        """Changes when a sink is added, gets another view, or has its topic made again."""
        self._attempts = Attempts(RegistryAwayError, UnreadableError)
        self._steps: Iterator[None] | None = None

    def get_ready(self) -> bool:
        """Work for a moment on what must precede a claim, and return whether that is done."""
        return self._attempts.succeeds(self._step)

    def record(self, outboxes: Sequence[Outbox]) -> None:
        """Return once Kafka has the rows of the histories."""
        for sink, rows in _rows_for(self._histories, outboxes):
            for by_part in rows.values():
                for row in by_part.values():
                    sink.table.put(row)
        self._publisher.flush()

    def publish(self, outboxes: Sequence[Outbox]) -> None:
        """Return once Kafka has the rows of the plain sinks."""
        for sink, rows in _rows_for(self._plain, outboxes):
            self._replace(sink, rows)

    def recall(self, events: Sequence[ConsensusEvent]) -> None:
        """A worker that was fenced off may have sent rows after the new owner had deleted them."""
        for sink in self._plain:
            own = (event for event in events if (event.view or MAIN) == sink.view)
            rows = {encode((each.domain, each.question)): rows_by_part(each) for each in own}
            with self._redis:
                sink.index.add(rows)

    def _replace(self, sink: _Sink, rows: _Rows) -> None:
        """A part is in the index from before its row is sent until its tombstone has arrived.

        So whoever publishes a question next, after whatever crash, knows of every row that it has.
        """
        with self._redis:
            known = sink.index.add(rows)
        shrunk = {}
        for key, by_part in rows.items():
            for row in by_part.values():
                sink.table.put(row)
            for part in known[key] - by_part.keys():
                sink.table.delete(*decode_key(key), part)
                shrunk[key] = by_part
        self._publisher.flush()
        with self._redis:
            sink.index.replace(shrunk)

    def _step(self) -> bool:
        # After an error, or at the end, the next call starts afresh.
        steps = self._steps or chain.from_iterable(map(self._prepare, self._sinks))
        self._steps, deadline = None, time.monotonic() + _STEP_SECONDS
        for _ in steps:
            if time.monotonic() > deadline:
                self._steps = steps
                return False
        return True

    def _prepare(self, sink: _Sink) -> Iterator[None]:
        self._require_own_topic(sink)
        sink.table.prepare()
        if not sink.is_history:
            yield from self._catch_up(sink)

    def _require_own_topic(self, sink: _Sink) -> None:
        """Rows of another key would break the reader's table, or replace some of a history."""
        if (first := next(self._records(sink.topic), None)) is None:
            return
        found = [each for each in dict(first.headers() or ()).items() if each[0] == "history"]
        if found != sink.table.headers:
            raise StreamAggError(
                f"the topic {sink.topic.name} has rows that were written with another `history` or "
                "`view` than its sink has now; change that back, or give the sink a new topic"
            )

    def _catch_up(self, sink: _Sink) -> Iterator[None]:
        """Redis may have lost some of an index, or all. The keys in the topic make it whole."""
        with self._redis:
            began, since = time.time(), sink.index.whole_until()
        found = ((x.key() or b"", x.value() is not None) for x in self._records(sink.topic, since))
        while has_row := dict(islice(found, _ROWS_AT_ONCE)):
            parts = defaultdict(set)
            for record_key in filter(has_row.get, has_row):
                if key := sink.table.key_of(record_key):
                    domain, question, part = key
                    parts[encode((domain, question))].add(part)
            with self._redis:
                sink.index.add(parts, is_catching_up=True)
            yield
        with self._redis:
            if sink.index.whole_until() >= since:  # Otherwise it was lost again meanwhile.
                sink.index.mark_whole(began)

    def _records(self, topic: Topic, since: float = 0) -> Iterator[Message]:
        try:
            yield from records(self._settings, topic, since)
        except StreamAggError as error:
            raise UnreadableError(str(error)) from None


def _rows_for(sinks: Sequence[_Sink], outboxes: Sequence[Outbox]) -> Iterator[tuple[_Sink, _Rows]]:
    """Sinks of one view share the work of making its rows."""
    for view in {sink.view for sink in sinks}:
        for rows in _in_chunks(outboxes, view):
            yield from ((sink, rows) for sink in sinks if sink.view == view)


def _in_chunks(outboxes: Sequence[Outbox], view: str) -> Iterator[_Rows]:
    """A question may have a thousand rows, so not all of a batch's are in memory together."""
    rows: _Rows = {}
    count = 0
    for outbox in outboxes:
        for key, event in _events_of(outbox, view):
            rows[key] = rows_by_part(_decode(event)) if event else {}
            count += len(rows[key])
            if count >= _ROWS_AT_ONCE:
                yield rows
                rows, count = {}, 0
    if rows:
        yield rows


def _events_of(outbox: Outbox, view: str) -> Iterator[tuple[bytes, bytes]]:
    """One view's events, each after a key that names only its question."""
    events = zip(outbox.keys, outbox.consensus, strict=True)
    mains = len(outbox.keys) - outbox.views
    if view == MAIN:
        yield from islice(events, mains)
        return
    for key, event in islice(events, mains, None):
        if (named := decode_event_key(key))[2] == view:
            yield encode(named[:2]), event

"""Aggregate: from the shard topic to Redis and the consensus topic, in the one safe order."""

import logging
import time
from collections.abc import Collection, Sequence

from stream_agg.engine.consensus import consensus_event
from stream_agg.engine.log import Entry, Packet
from stream_agg.engine.recomputing import advance
from stream_agg.engine.shard import Changes, Key
from stream_agg.events.output import encode
from stream_agg.kafka import shard_log
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.shard_reader import ShardBatch
from stream_agg.settings import Settings
from stream_agg.store.connection import UNAVAILABLE
from stream_agg.store.shards import Claim, Outbox, ShardStore
from stream_agg.store.view import View
from stream_agg.waiting import Wait
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.priority import Priority

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
_CHECK_SECONDS = 1.0

Work = dict[Claim, list[tuple[int, Entry]]]
"""Each shard's new log entries, with the version that each gives to what it touches."""


class Aggregate:
    """Owns the shards assigned to this worker.

    There is one way to recover, whatever went wrong: forget the shard, claim it again, send its
    outbox again, and read its log from the offset that Redis holds.
    """

    def __init__(
        self, settings: Settings, view: View, metrics: Metrics, priority: Priority, *, log_id: str
    ) -> None:
        self._settings, self._view, self._metrics = settings, view, metrics
        self._priority = priority
        self._store = ShardStore(view.client, settings, len(view.keys), log_id)
        self.publisher = Publisher(settings)
        self._claims: dict[int, Claim] = {}
        self._retry_at = self._check_at = 0.0
        self._has_redis = True
        self.redis = Wait()
        """Runs during each call to Redis, and on from one that failed until one succeeds."""
        self.claiming = Wait()
        """Runs while a shard is assigned but not held."""
        self.claiming.begin(certain=True)

    def process(self, assigned: Collection[int], batch: ShardBatch) -> dict[int, int]:
        """Process a batch, and return the next offset of each shard that is held."""
        self._claims = {
            number: claim for number, claim in self._claims.items() if number in assigned
        }
        try:
            self._claim(assigned)
            self._commit_in_order(self._unread(batch))
            self._check_redis(is_spare=not assigned)
            for claim in self._claims.values():
                if claim.outbox.rejections:  # Unlike a consensus, a repeat of these is a nuisance.
                    with self.redis:
                        self._store.empty_outbox(claim)
        except UNAVAILABLE as error:
            if self._has_redis:
                log.warning("Redis is unavailable; events wait in Kafka: %s", error)
            self._has_redis = False
            self.redis.begin(certain=True)
            self._let_go(list(self._claims.values()))
        if len(self._claims) == len(assigned):
            self.claiming.end()
        else:
            self.claiming.begin()
        self._metrics.shards.set(len(self._claims))
        return {number: claim.offset for number, claim in self._claims.items()}

    def _commit_in_order(self, work: Work) -> None:
        """Apply, store, publish. The caller acknowledges only after this returns.

        A crash before the store leaves no trace. A crash after it leaves the outbox, which the
        next owner publishes. A fenced shard publishes nothing, since its state was not stored.
        """
        if not work:
            return
        packets = [
            entry for entries in work.values() for _, entry in entries if type(entry) is Packet
        ]
        missing = {claim: _missing_states(claim, entries) for claim, entries in work.items()}
        with self.redis:
            self._store.fetch(missing)
        with self._priority.taken():
            advance({claim.shard: entries for claim, entries in work.items()})
            changes = {claim: claim.shard.take_changes() for claim in work}
            for claim, changed in changes.items():
                claim.outbox = _outbox(changed)

        with self.redis:
            stored = dict(zip(changes, self._store.commit(changes), strict=True))
        self._let_go([claim for claim in changes if not stored[claim]], "another owner has it")

        committed = [claim for claim in changes if stored[claim]]
        self._publish([claim.outbox for claim in committed])
        self._metrics.count_batch([changes[claim] for claim in committed], packets)
        if overtaken := self._let_go_of_lost(committed):
            self._republish([key for claim in overtaken for key in changes[claim].consensus])

    def _publish(self, outboxes: Sequence[Outbox]) -> None:
        topic = self._settings.topic("consensus")
        for outbox in outboxes:
            for key, event in zip(outbox.keys, outbox.consensus, strict=True):
                self.publisher.send(topic, key, event)
            self.publisher.dead_letter(outbox.rejections)
        self.publisher.flush()

    def _republish(self, questions: list[Key]) -> None:
        """A new owner may have published first, and compaction must keep the newest value."""
        with self.redis:
            states = [self._view.state(*key) for key in questions]
        events = [consensus_event(state) for state in states if state and state.estimate]
        self._publish([Outbox([event.key() for event in events], list(map(encode, events)))])

    def _unread(self, batch: ShardBatch) -> Work:
        """The entries that follow on from each held shard's offset. The log has no gaps."""
        work: Work = {}
        for number, records in batch.items():
            if claim := self._claims.get(number):
                for record in records:
                    if record.offset == claim.offset:
                        entry = shard_log.unpack(record.value, number, record.offset)
                        claim.offset += 1
                        version = claim.cursor.base + claim.offset
                        work.setdefault(claim, []).append((version, claim.cursor.admit(entry)))
        return work

    def _claim(self, assigned: Collection[int]) -> None:
        wanted = [number for number in assigned if number not in self._claims]
        if not wanted or time.monotonic() < self._retry_at:
            return
        with self.redis:
            self._view.models.check_layout(len(self._view.keys))
            claims = [self._store.claim(number) for number in wanted]
        self._publish([claim.outbox for claim in claims])
        self._claims |= {claim.number: claim for claim in claims}
        self._has_redis = True
        log.info("claimed shards", extra={"offsets": {each.number: each.offset for each in claims}})

    def _check_redis(self, *, is_spare: bool) -> None:
        """Notice a Redis that is away, wiped or rolled back, even while no events come."""
        if time.monotonic() < self._check_at:
            return
        self._check_at = time.monotonic() + _CHECK_SECONDS
        self._let_go_of_lost(list(self._claims.values()))
        if is_spare:  # It has no shard, but answers the HTTP API from Redis.
            with self.redis:
                self._view.models.check_layout(len(self._view.keys))
            self._has_redis = True

    def _let_go_of_lost(self, claims: list[Claim]) -> list[Claim]:
        """Forget and return those of the claims that Redis no longer shows."""
        if not claims:
            return []
        with self.redis:
            held = self._store.still_held(claims)
        lost = [claim for claim, is_held in zip(claims, held, strict=True) if not is_held]
        self._let_go(lost, "Redis no longer shows this worker's state")
        return lost

    def _let_go(self, claims: list[Claim], why: str = "") -> None:
        for claim in claims:
            del self._claims[claim.number]
            if why:
                log.warning("shard %d is fenced off: %s", claim.number, why)
                self._metrics.fenced.inc()
        if claims or not self._has_redis:
            # By then the group will have told a worker that it was evicted.
            self._retry_at = time.monotonic() + _RETRY_SECONDS


def _missing_states(claim: Claim, entries: list[tuple[int, Entry]]) -> set[Key]:
    packets = (entry for _, entry in entries if isinstance(entry, Packet))
    named = {(event.domain, event.question) for packet in packets for event in packet.events}
    return {key for key in named if key not in claim.shard.states}


def _outbox(changes: Changes) -> Outbox:
    events = changes.consensus.values()
    return Outbox([event.key() for event in events], list(map(encode, events)), changes.rejections)

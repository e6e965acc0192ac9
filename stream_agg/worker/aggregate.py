"""Aggregate: from the shard topic to Redis and the consensus topic, in the one safe order."""

import logging
import time
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import takewhile

from stream_agg.engine import shard_log
from stream_agg.engine.applying import advance, closings, due_to_close, questions_needed
from stream_agg.engine.log import Configuration, Entry, Packet, Removal, Step
from stream_agg.engine.presenting import consensus_event
from stream_agg.engine.shard import Changes
from stream_agg.events.output import ConsensusEvent
from stream_agg.kafka.progress import InputProgress
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.shard_reader import ShardBatch
from stream_agg.kafka.shard_writer import ShardWriter
from stream_agg.kafka.topics import Topic, ensure_topics
from stream_agg.outputs.sinks.consensus import ConsensusSinks
from stream_agg.settings import Settings
from stream_agg.store.claim import Claim, Outbox
from stream_agg.store.connection import UNAVAILABLE
from stream_agg.store.keys import decode_event_key
from stream_agg.store.overview import Overview
from stream_agg.store.shards import ShardStore
from stream_agg.views import MAIN
from stream_agg.waiting import Wait
from stream_agg.worker.checkpoints import claim_shards
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.passes import Refresher
from stream_agg.worker.ticker import Ticker
from stream_agg.worker.turns import Turns

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
_CHECK_SECONDS = 1.0
_QUESTIONS_AT_ONCE = 2000

Work = dict[Claim, list[tuple[int, Step]]]
"""Each shard's new log entries, with the version that each gives to what it touches."""


class Aggregate:
    """Owns the shards assigned to this worker.

    There is one way to recover, whatever went wrong: forget the shard, claim it again, send its
    outbox again, and read its log from the offset that Redis holds.
    """

    def __init__(
        self,
        settings: Settings,
        overview: Overview,
        metrics: Metrics,
        turns: Turns,
        *,
        log_id: str,
        checkpoints: Topic | None = None,
    ) -> None:
        self._settings, self._overview, self._metrics = settings, overview, metrics
        self._turns = turns
        self.store = ShardStore(overview.client, settings, len(overview.keys), log_id)
        self._checkpoints, self._refresher = checkpoints, Refresher()
        self.input_progress = InputProgress(settings)
        """The caller must run it, or no time passes in quiet domains."""
        self._ticker = Ticker(self.input_progress)
        self.publisher = Publisher(settings)
        self._writer = ShardWriter(self.publisher, settings.topic("shards"))
        self._claims: dict[int, Claim] = {}
        self._retry_at = self._check_at = 0.0
        self._has_redis, self._has_views_topic = True, bool(settings.views)
        self.redis = Wait()
        """Runs during each call to Redis, and on from one that failed until one succeeds."""
        self.claiming = Wait()
        """Runs while a shard is assigned but not held."""
        self.claiming.begin(certain=True)
        self._sinks = None
        if settings.sinks_of("consensus"):
            self._sinks = ConsensusSinks(settings, overview.client, self.publisher, self.redis)
            self.store.sinks = self._sinks.identity

    def claims(self) -> list[Claim]:
        """The shards that are held now. Any thread may ask."""
        return list(self._claims.values())

    def process(self, assigned: Collection[int], batch: ShardBatch) -> dict[int, int]:
        """Process a batch, and return the next offset of each shard that is held."""
        for claim in self.claims():
            if claim.number not in assigned:
                self._drop(claim)
        try:
            self._claim(assigned)
            for work in self._new_entries(batch):
                self._commit_in_order(work)
            self._check_redis(is_spare=not assigned)
            for claim in self._claims.values():
                if claim.outbox.rejections:  # Unlike a consensus, a repeat of these is a nuisance.
                    with self.redis:
                        self.store.empty_outbox(claim)
            for claim, refresh in self._refresher.slices():
                self._writer.write_slice(refresh, claim.number)
            for claim, tick in self._ticker.ticks(self.claims()):
                self._writer.write_tick(tick, claim.number)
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
        return self._report_offsets()

    def _report_offsets(self) -> dict[int, int]:
        offsets = {number: claim.offset for number, claim in self._claims.items()}
        self._turns.note_stored(offsets)
        return offsets

    def _commit_in_order(self, work: Work) -> None:
        """Apply, store, publish. The caller acknowledges only after this returns.

        A crash before the store leaves no trace. A crash after it leaves the outbox, which the
        next owner publishes. A fenced shard publishes nothing, since its state was not stored.
        """
        packets = {
            claim: [entry for _, entry in entries if type(entry) is Packet]
            for claim, entries in work.items()
        }
        wanted = {
            claim: (
                questions_needed(claim.shard, [entry for _, entry in entries]),
                _expiry_time(claim, entries),
            )
            for claim, entries in work.items()
        }
        with self.redis:
            self.store.fetch(wanted)
            for claim, entries in work.items():
                if entries and type(first := entries[0][1]) is Removal:
                    self.store.fetch_removed(claim, first.domain)
        with self._turns.computing():
            began = time.thread_time()
            advance({claim.shard: entries for claim, entries in work.items()})
            changes = {claim: claim.shard.take_changes() for claim in work}
            self._refresher.note_batch(work, changes, time.thread_time() - began)
            for claim, changed in changes.items():
                self._fill_outbox(claim, changed)

        with self.redis:
            stored = dict(zip(changes, self.store.commit(changes), strict=True))
        self._let_go([claim for claim in changes if not stored[claim]], "Redis refused its commit")
        self._report_offsets()

        committed = [claim for claim in changes if stored[claim]]
        self._publish([claim.outbox for claim in committed])
        all_packets = [packet for each in packets.values() for packet in each]
        self._metrics.count_batch([changes[claim] for claim in committed], all_packets)
        for claim in self._let_go_of_lost([claim for claim in committed if claim.outbox.keys]):
            self._republish([*changes[claim].consensus.values(), *changes[claim].views.values()])

    def _fill_outbox(self, claim: Claim, changes: Changes) -> None:
        """What the batch publishes: its own consensus events, released ones, and tombstones."""
        fetched, views = claim.fetched, claim.shard.settings.views_of
        events: dict[tuple[str, ...], ConsensusEvent | None] = {}
        events.update(changes.consensus.items())
        events.update(changes.views.items())
        gone = set(fetched.expired).difference(changes.states, fetched.removed)
        ended = [*gone, *fetched.removed]
        in_views = ((*key, view) for key in ended for view in views(key[0]))
        for key in {*fetched.released, *ended, *in_views} - events.keys():
            named, view = (key[0], key[1]), key[2] if key[2:] else MAIN
            state = claim.shard.states.get(named)
            if state and state.estimate_in(view) and named not in gone:
                events[key] = consensus_event(state, view)
            elif self._settings.tombstones or not (state or named in gone):
                events[key] = None  # Only a removal leaves nothing of a question.
        claim.outbox = Outbox.of(events, changes.rejections)
        claim.withhold_if_behind()

    def _publish(self, outboxes: Sequence[Outbox]) -> None:
        topics = self._settings.topic("consensus"), self._settings.topic("views")
        if not self._has_views_topic and any(outbox.views for outbox in outboxes):
            ensure_topics(self._settings, ["views"])  # The log has views that the settings lack.
            self._has_views_topic = True
        if self._sinks:  # First, since a version that a crash cuts off may never be sent again.
            self._sinks.record(outboxes)
        for outbox in outboxes:
            first_view = len(outbox.keys) - outbox.views
            for at, (key, event) in enumerate(zip(outbox.keys, outbox.consensus, strict=True)):
                self.publisher.send(topics[at >= first_view], key, event or None)
            self.publisher.dead_letter(outbox.rejections)
        self.publisher.flush()
        self._metrics.published.inc(sum(len(outbox.keys) for outbox in outboxes))
        if self._sinks:
            self._sinks.publish(outboxes)

    def _republish(self, published: Sequence[ConsensusEvent]) -> None:
        """A new owner may have published first, and compaction must keep the newest value."""
        if self._sinks:
            self._sinks.recall(published)
        events: dict[tuple[str, ...], ConsensusEvent | None] = {}
        for sent in published:
            with self.redis:
                state, view = self._overview.state(sent.domain, sent.question), sent.view or MAIN
            if state and state.estimate_in(view) and state.of_view(view).version > sent.version:
                events[decode_event_key(sent.key())] = consensus_event(state, view)
        self._publish([Outbox.of(events, [])])

    def _new_entries(self, batch: ShardBatch) -> Iterator[Work]:
        """The entries that follow on from each held shard's offset. The log has no gaps.

        A batch that bears on many questions comes a few shards at a time, since all the questions
        of one commit are in memory together. Commit each part before asking for the next.
        """
        work: Work = {}
        questions = 0
        for claim in self.claims():
            entries: deque[Entry] = deque()
            for record in batch.get(claim.number, ()):
                if record.offset == claim.offset + len(entries):
                    entries.append(shard_log.unpack(record.value, claim.number, record.offset))
            while (due := _count_due(claim, entries)) >= _QUESTIONS_AT_ONCE or _removes(entries):
                for step in _in_steps(claim, entries.popleft()):
                    yield {claim: [step]}
                    if claim.number not in self._claims:
                        entries.clear()
                        break
            questions += due + sum(len(each.events) for each in entries if type(each) is Packet)
            if entries or (claim.has_work_of_its_own and claim.number in self._claims):
                work[claim] = list(map(claim.admit, entries))
            if questions >= _QUESTIONS_AT_ONCE:
                yield work
                work, questions = {}, 0
        if work:
            yield work

    def _claim(self, assigned: Collection[int]) -> None:
        wanted = [number for number in assigned if number not in self._claims]
        if not wanted or time.monotonic() < self._retry_at:
            return
        if self._sinks and not self._sinks.get_ready():
            return
        with self.redis:
            claims = claim_shards(self._settings, self.store, self._checkpoints, wanted)
        for claim in claims:
            claim.withhold_if_behind()
            self._refresher.note(claim, claim.shard.summaries)
        self._publish([claim.outbox for claim in claims])
        self._claims |= {claim.number: claim for claim in claims}
        self._has_redis = True
        if claims:
            offsets = {claim.number: claim.offset for claim in claims}
            log.info("claimed shards", extra={"offsets": offsets})

    def _check_redis(self, *, is_spare: bool) -> None:
        """Notice a Redis that is away, wiped or rolled back, even while no events come."""
        if time.monotonic() < self._check_at:
            return
        self._check_at = time.monotonic() + _CHECK_SECONDS
        self._let_go_of_lost(list(self._claims.values()))
        now = time.time()
        with self.redis:
            due = [each.number for each in self.claims() if each.expiry.is_due(now)]
        if due:  # Questions expire only when a packet comes.
            self._writer.write(Packet("", "", 0, now, [], {}), due)
        if is_spare:  # It has no shard, but answers the HTTP API from Redis.
            with self.redis:
                self._overview.models.check_layout(len(self._overview.keys))
            self._has_redis = True

    def _let_go_of_lost(self, claims: list[Claim]) -> list[Claim]:
        """Forget and return those of the claims that Redis no longer shows."""
        if not claims:
            return []
        with self.redis:
            held = self.store.still_held(claims)
        lost = [claim for claim, is_held in zip(claims, held, strict=True) if not is_held]
        self._let_go(lost, "Redis no longer shows this worker's state")
        return lost

    def _let_go(self, claims: list[Claim], why: str = "") -> None:
        for claim in claims:
            self._drop(claim)
            if why:
                log.warning("shard %d is fenced off: %s", claim.number, why)
                self._metrics.fenced.inc()
        if claims or not self._has_redis:
            # By then the group will have told a worker that it was evicted.
            self._retry_at = time.monotonic() + _RETRY_SECONDS

    def _drop(self, claim: Claim) -> None:
        del self._claims[claim.number]
        self.store.let_go(claim)
        self._refresher.forget(claim)


def _expiry_time(claim: Claim, entries: Iterable[tuple[int, Step]]) -> float:
    """Up to when questions may be dropped with this batch. New settings may keep them longer."""
    steps = takewhile(lambda step: type(step) is not Configuration, (step for _, step in entries))
    return max([claim.shard.received, *(step.received for step in steps if type(step) is Packet)])


def _removes(entries: Iterable[Entry]) -> bool:
    """A removal needs a commit of its own."""
    return Removal in map(type, entries)


def _count_due(claim: Claim, entries: Iterable[Entry]) -> int:
    return len(due_to_close(claim.shard, entries, _QUESTIONS_AT_ONCE))


def _in_steps(claim: Claim, entry: Entry) -> Iterator[tuple[int, Step]]:
    """The shard's next entry. Its offset moves on only with the last step."""
    if type(entry) is Packet:
        for closing in closings(claim.shard, entry, _QUESTIONS_AT_ONCE):
            yield claim.cursor.version_at(claim.offset), closing
    yield claim.admit(entry)

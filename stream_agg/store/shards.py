"""A shard's state in Redis, as its owner claims, loads and commits it."""

import logging
import threading
import time
import uuid
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain

import msgspec

from stream_agg.engine.cursor import Cursor, known_topic_id
from stream_agg.engine.domain import DomainSummary
from stream_agg.engine.format import FORMAT, require_known
from stream_agg.engine.recent import kept_for
from stream_agg.engine.refits import shared_copy
from stream_agg.engine.shard import Changes, Key, Shard
from stream_agg.engine.track_records import TABLES
from stream_agg.errors import StreamAggError
from stream_agg.settings import Settings
from stream_agg.store.claim import Claim, Fetched, Outbox
from stream_agg.store.connection import Client, location
from stream_agg.store.expiry import ExpiryIndex
from stream_agg.store.inventory import LISTED, LostKeyError, ask_for_lost_key, require_all_keys
from stream_agg.store.keys import (
    ShardKeys,
    all_keys,
    decode_event_key,
    decode_fits,
    decode_profile,
    decode_summary,
    decoded_names,
    fits_field,
    is_unfinished_copy,
    member,
)
from stream_agg.store.questions import (
    READ_AT_ONCE,
    QuestionCache,
    QuestionWriter,
    ask_for_questions,
    by_domain,
    decode_questions,
    decode_state,
    encode,
)
from stream_agg.store.transaction import Transaction, Written
from stream_agg.store.windows import Windows, shard_share
from stream_agg.views import split_scope

log = logging.getLogger(__name__)

_FEED_LENGTH = 32
_INVENTORY_SECONDS = 0.9
_RELEASE_AT_ONCE = 2000


class ShardStore:
    def __init__(self, client: Client, settings: Settings, shards: int, log_id: str) -> None:
        self.client, self._settings, self.shards, self.log_id = client, settings, shards, log_id
        self.sinks = ""
        """Names the sinks that get what this worker commits."""
        self.output = ""
        """Likewise for the consensus topic. Without it, a claim never fills that topic again."""
        self._cache = QuestionCache()
        self._committing = threading.Lock()

    def keys(self, number: int) -> ShardKeys:
        return ShardKeys(self._settings.prefix, number)

    def take_over(self, number: int) -> tuple[str, int, Cursor | None]:
        """Fence off a shard's owner. Return the new token, and the offset and cursor if stored.

        A shard that has lost a key has no cursor. Call `clear` before loading one that has none.
        """
        client, keys = self.client, self.keys(number)
        token = uuid.uuid4().hex
        version, cursor = client.hmget(keys.meta, ["format", "cursor"])
        require_known(int(version or FORMAT), "the state in Redis")
        require_own_log(self._settings, [Cursor.stored(cursor)], self.log_id)
        client.hset(keys.meta, mapping={"owner": token, "format": FORMAT})
        offset, cursor = client.hmget(keys.meta, ["offset", "cursor"])
        try:
            require_all_keys(client, keys.meta)
        except LostKeyError as error:
            log.warning("rebuilding a shard in Redis, since %s", error, extra={"shard": number})
            cursor = None
        return token, int(offset or 0), Cursor.stored(cursor) if cursor else None

    def clear(self, tokens: Mapping[int, str]) -> None:
        """Delete what is left of lost shards, so that nothing is counted twice in rebuilding them.

        The keys that list the others may be among the lost, so all of Redis is searched.
        """
        found = set(all_keys(self.client, self._settings.prefix)) if tokens else ()
        for number, token in tokens.items():
            meta = self.keys(number).meta
            own = (key for key in found if key.startswith(meta.removesuffix("meta")))
            transaction = Transaction(meta, {"owner": token})
            transaction.delete(key for key in own if not is_unfinished_copy(key))
            transaction.set_fields(meta, {"owner": token, "format": FORMAT})
            transaction.run(self.client)

    def load(self, number: int, token: str, log_end: int = 0) -> Claim:
        """Load a shard that was taken over: all of it but its questions, which are only indexed."""
        client, keys = self.client, self.keys(number)
        stored = client.hmget(keys.meta, ["offset", "cursor", "outbox", "settings"])
        offset, cursor, outbox, configuration = stored
        shard = Shard(self._settings)
        claim = Claim(
            number,
            keys,
            token,
            shard,
            Cursor.stored(cursor),
            msgspec.msgpack.decode(outbox, type=Outbox) if outbox else Outbox(),
            stored_offset=int(offset or 0),
            offset=int(offset or 0),
            questions=QuestionWriter(keys),
            windows=Windows(client, keys),
            expiry=ExpiryIndex(client, keys, shard),
            log_end=log_end,
            has_withheld=bool(client.exists(keys.withheld)),
        )
        require_own_log(self._settings, [claim.cursor], self.log_id)
        claim.cursor.log_id = self.log_id or known_topic_id(claim.cursor.log_id)
        shard.configure(configuration or b"")
        shard.received, shard.floor = claim.cursor.received, claim.cursor.floor
        shard.retention.reckoning = claim.cursor.reckoning
        for digest, timestamp in client.hscan_iter(keys.erased, count=READ_AT_ONCE):
            shard.erased[digest.decode()] = int(timestamp)
        for domain, summary in client.hgetall(keys.summaries).items():
            self._load_domain(claim, domain.decode(), decode_summary(summary))
        self._withhold_for_new_topics(claim)
        self._take_inventory(claim)
        _mark_if_caught_up(transaction := _guarded(claim), claim)
        transaction.run(client)
        return claim

    def let_go(self, claim: Claim) -> None:
        self._cache.drop(claim.shard)

    def still_held(self, claims: Sequence[Claim]) -> list[bool]:
        """Whether Redis still shows each claim, at the offset that it committed, with its keys."""
        pipeline, now = self.client.pipeline(transaction=False), time.monotonic()
        for claim in claims:
            pipeline.hmget(claim.keys.meta, ["owner", "offset"])
        due = [claim for claim in claims if now >= claim.inventory_at]
        for claim in due:
            ask_for_lost_key(pipeline, claim.keys.meta, claim.inventory_cursor)
        replies = pipeline.execute()
        held = {
            claim: owner == claim.token.encode() and int(offset or 0) == claim.stored_offset
            for claim, (owner, offset) in zip(claims, replies, strict=False)
        }
        for claim, (cursor, lost) in zip(due, replies[len(claims) :], strict=True):
            claim.inventory_cursor, claim.inventory_at = cursor, now + _INVENTORY_SECONDS
            held[claim] &= not lost
        return list(held.values())

    def fetch(self, wanted: Mapping[Claim, tuple[Collection[Key], float]]) -> None:
        """Load those of the wanted questions that exist, and find what is due by the given time."""
        pipeline = self.client.pipeline(transaction=False)
        expiring = [claim for claim, (_, now) in wanted.items() if claim.expiry.may_be_due(now)]
        for claim in expiring:
            claim.expiry.ask(pipeline, wanted[claim][1])
        readers = []
        for claim, (keys, _) in wanted.items():
            released = self._withheld(claim) if claim.can_release else []
            named = (*keys, *((key[0], key[1]) for key in released))
            missing = {key for key in named if key not in claim.shard.states}
            claim.fetched = Fetched(missing, released=released)
            if claim.expiry.is_stale:
                claim.fetched.expired, claim.fetched.reindexed = claim.expiry.sweep()
            for domain, names in by_domain(missing).items():
                for start in range(0, len(names), READ_AT_ONCE):
                    part = names[start : start + READ_AT_ONCE]
                    ask_for_questions(pipeline, claim.keys, domain, part)
                    readers.append(claim)
        replies = iter(pipeline.execute())
        for claim in expiring:
            claim.fetched.expired = claim.expiry.expired(next(replies), next(replies))
        for claim, reply in zip(readers, replies, strict=True):
            for loaded in decode_questions(reply):
                claim.shard.states[loaded.state.domain, loaded.state.question] = loaded.state
                claim.questions.note_loaded(loaded)

    def fetch_removed(self, claim: Claim, domain: str) -> None:
        """After `fetch`, for a batch that removes the domain."""
        names = self.client.hkeys(claim.keys.states(domain))
        claim.fetched.removed = [(domain, name.decode()) for name in names]

    def commit(self, work: Mapping[Claim, Changes]) -> list[bool]:
        """Store each shard's changes, offset and outbox in one step, unless it was fenced off."""
        pipeline = self.client.pipeline(transaction=False)
        transactions = {claim: self._transaction(claim, changes) for claim, changes in work.items()}
        with self._committing:
            for claim, transaction in transactions.items():
                transaction.run(pipeline)
                if claim.written:
                    claim.written.add(transaction.commands())
                    claim.written.has_erasure |= any(not e.questions for e in work[claim].erasures)
                    claim.written.has_erasure |= bool(work[claim].removed)
            applied = [bool(reply) for reply in pipeline.execute()]
        for claim, changes in work.items():
            claim.stored_offset, fetched = claim.offset, claim.fetched
            for key in fetched.expired:
                if key not in changes.states:
                    claim.shard.forget(key)
            claim.expiry.note_commit(changes.states.values(), fetched.expired)
            used = {*changes.states, *fetched.loaded, *fetched.expired, *fetched.removed}
            self._cache.settle(claim.shard, claim.questions, used)
        self._cache.trim()
        return applied

    def take_written(self, claim: Claim) -> Written | None:
        """From any thread: what has been committed since the last call, or None at the first."""
        with self._committing:
            written, claim.written = claim.written, Written()
        return written

    def empty_outbox(self, claim: Claim) -> None:
        """Note that the outbox was delivered, so that the next owner need not send it again."""
        claim.outbox = Outbox()
        transaction = _guarded(claim)
        transaction.add("HDEL", claim.keys.meta, ["outbox"])
        transaction.run(self.client)

    def _take_inventory(self, claim: Claim) -> None:
        """List the keys of a shard that an earlier release stored. Any other has its summaries'."""
        keys, domains = claim.keys, claim.shard.summaries
        if domains and not self.client.hexists(keys.meta, LISTED + keys.summaries.split(":")[-1]):
            transaction = _guarded(claim)
            transaction.name(chain(keys.fixed(), *map(keys.of_domain, domains)))
            transaction.run(self.client)

    def _withhold_for_new_topics(self, claim: Claim) -> None:
        """Have every question published again, unless the last commit was made for these topics."""
        client, keys = self.client, claim.keys
        sinks, output = client.hmget(keys.meta, ["sinks", "output"])
        if not self.sinks:
            client.hdel(keys.meta, "sinks")
        has_new_sinks = self.sinks and sinks != self._sinks_at(claim).encode()
        # State that does not name its topic is older, after a gap, than what that topic may hold.
        is_new = output != self.output.encode() if output else not claim.cursor.gaps
        if has_new_sinks or (self.output and is_new):
            for domain in claim.shard.summaries:
                names = client.zscan_iter(keys.questions(domain), count=READ_AT_ONCE)
                questions = [(domain, name.decode()) for name, _ in names]
                for view in claim.shard.settings.recipes(domain):
                    claim.withholding += [member((*x, view) if view else x) for x in questions]

    def _sinks_at(self, claim: Claim) -> str:
        """With the offset in it, the field no longer matches after a gap has been skipped."""
        return f"{claim.offset} {self.sinks}"

    def _withheld(self, claim: Claim) -> list[tuple[str, ...]]:
        members = self.client.zrange(claim.keys.withheld, 0, _RELEASE_AT_ONCE - 1)
        claim.has_withheld = len(members) == _RELEASE_AT_ONCE
        return list(map(decode_event_key, members))

    def _load_domain(self, claim: Claim, domain: str, summary: DomainSummary) -> None:
        client, keys, shard = self.client, claim.keys, claim.shard
        shard.summaries[domain] = summary
        for fits in map(decode_fits, client.hvals(keys.fits(domain))):
            shard.fits[fits[0].domain, fits[0].kind] = list(map(shared_copy, fits))
        for name, stored in client.hgetall(keys.profiles(domain)).items():
            shard.profiles[domain].put(name.decode(), decode_profile(stored))
        for kind in summary.outcomes:
            for table in TABLES:
                rows = client.hgetall(keys.track_records(domain, kind, table))
                shard.track_records(domain, kind, table).merge(decoded_names(rows))
        questions = client.zrange(keys.unresolved(domain), 0, -1)
        for start in range(0, len(questions), READ_AT_ONCE):
            stored = client.hmget(keys.states(domain), questions[start : start + READ_AT_ONCE])
            for state in map(decode_state, filter(None, stored)):
                shard.timers.update(state)

    def _transaction(self, claim: Claim, changes: Changes) -> Transaction:
        keys, shard = claim.keys, claim.shard
        transaction = _guarded(claim)
        for domain in {domain for domain, _ in claim.fetched.loaded}:
            transaction.name([keys.states(domain), keys.earlier_forecasts(domain)])
        claim.cursor.received, claim.cursor.reckoning = shard.received, shard.retention.reckoning
        meta: dict[str, str | bytes] = {"format": str(FORMAT), "cursor": encode(claim.cursor)}
        if claim.offset:  # The guard expects an offset of 0 to be an absent field.
            meta |= {"offset": str(claim.offset)}
        if changes.is_configured:
            meta |= {"settings": shard.configuration}
        if self.sinks:
            meta |= {"sinks": self._sinks_at(claim)}
        if self.output:
            meta |= {"output": self.output}
        transaction.set_fields(keys.meta, meta | {"outbox": encode(claim.outbox)})
        _mark_if_caught_up(transaction, claim)
        if consensus := list(filter(None, claim.outbox.consensus)):
            entry = ["MAXLEN", _FEED_LENGTH, "*", "events", b"\n".join(consensus)]
            transaction.add("XADD", keys.feed, entry)
        transaction.add("ZREM", keys.withheld, list(map(member, claim.fetched.released)))
        transaction.set_scores(keys.withheld, dict.fromkeys(claim.withholding, 0))
        claim.has_withheld, claim.withholding = claim.has_withheld or bool(claim.withholding), []

        _write_domains(transaction, keys, shard, changes)
        claim.questions.drop(transaction, claim.fetched.expired)
        if claim.fetched.reindexed:
            claim.questions.reindex(transaction, claim.fetched.reindexed, shard.retention)
        claim.questions.write(transaction, changes.states, shard.retention)
        _write_scorecards(transaction, keys, changes)
        for erasure in changes.erasures:
            claim.windows.erase(erasure, changes)
        for window, samples in changes.samples.items():
            share = shard_share(kept_for(shard.settings.window_for(window[0])), self.shards)
            claim.windows.write(transaction, window, samples, share)
        for domain in changes.removed:
            claim.windows.forget(domain)
            transaction.add("ZREM", keys.expiry, list(map(member, claim.fetched.removed)))
            transaction.set_fields(keys.summaries, {domain: None})
            transaction.delete(keys.of_domain(domain))
        return transaction


def require_own_log(settings: Settings, cursors: Iterable[Cursor], log_id: str) -> None:
    if any(cursor.is_for_another(log_id) for cursor in cursors):
        raise StreamAggError(
            f"the state under the prefix {settings.prefix} in Redis at {location(settings)} was "
            f"made from another shard topic than this {settings.topic('shards')}. It may be "
            "another deployment's, so check broker and redis_url, or choose another prefix. If it "
            "is this one's, as after a move, run `stream-agg state skip-gap` to go on from it"
        )


def _write_scorecards(transaction: Transaction, keys: ShardKeys, changes: Changes) -> None:
    for domain, questions in by_domain(changes.scorecards).items():
        cards = [(name, changes.scorecards[domain, name]) for name in questions]
        transaction.set_fields(
            keys.scorecards(domain), {q: encode(x) if x else None for q, x in cards}
        )
        transaction.set_scores(keys.cutoffs(domain), {q: x.cutoff if x else None for q, x in cards})


def _write_domains(
    transaction: Transaction, keys: ShardKeys, shard: Shard, changes: Changes
) -> None:
    summaries = {domain: encode(shard.summaries[domain]) for domain in changes.domains}
    transaction.set_fields(keys.summaries, summaries)
    for scope, kind in changes.fits:
        (domain, view), fits = split_scope(scope), shard.fits[scope, kind]
        stored = {fits_field(kind, view): encode(fits) if fits else None}
        transaction.set_fields(keys.fits(domain), stored)
    for table in changes.track_record_tables:
        rows = shard.track_record_tables[table].take_changes()
        transaction.set_fields(keys.track_records(*table), rows)
    for domain, name in changes.profiles:
        state = shard.profiles[domain].by_name.get(name)
        transaction.set_fields(keys.profiles(domain), {name: encode(state) if state else None})
    digests = (erasure.digest for erasure in changes.erasures)
    transaction.set_fields(keys.erased, {digest: str(shard.erased[digest]) for digest in digests})


def _mark_if_caught_up(transaction: Transaction, claim: Claim) -> None:
    """For readers that cannot ask Kafka. The mark is the owner's token, so a new claim voids it."""
    if not claim.is_catching_up:
        transaction.set_fields(claim.keys.meta, {"caught_up": claim.token})


def _guarded(claim: Claim) -> Transaction:
    """Writes that apply only while Redis shows this claim, at the offset it last committed."""
    guards: dict[str, str | int] = {"owner": claim.token, "offset": claim.stored_offset or ""}
    return Transaction(claim.keys.meta, guards, has_inventory=True)

"""A shard's state in Redis, as its owner claims, loads and commits it."""

import uuid
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import msgspec
from msgspec import Struct

from stream_agg.engine.consensus import newest_time
from stream_agg.engine.cursor import Cursor, known_topic_id
from stream_agg.engine.format import FORMAT, require_known
from stream_agg.engine.log import FittedModel
from stream_agg.engine.question import QuestionState
from stream_agg.engine.shard import Changes, DomainSummary, Key, Shard
from stream_agg.engine.track_records import TABLES
from stream_agg.errors import StreamAggError
from stream_agg.events.rejection import Rejection
from stream_agg.settings import Settings
from stream_agg.store.connection import Client
from stream_agg.store.keys import ShardKeys, member
from stream_agg.store.transaction import Transaction

encode = msgspec.msgpack.Encoder().encode
decode_state = msgspec.msgpack.Decoder(QuestionState).decode
decode_summary = msgspec.msgpack.Decoder(DomainSummary).decode
decode_fits = msgspec.msgpack.Decoder(list[FittedModel]).decode

_FEED_LENGTH = 32
_LOAD_AT_ONCE = 1000
_EXPIRE_AT_ONCE = 2000


class Outbox(Struct, array_like=True):
    """What the last commit has to publish. It is sent again by whoever claims the shard next."""

    keys: list[bytes] = []
    consensus: list[bytes] = []
    rejections: list[Rejection] = []


@dataclass(eq=False)
class Claim:
    """One worker's hold on one shard. A later claim by anyone fences it off."""

    number: int
    keys: ShardKeys
    token: str
    shard: Shard
    cursor: Cursor
    outbox: Outbox
    stored_offset: int
    offset: int
    """The next offset of the shard's log to apply."""
    expired: list[Key] = field(default_factory=list)


class ShardStore:
    def __init__(self, client: Client, settings: Settings, shards: int, log_id: str) -> None:
        self._client, self._settings, self._shards = client, settings, shards
        self._log_id = log_id

    def claim(self, number: int) -> Claim:
        """Take over a shard, and load all of it but the questions that are no longer open."""
        client, keys = self._client, ShardKeys(self._settings.prefix, number)
        token = uuid.uuid4().hex
        require_known(int(client.hget(keys.meta, "format") or FORMAT), "the state in Redis")
        client.hset(keys.meta, mapping={"owner": token, "format": FORMAT})
        offset, cursor, outbox = client.hmget(keys.meta, ["offset", "cursor", "outbox"])
        claim = Claim(
            number,
            keys,
            token,
            Shard(self._settings),
            Cursor.stored(cursor),
            msgspec.msgpack.decode(outbox, type=Outbox) if outbox else Outbox(),
            stored_offset=int(offset or 0),
            offset=int(offset or 0),
        )
        if claim.cursor.is_for_another(self._log_id):
            raise StreamAggError(
                f"the state of shard {number} in Redis was made from another shard topic than this "
                f"{self._settings.topic('shards')}; to go on from it, run "
                "`stream-agg state skip-gap`"
            )
        claim.cursor.log_id = self._log_id or known_topic_id(claim.cursor.log_id)
        claim.shard.received = claim.cursor.received
        for domain, summary in client.hgetall(keys.summaries).items():
            self._load_domain(claim, domain.decode(), decode_summary(summary))
        return claim

    def still_held(self, claims: Sequence[Claim]) -> list[bool]:
        """Whether Redis still shows each claim, at the offset that it committed."""
        pipeline = self._client.pipeline(transaction=False)
        for claim in claims:
            pipeline.hmget(claim.keys.meta, ["owner", "offset"])
        return [
            owner == claim.token.encode() and int(offset or 0) == claim.stored_offset
            for claim, (owner, offset) in zip(claims, pipeline.execute(), strict=True)
        ]

    def fetch(self, wanted: Mapping[Claim, Collection[Key]]) -> None:
        """Load those of the wanted questions that exist, and note which others have expired."""
        pipeline = self._client.pipeline(transaction=False)
        readers = []
        for claim in wanted:
            before = f"({claim.shard.received!r}"
            pipeline.zrangebyscore(claim.keys.expiry, "-inf", before, 0, _EXPIRE_AT_ONCE)
        for claim, keys in wanted.items():
            for domain, questions in _by_domain(keys).items():
                pipeline.hmget(claim.keys.states(domain), questions)
                readers.append(claim)
        replies = pipeline.execute()
        for claim, members in zip(wanted, replies, strict=False):
            claim.expired = [msgspec.json.decode(each, type=Key) for each in members]
        for claim, states in zip(readers, replies[len(wanted) :], strict=True):
            for stored in filter(None, states):
                claim.shard.adopt(decode_state(stored))

    def commit(self, work: Mapping[Claim, Changes]) -> list[bool]:
        """Store each shard's changes, offset and outbox in one step, unless it was fenced off."""
        pipeline = self._client.pipeline(transaction=False)
        for claim, changes in work.items():
            self._transaction(claim, changes).run(pipeline)
        applied = [bool(reply) for reply in pipeline.execute()]
        for claim, changes in work.items():
            claim.stored_offset = claim.offset
            for key in claim.expired:
                if key not in changes.states:
                    claim.shard.forget(key)
            claim.expired = []
            claim.shard.release_ended()
        return applied

    def empty_outbox(self, claim: Claim) -> None:
        """Note that the outbox was delivered, so that the next owner need not send it again."""
        claim.outbox = Outbox()
        transaction = _guarded(claim)
        transaction.add("HDEL", claim.keys.meta, ["outbox"])
        transaction.run(self._client)

    def _load_domain(self, claim: Claim, domain: str, summary: DomainSummary) -> None:
        client, keys, shard = self._client, claim.keys, claim.shard
        shard.summaries[domain] = summary
        for fits in map(decode_fits, client.hvals(keys.fits(domain))):
            shard.fits[domain, fits[0].kind] = fits
        for kind in summary.outcomes:
            for table in TABLES:
                rows = client.hgetall(keys.track_records(domain, kind, table))
                shard.track_records(domain, kind, table).merge(decoded_names(rows))
        questions = client.zrange(keys.unresolved(domain), 0, -1)
        for start in range(0, len(questions), _LOAD_AT_ONCE):
            stored = client.hmget(keys.states(domain), questions[start : start + _LOAD_AT_ONCE])
            for state in map(decode_state, filter(None, stored)):
                if state.status == "open":
                    shard.adopt(state)

    def _transaction(self, claim: Claim, changes: Changes) -> Transaction:
        keys, shard = claim.keys, claim.shard
        transaction = _guarded(claim)
        claim.cursor.received = shard.received
        meta = {"offset": str(claim.offset), "cursor": encode(claim.cursor)}
        transaction.set_fields(keys.meta, meta | {"outbox": encode(claim.outbox)})
        if consensus := claim.outbox.consensus:
            entry = ["MAXLEN", _FEED_LENGTH, "*", "events", b"\n".join(consensus)]
            transaction.add("XADD", keys.feed, entry)
        summaries = {domain: encode(shard.summaries[domain]) for domain in changes.domains}
        transaction.set_fields(keys.summaries, summaries)
        for domain, kind in changes.fits:
            transaction.set_fields(keys.fits(domain), {kind: encode(shard.fits[domain, kind])})
        for table in changes.track_record_tables:
            rows = shard.track_record_tables[table].take_changes()
            transaction.set_fields(keys.track_records(*table), rows)
        _drop_states(transaction, keys, claim.expired)
        _write_states(transaction, keys, changes.states)
        self._write_windows(transaction, keys, changes)
        return transaction

    def _write_windows(self, transaction: Transaction, keys: ShardKeys, changes: Changes) -> None:
        for (domain, kind), samples in changes.samples.items():
            data, order = keys.window(domain, kind), keys.window_order(domain, kind)
            gone = [question for question, sample in samples.items() if sample is None]
            transaction.add("HDEL", data, gone)
            transaction.add("ZREM", order, gone)
            kept = [sample for sample in samples.values() if sample]
            transaction.set_fields(data, {sample.question: encode(sample) for sample in kept})
            transaction.set_scores(order, {sample.question: sample.resolved for sample in kept})
            transaction.trim(
                order, data, shard_share(self._settings.window_for(domain), self._shards)
            )


def _guarded(claim: Claim) -> Transaction:
    """Writes that apply only while Redis shows this claim, at the offset it last committed."""
    return Transaction(claim.keys.meta, {"owner": claim.token, "offset": claim.stored_offset or ""})


def shard_share(window: int, shards: int) -> int:
    """How much of a window one shard keeps: its mean share and four standard deviations."""
    mean = window / shards
    return min(window, int(mean + 4 * mean**0.5 + 4))


def decoded_names(rows: Mapping[bytes, bytes]) -> dict[str, bytes]:
    return {name.decode(): row for name, row in rows.items()}


def _drop_states(transaction: Transaction, keys: ShardKeys, expired: list[Key]) -> None:
    transaction.add("ZREM", keys.expiry, [member(key) for key in expired])
    for domain, questions in _by_domain(expired).items():
        transaction.add("HDEL", keys.states(domain), questions)
        transaction.add("ZREM", keys.questions(domain), questions)
        transaction.add("ZREM", keys.unresolved(domain), questions)


def _write_states(
    transaction: Transaction, keys: ShardKeys, changed: Mapping[Key, QuestionState]
) -> None:
    transaction.set_scores(
        keys.expiry, {member(key): state.expires for key, state in changed.items()}
    )
    for domain, questions in _by_domain(changed).items():
        states = [changed[domain, question] for question in questions]
        transaction.set_fields(
            keys.states(domain), {state.question: encode(state) for state in states}
        )
        shown = {state.question: newest_time(state) for state in states if state.estimate}
        transaction.set_scores(keys.questions(domain), shown)
        pending = {state.question: state.expires for state in states if state.is_unresolved}
        transaction.set_scores(keys.unresolved(domain), pending)
        done = [question for question in questions if question not in pending]
        transaction.add("ZREM", keys.unresolved(domain), done)


def _by_domain(keys: Iterable[Key]) -> dict[str, list[str]]:
    questions = defaultdict(list)
    for domain, question in keys:
        questions[domain].append(question)
    return questions

"""Questions' states in Redis, and the bounded cache of open ones that a worker keeps.

A state is one field of a hash. That of a question with many forecasts holds only the latest of
them, and the earlier ones lie in a second hash, which is seldom written. So storing a new forecast
costs about the same however large the crowd is. Its ledgers and the points of its record are stored
in the same two places.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import inf
from typing import Any, NamedTuple

import msgspec
from msgspec import field
from msgspec.structs import asdict, replace

from stream_agg.engine.forecasts import Forecasts
from stream_agg.engine.large_forecasts import LargeForecasts
from stream_agg.engine.presenting import newest_time
from stream_agg.engine.question import QuestionState
from stream_agg.engine.retention import Retention
from stream_agg.engine.shard import Key, Shard
from stream_agg.store.connection import Client
from stream_agg.store.keys import ShardKeys, member
from stream_agg.store.labels import label_of
from stream_agg.store.transaction import Transaction
from stream_agg.views import MAIN


class Earlier(Forecasts, gc=False):
    """What is stored apart from a large question's state."""

    ledgers: dict[str, bytes] = field(default_factory=dict)
    """As they were then. The state holds those that have changed since."""
    records: dict[str, bytes] = field(default_factory=dict)
    """By view, the start of `ConsensusHistory.packed`. The state holds the rest."""


encode = msgspec.msgpack.Encoder().encode
decode_state = msgspec.msgpack.Decoder(QuestionState).decode
"""Gives all of a question but, perhaps, what is `Earlier`. `decode_questions` gives that too."""
decode_earlier = msgspec.msgpack.Decoder(Earlier).decode

CACHE_BYTES = 96 * 2**20
CACHE_QUESTIONS = 15_000
"""Small questions need not fill the cache, since they cost little to read again."""
_STATE_BYTES = 3000
"""About what a question takes in memory apart from its forecasts."""
_CODE_BYTES = 120
"""About what it takes to keep a code for one forecaster of a large question."""
_SPLIT_BYTES = 16_000
"""Forecasts and points are stored whole up to this size, and so are the latest ones."""
_LATEST = 8
"""So many forecasts are kept out of the earlier ones, since events come a little out of order."""
_EXPIRY_SHARE, _EXPIRY_STEPS = 1e-4, (0.001, 60.0)
"""An expired question may stay in Redis for this share of its retention, within these seconds."""

# A commit may come between two commands, but not into a script.
_READ = """
return {redis.call('HMGET', KEYS[1], unpack(ARGV)), redis.call('HMGET', KEYS[2], unpack(ARGV))}
"""
READ_AT_ONCE = 1000


class Apart(NamedTuple):
    """What a question's `Earlier` holds."""

    forecasts: int
    ledgers: dict[str, bytes]
    records: dict[str, bytes]


class Loaded(NamedTuple):
    state: QuestionState
    apart: Apart | None


def ask_for_questions(client: Client, keys: ShardKeys, domain: str, names: Sequence[Any]) -> Any:
    """Read up to `READ_AT_ONCE` questions, or on a pipeline queue that, for `decode_questions`."""
    hashes = keys.states(domain), keys.earlier_forecasts(domain)
    return client.execute_command("EVAL", _READ, 2, *hashes, *names)


def decode_questions(reply: Sequence[Sequence[bytes | None]]) -> list[Loaded]:
    """Those of the questions that exist."""
    found = []
    for stored, stored_earlier in zip(*reply, strict=True):
        if stored:
            state, apart = decode_state(stored), None
            if stored_earlier:
                earlier = decode_earlier(stored_earlier)
                apart = Apart(len(earlier), earlier.ledgers, earlier.records)
                state.ledgers = earlier.ledgers | state.ledgers
                state.forecasts = whole = LargeForecasts.of(earlier.followed_by(state.forecasts))
                whole.unchanged = apart.forecasts
                for view, start in earlier.records.items():
                    history = state.of_view(view).history
                    history.packed = start + history.packed
            found.append(Loaded(state, apart))
    return found


def read_questions(
    client: Client, keys: ShardKeys, domain: str, names: Sequence[Any], at_once: int = READ_AT_ONCE
) -> Iterable[QuestionState]:
    """The whole state of each of the questions that exists, and is no mere mark."""
    for start in range(0, len(names), at_once):
        reply = ask_for_questions(client, keys, domain, names[start : start + at_once])
        yield from (each.state for each in decode_questions(reply) if each.state.expires > -inf)


class QuestionWriter:
    """Writes one shard's questions and their indexes. It must be told of each that is loaded."""

    def __init__(self, keys: ShardKeys) -> None:
        self._keys = keys
        self._apart: dict[Key, Apart] = {}
        """What Redis holds apart, for the questions in memory."""
        self._indexed: dict[Key, tuple[float, bool]] = {}
        """For those of them that were written: the expiry in the indexes, and if pending."""
        self._labelled: dict[Key, tuple[object, ...]] = {}

    def note_loaded(self, loaded: Loaded) -> None:
        if loaded.apart:
            self._apart[loaded.state.domain, loaded.state.question] = loaded.apart

    def write(
        self, transaction: Transaction, changed: Mapping[Key, QuestionState], retention: Retention
    ) -> None:
        keys = self._keys
        self._index_expiry(transaction, changed, retention)
        for domain, questions in by_domain(changed).items():
            states = [changed[domain, question] for question in questions]
            apart: dict[str, bytes | None] = {}
            stored = {state.question: self._encode(state, apart) for state in states}
            transaction.set_fields(keys.states(domain), stored)
            transaction.set_fields(keys.earlier_forecasts(domain), apart)
            shown = {state.question: newest_time(state) for state in states if state.estimate}
            transaction.set_scores(keys.questions(domain), shown)
            labels = {
                x.question: label_of(x) for x in states if x.estimate and self._is_relabelled(x)
            }
            transaction.set_fields(keys.labels(domain), labels)

    def reindex(
        self, transaction: Transaction, stored: Mapping[Key, QuestionState], retention: Retention
    ) -> None:
        """Index questions under another retention. They need not be in memory."""
        QuestionWriter(self._keys)._index_expiry(transaction, stored, retention)
        for key in stored:
            self._indexed.pop(key, None)

    def drop(self, transaction: Transaction, expired: Sequence[Key]) -> None:
        """Leave only a mark of each, which reads as a question that has expired."""
        keys = self._keys
        transaction.add("ZREM", keys.expiry, [member(key) for key in expired])
        for domain, questions in by_domain(expired).items():
            marks = {question: encode((domain, question)) for question in questions}
            transaction.set_fields(keys.states(domain), marks)
            transaction.add("HDEL", keys.earlier_forecasts(domain), questions)
            transaction.add("HDEL", keys.labels(domain), questions)
            transaction.add("HDEL", keys.scorecards(domain), questions)
            transaction.add("ZREM", keys.cutoffs(domain), questions)
            transaction.add("ZREM", keys.questions(domain), questions)
            transaction.add("ZREM", keys.unresolved(domain), questions)
        for key in expired:
            self.forget(key)

    def forget(self, key: Key) -> None:
        """Note that a question has left memory."""
        self._apart.pop(key, None)
        self._indexed.pop(key, None)
        self._labelled.pop(key, None)

    def _is_relabelled(self, state: QuestionState) -> bool:
        """Whether its label may differ from the stored one, which the caller must then write."""
        key, known = (state.domain, state.question), state.definition
        given = (state.status, known.series, known.title, known.tags, *state.views)
        before, self._labelled[key] = self._labelled.get(key), given
        return given != before

    def _index_expiry(
        self, transaction: Transaction, changed: Mapping[Key, QuestionState], retention: Retention
    ) -> None:
        """Every event puts off its question's expiry. Rounded up, that seldom needs writing."""
        step = min(max(min(retention.seconds) * _EXPIRY_SHARE, _EXPIRY_STEPS[0]), _EXPIRY_STEPS[1])
        expiry: dict[bytes, float] = {}
        pending: defaultdict[str, dict[str, float | None]] = defaultdict(dict)
        for key, state in changed.items():
            is_pending = state.is_unresolved or state.hidden_from is not None
            indexed = expires, _ = step * -(-retention.end_of(state) // step), is_pending
            if indexed != self._indexed.get(key):
                self._indexed[key], expiry[member(key)] = indexed, expires
                pending[state.domain][state.question] = expires if is_pending else None
        transaction.set_scores(self._keys.expiry, expiry)
        for domain, scores in pending.items():
            transaction.set_scores(self._keys.unresolved(domain), scores)

    def _encode(self, state: QuestionState, apart: dict[str, bytes | None]) -> bytes:
        """The state as it is stored. If what is `Earlier` must change, `apart` says how."""
        key, forecasts = (state.domain, state.question), state.forecasts
        size = _record_bytes(state) + (forecasts.size if len(forecasts) > _LATEST else 0)
        if size <= _SPLIT_BYTES:
            if self._apart.pop(key, None):
                apart[state.question] = None
            return encode(state)
        state.forecasts = forecasts = LargeForecasts.of(forecasts)
        known = self._apart.get(key)
        if known and known.forecasts <= forecasts.unchanged and (rest := _rest(state, known)):
            ledgers = sum(map(len, rest.ledgers.values()))
            if rest.forecasts.size + ledgers + _record_bytes(rest) <= max(_SPLIT_BYTES, size // 32):
                return encode(rest)
        forecasts.unchanged = max(len(forecasts) - _LATEST, 0)
        records = {view: state.of_view(view).history.packed for view in (MAIN, *state.views)}
        known = self._apart[key] = Apart(forecasts.unchanged, dict(state.ledgers), records)
        earlier = asdict(forecasts.stretch(0, known.forecasts))
        apart[state.question] = encode(Earlier(**earlier, ledgers=known.ledgers, records=records))
        return encode(_rest(state, known))


def _rest(state: QuestionState, apart: Apart) -> QuestionState | None:
    """The state without what is stored apart, or None if it no longer has all of that."""
    if not apart.ledgers.keys() <= state.ledgers.keys():
        return None
    rest = replace(
        state,
        forecasts=state.forecasts.stretch(apart.forecasts, len(state.forecasts)),
        ledgers={name: x for name, x in state.ledgers.items() if apart.ledgers.get(name) is not x},
        views={view: replace(own) for view, own in state.views.items()},
    )
    for view, start in apart.records.items():
        own = rest.views.get(view) if view else rest
        if not (own and own.history.packed.startswith(start)):
            return None
        own.history = replace(own.history, packed=own.history.packed[len(start) :])
    return rest


def _record_bytes(state: QuestionState) -> int:
    size = len(state.history.packed)
    for own in state.views.values():
        size += len(own.history.packed)
    return size


class QuestionCache:
    """Decides which questions stay in memory: the open ones used last, of all a worker's shards."""

    def __init__(self) -> None:
        self._sizes: OrderedDict[tuple[Shard, Key], tuple[int, QuestionWriter]] = OrderedDict()
        self._total = 0

    def settle(self, shard: Shard, writer: QuestionWriter, used: Iterable[Key]) -> None:
        """Note the questions that a batch used. Call it only once they are stored."""
        for key in used:
            self._total -= self._sizes.pop((shard, key), (0,))[0]
            state = shard.states.get(key)
            if state and state.status == "open":
                size = _bytes_in_memory(state.forecasts) + sum(map(len, state.ledgers.values()))
                size += 2 * _record_bytes(state)  # The writer has a copy of what is stored apart.
                self._sizes[shard, key] = size, writer
                self._total += size
            else:
                _evict(shard, writer, key)

    def trim(self) -> None:
        while self._total > CACHE_BYTES or len(self._sizes) > CACHE_QUESTIONS:
            (shard, key), (size, writer) = self._sizes.popitem(last=False)
            self._total -= size
            _evict(shard, writer, key)

    def drop(self, shard: Shard) -> None:
        """Forget a shard that the worker no longer holds."""
        for key in shard.states:
            self._total -= self._sizes.pop((shard, key), (0,))[0]


def by_domain(keys: Iterable[Key]) -> dict[str, list[str]]:
    questions = defaultdict(list)
    for domain, question in keys:
        questions[domain].append(question)
    return questions


def _bytes_in_memory(forecasts: Forecasts) -> int:
    """About what a question takes. Small buffers have more room to spare than large ones."""
    if type(forecasts) is LargeForecasts:
        return _STATE_BYTES + forecasts.size * 9 // 8 + forecasts.coded * _CODE_BYTES
    return _STATE_BYTES + forecasts.size * 2


def _evict(shard: Shard, writer: QuestionWriter, key: Key) -> None:
    shard.states.pop(key, None)
    writer.forget(key)

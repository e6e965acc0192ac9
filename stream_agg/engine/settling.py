"""Bringing touched questions up to date: each is computed once, and many in one pass."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from stream_agg.engine.book import Book
from stream_agg.engine.consensus import consensus_event, estimates
from stream_agg.engine.fitting import aggregator_of
from stream_agg.engine.log import Entry, Fit, Packet
from stream_agg.engine.records import entries, layout
from stream_agg.engine.sample import Estimate, Sample
from stream_agg.engine.sampling import scored_sample, standing_sample
from stream_agg.engine.shard import Shard
from stream_agg.methods.aggregator import fallback

_ROWS_AT_ONCE = 4000
_BYTES_AT_ONCE = 250_000
"""Panels are cut at about so many forecasts or bytes of them, to stay in the processor's cache."""


def advance(logs: Mapping[Shard, Iterable[tuple[int, Entry]]]) -> None:
    """Apply each shard's new entries, given with their versions, and settle.

    A shard is settled before each new model, and otherwise once. A question's consensus at a
    version therefore depends on the log alone, not on how the log was cut into batches.
    """
    queues = {shard: deque(entries) for shard, entries in logs.items()}
    while queues:
        for shard, queue in queues.items():
            while queue and isinstance(fit := queue[0][1], Fit):
                shard.announce(fit, queue.popleft()[0])
            while queue and isinstance(packet := queue[0][1], Packet):
                shard.apply(packet, queue.popleft()[0])
        settle(list(queues))
        queues = {shard: queue for shard, queue in queues.items() if queue}


def settle(shards: Sequence[Shard]) -> None:
    """Compute, score and queue for publishing every question that the shards have touched."""
    touched = [(shard, book) for shard in shards for book in shard.touched.values()]
    for shard in shards:
        shard.touched.clear()
    _estimate([(shard, book) for shard, book in touched if book.stale])
    _score([(shard, book) for shard, book in touched if book.scored or book.status == "resolved"])
    for shard, book in touched:
        shard.changes.consensus[book.domain, book.question] = consensus_event(book)


def _fit_for(shard: Shard, book: Book) -> Fit | None:
    assert book.kind
    assert book.stale
    method = shard.settings.method_for(book.domain).name
    for fit in reversed(shard.fits.get((book.domain, book.kind), ())):
        if fit.method == method and fit.time <= book.stale[0]:
            return fit
    return None


def _estimate(stale: list[tuple[Shard, Book]]) -> None:
    groups: dict[tuple[str, Fit | None, Hashable], list[tuple[Book, Sample, float]]]
    groups = defaultdict(list)
    for shard, book in stale:
        assert book.kind
        sample, time = standing_sample(book)
        if sample:
            groups[book.domain, _fit_for(shard, book), sample.shape].append((book, sample, time))
        else:
            book.estimate, book.stale = Estimate(fallback(book.kind).name, 0, time), None
    for (domain, fit, _), group in groups.items():
        aggregator = aggregator_of(stale[0][0].settings.method_for(domain), fit)
        for part in _parts([sample for _, sample, _ in group]):
            books, samples, times = map(list, zip(*group[part], strict=True))
            for book, new in zip(books, estimates(aggregator, fit, samples, times), strict=True):
                new.in_sample = bool(fit and new.model_version and fit.time >= book.stale[1])
                book.trail.extend(new, book.estimate)
                book.estimate, book.stale = new, None


def _score(books: list[tuple[Shard, Book]]) -> None:
    """Take back what each question had added to the track records, and add what it does now."""
    groups: dict[tuple[str, Hashable], list[tuple[Shard, Sample, int]]] = defaultdict(list)
    for shard, book in books:
        old, new = book.scored, scored_sample(book)
        book.scored, tally = new, shard.tallies[book.domain]
        for sample, sign in ((old, -1), (new, 1)):
            if sample:
                groups[book.domain, sample.shape].append((shard, sample, sign))
                window = shard.changes.samples.setdefault((book.domain, sample.kind), {})
                window[book.question] = sample if sign > 0 else None
        if changed := new or old:
            tally.outcomes[changed.kind] = tally.outcomes.get(changed.kind, 0) + 1
            tally.revision = max(tally.revision, book.version)
            shard.changes.domains.add(book.domain)
    for (domain, _), group in groups.items():
        for part in _parts([sample for _, sample, _ in group]):
            _post(domain, group[part])


def _post(domain: str, group: list[tuple[Shard, Sample, int]]) -> None:
    shards, samples, signs = zip(*group, strict=True)
    kind = samples[0].kind
    numbers = {shard: at for at, shard in enumerate(dict.fromkeys(shards))}
    owner, sign = np.array([numbers[shard] for shard in shards]), np.array(signs)
    for batch in entries(samples):
        digits = layout(batch.table, kind).encode(batch.terms, len(batch.codes))
        if -1 in signs:
            digits *= sign[batch.sample, None]
        row_owner = owner[batch.sample]
        for shard, number in numbers.items():
            rows = np.flatnonzero(row_owner == number)
            shard.ledger(domain, kind, batch.table).add(
                batch.names, batch.codes[rows], digits[rows]
            )
            shard.changes.ledgers.add((domain, kind, batch.table))


def _parts(samples: list[Sample]) -> list[slice]:
    parts, start, rows, size = [], 0, 0, 0
    for end, sample in enumerate(samples, 1):
        rows, size = rows + len(sample.forecasters), size + len(sample.values)
        if rows >= _ROWS_AT_ONCE or size >= _BYTES_AT_ONCE or end == len(samples):
            parts.append(slice(start, end))
            start, rows, size = end, 0, 0
    return parts

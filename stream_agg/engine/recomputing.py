"""Bringing the consensus and the track records up to date after a batch of log entries.

However many events a question had in the batch, it is computed once. Questions of the same domain
and shape are computed together, across shards, in one pass of numpy.
"""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from stream_agg.engine.consensus import consensus_event, estimates
from stream_agg.engine.fitting import aggregator_of
from stream_agg.engine.log import Entry, FittedModel, Packet
from stream_agg.engine.question import QuestionState
from stream_agg.engine.sample import Estimate, Sample
from stream_agg.engine.sampling import scored_sample, standing_sample
from stream_agg.engine.shard import Shard
from stream_agg.engine.track_records import columns_of, contributions
from stream_agg.methods.aggregator import fallback

_ROWS_AT_ONCE = 4000
_BYTES_AT_ONCE = 250_000
"""A panel ends at about this many forecasts or bytes of values, to fit the processor's cache."""


def advance(logs: Mapping[Shard, Iterable[tuple[int, Entry]]]) -> None:
    """Apply each shard's new log entries, given with their versions, and recompute.

    The results are left in each shard's `changes`. A shard is recomputed at the end, and also
    before each new model, so that the events ahead of a model in the log are computed without it. A
    question's consensus at a version therefore depends on the log alone, not on how the log was cut
    into batches.
    """
    queues = {shard: deque(entries) for shard, entries in logs.items()}
    while queues:
        for shard, queue in queues.items():
            while queue and isinstance(fit := queue[0][1], FittedModel):
                shard.announce(fit, queue.popleft()[0])
            while queue and isinstance(packet := queue[0][1], Packet):
                shard.apply(packet, queue.popleft()[0])
        recompute(list(queues))
        queues = {shard: queue for shard, queue in queues.items() if queue}


def recompute(shards: Sequence[Shard]) -> None:
    """Compute and score every touched question, and put its event in its shard's `changes`."""
    touched = [(shard, state) for shard in shards for state in shard.touched.values()]
    for shard in shards:
        shard.touched.clear()
    _estimate([(shard, state) for shard, state in touched if state.stale])
    _score(
        [(shard, state) for shard, state in touched if state.scored or state.status == "resolved"]
    )
    for shard, state in touched:
        shard.changes.consensus[state.domain, state.question] = consensus_event(state)


def _fit_for(shard: Shard, state: QuestionState) -> FittedModel | None:
    """The newest model of the domain's method that knows nothing the question must not use."""
    assert state.kind
    assert state.stale
    method = shard.settings.method_for(state.domain).name
    for fit in reversed(shard.fits.get((state.domain, state.kind), ())):
        if fit.method == method and fit.time <= state.stale[0]:
            return fit
    return None


def _estimate(stale: list[tuple[Shard, QuestionState]]) -> None:
    """Give each of these questions a new estimate."""
    groups: dict[
        tuple[str, FittedModel | None, Hashable], list[tuple[QuestionState, Sample, float]]
    ]
    groups = defaultdict(list)
    for shard, state in stale:
        assert state.kind
        sample, time = standing_sample(state)
        if sample:
            groups[state.domain, _fit_for(shard, state), sample.shape].append((state, sample, time))
        else:
            state.estimate, state.stale = Estimate(fallback(state.kind).name, 0, time), None
    for (domain, fit, _), group in groups.items():
        aggregator = aggregator_of(stale[0][0].settings.method_for(domain), fit)
        for part in _parts([sample for _, sample, _ in group]):
            states, samples, times = map(list, zip(*group[part], strict=True))
            for state, new in zip(states, estimates(aggregator, fit, samples, times), strict=True):
                new.in_sample = bool(fit and new.model_version and fit.time >= state.stale[1])
                state.history.extend(new, state.estimate)
                state.estimate, state.stale = new, None


def _score(states: list[tuple[Shard, QuestionState]]) -> None:
    """Subtract what each question had added to the track records, and add what it does now."""
    groups: dict[tuple[str, Hashable], list[tuple[Shard, Sample, int]]] = defaultdict(list)
    for shard, state in states:
        old, new = state.scored, scored_sample(state)
        state.scored, summary = new, shard.summaries[state.domain]
        for sample, sign in ((old, -1), (new, 1)):
            if sample:
                groups[state.domain, sample.shape].append((shard, sample, sign))
                window = shard.changes.samples.setdefault((state.domain, sample.kind), {})
                window[state.question] = sample if sign > 0 else None
        if changed := new or old:
            summary.outcomes[changed.kind] = summary.outcomes.get(changed.kind, 0) + 1
            summary.revision = max(summary.revision, state.version)
            shard.changes.domains.add(state.domain)
    for (domain, _), group in groups.items():
        for part in _parts([sample for _, sample, _ in group]):
            _update_track_records(domain, group[part])


def _update_track_records(domain: str, group: list[tuple[Shard, Sample, int]]) -> None:
    """Add each sample (sign 1) to its shard's track records, or subtract it (sign -1)."""
    shards, samples, signs = zip(*group, strict=True)
    kind = samples[0].kind
    numbers = {shard: at for at, shard in enumerate(dict.fromkeys(shards))}
    owner, sign = np.array([numbers[shard] for shard in shards]), np.array(signs)
    for added in contributions(samples):
        digits = columns_of(added.table, kind).encode(added.values, len(added.codes))
        if -1 in signs:
            digits *= sign[added.sample, None]
        row_owner = owner[added.sample]
        for shard, number in numbers.items():
            rows = np.flatnonzero(row_owner == number)
            shard.track_records(domain, kind, added.table).add(
                added.names, added.codes[rows], digits[rows]
            )
            shard.changes.track_record_tables.add((domain, kind, added.table))


def _parts(samples: list[Sample]) -> list[slice]:
    """Cut a list of samples into slices that each make a panel of moderate size."""
    parts, start, rows, size = [], 0, 0, 0
    for end, sample in enumerate(samples, 1):
        rows, size = rows + len(sample.forecasters), size + len(sample.values)
        if rows >= _ROWS_AT_ONCE or size >= _BYTES_AT_ONCE or end == len(samples):
            parts.append(slice(start, end))
            start, rows, size = end, 0, 0
    return parts

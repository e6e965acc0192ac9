"""Bringing the consensus and the track records up to date after a batch of log entries.

However many events a question had in the batch, it is computed once. Questions of the same domain
and shape are computed together, across shards, in one pass of numpy.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from stream_agg.engine.consensus import consensus_event, estimates
from stream_agg.engine.fitting import aggregator_of
from stream_agg.engine.log import FittedModel
from stream_agg.engine.question import QuestionState
from stream_agg.engine.sample import Estimate, Sample
from stream_agg.engine.sampling import scored_sample, standing_sample
from stream_agg.engine.shard import Shard
from stream_agg.engine.track_records import columns_of, contributions
from stream_agg.methods.aggregator import fallback
from stream_agg.methods.base import Method

_ROWS_AT_ONCE = 4000
_BYTES_AT_ONCE = 250_000
"""A panel ends at about this many forecasts or bytes of values, to fit the processor's cache."""


def recompute(shards: Sequence[Shard]) -> None:
    """Compute and score every touched question, and put its event in its shard's `changes`."""
    touched = [(shard, state) for shard in shards for state in shard.touched.values()]
    for shard in shards:
        shard.touched.clear()
    for state, estimate in _estimated([(shard, state) for shard, state in touched if state.stale]):
        _accept(state, estimate)
    _score(
        [(shard, state) for shard, state in touched if state.scored or state.status == "resolved"]
    )
    for shard, state in touched:
        shard.changes.consensus[state.domain, state.question] = consensus_event(state)


def refresh(shard: Shard, states: Sequence[QuestionState]) -> None:
    """Compute open questions that no event has touched, and publish those that have changed.

    The others keep their consensus, so small moves add up until they pass `min_change`.
    """
    excluded = {state.question: state.excluded for state in states}
    for state in states:
        state.outdate()
    for state, estimate in _estimated([(shard, state) for state in states]):
        is_same_crowd = state.excluded == excluded[state.question]
        if is_same_crowd and _is_close(state.estimate, estimate, shard.settings.min_change):
            state.stale = None
        else:
            _accept(state, estimate)
            shard.touch(state)
    recompute([shard])


def _is_close(old: Estimate | None, new: Estimate, min_change: float) -> bool:
    """Whether a new estimate is not worth publishing. With no `min_change`, any news is."""
    if old is None or (old.method, old.labels) != (new.method, new.labels):
        return False
    before, after = old.values + old.band, new.values + new.band
    if len(before) != len(after) or (not min_change and old.model_version != new.model_version):
        return False
    return all(abs(one - other) <= min_change for one, other in zip(before, after, strict=True))


def _accept(state: QuestionState, estimate: Estimate) -> None:
    if estimate.values:
        state.history.extend(estimate, state.estimate)
    state.estimate, state.stale = estimate, None


def _fit_for(shard: Shard, state: QuestionState) -> FittedModel | None:
    """The newest model of the domain's method that knows nothing the question must not use."""
    assert state.kind
    assert state.stale
    method = shard.settings.method_for(state.domain).name
    for fit in reversed(shard.fits.get((state.domain, state.kind), ())):
        if fit.method == method and fit.time <= state.stale[0]:
            return fit
    return None


def _estimated(
    stale: list[tuple[Shard, QuestionState]],
) -> Iterator[tuple[QuestionState, Estimate]]:
    """Each of these questions with a new estimate, having noted in it who is excluded."""
    groups: dict[
        tuple[Method, FittedModel | None, Hashable], list[tuple[QuestionState, Sample, float]]
    ]
    groups = defaultdict(list)
    for shard, state in stale:
        assert state.kind
        state.excluded = shard.excluded_from(state)
        sample, time = standing_sample(state)
        if sample:
            method = shard.settings.method_for(state.domain)
            groups[method, _fit_for(shard, state), sample.shape].append((state, sample, time))
        else:
            yield state, Estimate(fallback(state.kind).name, 0, time)
    for (method, fit, _), group in groups.items():
        aggregator = aggregator_of(method, fit)
        for part in _parts([sample for _, sample, _ in group]):
            states, samples, times = map(list, zip(*group[part], strict=True))
            for state, new in zip(states, estimates(aggregator, fit, samples, times), strict=True):
                new.in_sample = bool(fit and new.model_version and fit.time >= state.stale[1])
                yield state, new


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

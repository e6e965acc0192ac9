"""Estimating questions in two steps: noting what each stands at, and computing many at once."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

from msgspec import Struct

from stream_agg.engine.consensus import estimates
from stream_agg.engine.fitting import aggregator_of
from stream_agg.engine.log import FittedModel
from stream_agg.engine.question import QuestionState
from stream_agg.engine.sample import Estimate, Sample, panel_parts
from stream_agg.engine.sampling import Sampler, standing_sample
from stream_agg.engine.shard import Shard
from stream_agg.methods.aggregator import fallback
from stream_agg.methods.base import Method


class Request(Struct, gc=False):
    """All that one estimate depends on. Later changes to its question or shard do not affect it."""

    method: Method
    fit: FittedModel | None
    sample: Sample | None
    """The forecasts that stand, if any does."""
    time: float
    outcome_time: float
    """When the question's first outcome was known."""
    estimate: Estimate | None = None
    """Set by `fulfil`, or from the start if there is no sample."""


_Group = list[tuple[Request, Sample]]


def request_estimate(
    shard: Shard, state: QuestionState, sampler: Sampler = standing_sample
) -> Request:
    """Take what the estimate of a stale question depends on, and note in it who is excluded.

    The question is no longer stale afterwards, so the caller must give it the estimate.
    """
    assert state.kind
    assert state.stale
    fit, outcome_time = fit_for(shard, state), state.stale[1]
    state.stale, state.excluded = None, shard.excluded_from(state)
    sample, time = sampler(state)
    request = Request(shard.settings.method_for(state.domain), fit, sample, time, outcome_time)
    if not sample:
        request.estimate = Estimate(fallback(state.kind).name, 0, time)
    return request


def fit_for(shard: Shard, state: QuestionState) -> FittedModel | None:
    """The newest model that knows nothing which a stale question must not use."""
    assert state.kind
    assert state.stale
    method, known_until = shard.settings.method_for(state.domain), state.stale[0]
    for fit in reversed(shard.fits.get((state.domain, state.kind), ())):
        if fit.method == method.name and fit.time <= known_until:
            return fit
    return None


def fulfil(requests: Iterable[Request]) -> None:
    """Give each request its estimate. Those of one model and shape take one pass of numpy."""
    for group in _alike(requests):
        method, fit = group[0][0].method, group[0][0].fit
        aggregator, samples = aggregator_of(method, fit), [sample for _, sample in group]
        for part in panel_parts(samples):
            asked = [request for request, _ in group[part]]
            answers = estimates(aggregator, fit, samples[part], [each.time for each in asked])
            for request, estimate in zip(asked, answers, strict=True):
                if fit and estimate.model_version:
                    estimate.in_sample = fit.time >= request.outcome_time
                request.estimate = estimate


def _alike(requests: Iterable[Request]) -> Iterable[_Group]:
    """Group the requests that have a sample by method, model and shape.

    Samples that have codes join only those with the same directory.
    """
    groups: defaultdict[Hashable, _Group] = defaultdict(list)
    for request in requests:
        if sample := request.sample:
            key = request.method, id(request.fit), sample.shape, id(sample.directory)
            groups[key].append((request, sample))
    return groups.values()

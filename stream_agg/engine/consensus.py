"""Computing the consensus of the questions that log entries touched.

However many events a question had in a batch, it is computed once, in two steps. First a `Request`
notes all that its estimate depends on. Then the requests of one model and shape are fulfilled
together, across shards, in one pass of numpy. Resolved questions are scored into the track records
in the same way.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from math import inf, isnan
from operator import attrgetter

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from stream_agg.engine.explanation import explanation_from, explanations
from stream_agg.engine.history import Occasion
from stream_agg.engine.log import FittedModel
from stream_agg.engine.presenting import consensus_event
from stream_agg.engine.question import AnyView, QuestionState, Settlement, ViewState
from stream_agg.engine.refits import aggregator_of
from stream_agg.engine.sample import Estimate, Sample, panel_of, panel_parts
from stream_agg.engine.sampling import (
    Sampler,
    add_consensus,
    add_view,
    sample_by,
    standing_sample,
)
from stream_agg.engine.scoring import Posting, post, rescore
from stream_agg.engine.settlement import as_settled, fit_for, settled
from stream_agg.engine.shard import Changes, Shard
from stream_agg.methods.aggregator import Aggregator, fallback
from stream_agg.methods.arrays import Floats
from stream_agg.methods.base import Method
from stream_agg.methods.panel import Panel
from stream_agg.methods.series import with_series
from stream_agg.views import MAIN

_outline = attrgetter("method", "labels", "forecasters", "lacks_quorum")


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
    """Set by `_fulfil`, or from the start if there is no sample."""
    settlement: Settlement | None = None
    quorum: int = 1
    is_explained: bool = False


_Group = list[tuple[Request, Sample]]


class _Touched(Struct, gc=False):
    """A view of a question whose consensus event is still to be made."""

    view: str
    own: AnyView
    then: QuestionState
    """The state or a shallow copy of it, good for all that the event and the scores need."""
    request: Request | None
    is_new: bool
    """If not, its estimate stays, and any request is only for the explanation."""
    changes: Changes


class Recomputation:
    """Touched questions that have been taken from their shards, and wait to be computed together.

    More packets may be applied between `take` and `finish`, and a question may be taken again.
    Each time gives the event that computing it at once would have given. Until `finish`, the
    questions' estimates and the track records are behind, so no other entry may be applied.
    """

    def __init__(self, sampler: Sampler = standing_sample) -> None:
        self._sampler = sampler
        self._touched: list[_Touched] = []
        self._postings: list[Posting] = []
        self.size = 0
        """About how many bytes of forecasts are waiting."""

    def take(self, shard: Shard, *, is_last: bool = False) -> None:
        """Note the shard's touched questions as they stand. Their events go to its `changes`.

        `is_last` promises that the shard gets no packet before `finish`, so nothing is copied.
        """
        for state in shard.touched.values():
            asked = _request(shard, state, MAIN, self._sampler)
            if state.scored or state.status == "resolved":
                self._postings += rescore(shard, state)
            self._note(shard, state, MAIN, asked, is_last=is_last)
        for (*_, view), state in shard.touched_views.items():
            self._note(shard, state, view, _request(shard, state, view), is_last=is_last)
        shard.touched.clear()
        shard.touched_views.clear()

    def finish(self) -> None:
        """Compute and score all that was taken, and hand each event to the `Changes` of then."""
        touched, postings = self._touched, self._postings
        self._touched, self._postings, self.size = [], [], 0
        _fulfil([each.request for each in touched if each.request])
        for each in touched:
            view, then = each.view, each.then
            if each.request and each.is_new:
                _accept(each.own, then, view, each.request.estimate)
            elif each.request:
                _explain(each.own, each.request)
            then.of_view(view).estimate = estimate = each.own.estimate
            assert estimate
            if view:
                each.changes.views[then.domain, then.question, view] = consensus_event(then, view)
                if then.scored:
                    add_view(then.scored, then.views[view].recipe, estimate)
            else:
                each.changes.consensus[then.domain, then.question] = consensus_event(then)
                if then.scored:
                    add_consensus(then.scored, estimate)
        post(postings)

    def _note(
        self,
        shard: Shard,
        state: QuestionState,
        view: str,
        asked: tuple[Request | None, bool],
        *,
        is_last: bool,
    ) -> None:
        then = state
        if not is_last:
            views = {view: replace(state.views[view])} if view else {}
            then = replace(state, definition=replace(state.definition), views=views)
            self.size += state.forecasts.size
        self._touched.append(_Touched(view, state.of_view(view), then, *asked, shard.changes))


def recompute(shards: Sequence[Shard], sampler: Sampler = standing_sample) -> None:
    """Compute and score every touched question, and put its event in its shard's `changes`."""
    recomputation = Recomputation(sampler)
    for shard in shards:
        recomputation.take(shard, is_last=True)
    recomputation.finish()


def refresh(shard: Shard, wanted: Iterable[tuple[QuestionState, str]]) -> None:
    """Of some untouched views of open questions, touch those that change. `recompute` next.

    The others keep their consensus, so small moves add up until they pass `min_change`. To know
    which is which, a view is computed here, unless it surely changes. Then it is left to be
    computed with all else that is touched.
    """
    doubtful, min_change = [], shard.settings.min_change
    for state, view in wanted:
        if view and view not in state.views:
            shard.touch_view(state, view)
            continue
        state.outdate(view)
        if not min_change and _changes_model(shard, state, view):
            shard.touch_view(state, view)
        else:
            before = state.excluded, state.of_view(view).source
            doubtful.append((state, view, *before, _request_estimate(shard, state, view)))
    _fulfil([request for *_, request in doubtful])
    outliving = []
    for state, view, excluded, source, request in doubtful:
        assert request.estimate
        own = state.of_view(view)
        if _is_close(own.estimate, request.estimate, min_change) and (
            view or state.excluded == excluded
        ):
            made_by, own.source = own.source, source
            if made_by != source and (again := _request_explanation(shard, state, view)):
                outliving.append((own, again))
                shard.changes.states[state.domain, state.question] = state
        else:
            shard.touch_view(state, view)
            # What a new profile or setting changes, it changes from now on.
            is_refitted = request.estimate.model_version > (source or ("", 0))[1]
            now = -inf if is_refitted else shard.summaries[state.domain].watermark
            _accept(own, state, view, request.estimate, earliest=now)
    _fulfil([again for _, again in outliving])
    for own, again in outliving:
        _explain(own, again)


def _changes_model(shard: Shard, state: QuestionState, view: str) -> bool:
    """Whether a stale estimate is from a model that the next one cannot be from."""
    own, (recipe, fits) = state.of_view(view), shard.models_for(state, view)
    used, fit = own.estimate and own.estimate.model_version, fit_for(own, recipe.method, fits)
    return bool(used) and used != (fit and fit.version)


def _is_close(old: Estimate | None, new: Estimate, min_change: float) -> bool:
    """Whether a new estimate is not worth publishing. With no `min_change`, any news is."""
    if old is None or _outline(old) != _outline(new):
        return False
    before, after = old.values + old.band, new.values + new.band
    if len(before) != len(after) or (not min_change and old.model_version != new.model_version):
        return False
    return all(abs(one - other) <= min_change for one, other in zip(before, after, strict=True))


def _accept(
    own: AnyView, then: QuestionState, view: str, estimate: Estimate | None, earliest: float = -inf
) -> None:
    """Make it the view's estimate, and put the one before on the record."""
    assert estimate
    definition = then.definition
    time = max(estimate.time, definition.time, earliest)
    if definition.rounds and (then.hidden_from is None or time < then.hidden_from):
        time = definition.shown_from(time)
    version, thresholds = then.of_view(view).version, definition.thresholds
    now = Occasion(time, version, then.kind, thresholds, then.counts_until)
    own.history.follow(own.estimate, estimate, now, len(then.forecasts))
    own.estimate = estimate


def _explain(own: AnyView, again: Request) -> None:
    if (estimate := own.estimate) and estimate.values and not estimate.explanation:
        own.estimate = replace(estimate, explanation=explanation_from(again.estimate, estimate))


def _request(
    shard: Shard, state: QuestionState, view: str, sampler: Sampler = standing_sample
) -> tuple[Request | None, bool]:
    """What a touched view needs, and whether that is a new estimate."""
    if state.of_view(view).stale:
        return _request_estimate(shard, state, view, sampler), True
    is_open = state.status == "open"
    return None if is_open else _request_explanation(shard, state, view, sampler), False


def _request_explanation(
    shard: Shard, state: QuestionState, view: str, sampler: Sampler = standing_sample
) -> Request | None:
    """To compute an estimate again with its own model, unless it has its explanation."""
    own, (recipe, fits) = state.of_view(view), shard.models_for(state, view)
    if own.estimate and own.estimate.explanation:
        return None
    source = own.source or (own.estimate and (own.estimate.method, own.estimate.model_version))
    usable = (fit for fit in fits if fit.method == recipe.method.name)
    fit = next((fit for fit in usable if (fit.method, fit.version) == source), None)
    sample, time = sample_by(recipe, state, shard.profiles[state.domain], sampler)
    return Request(recipe.method, fit, sample, time, inf, is_explained=True) if sample else None


def _request_estimate(
    shard: Shard, state: QuestionState, view: str, sampler: Sampler = standing_sample
) -> Request:
    """Take what a stale estimate depends on, and note what it is made by.

    The view is no longer stale afterwards, so the caller must give it the estimate.
    """
    own, (recipe, fits) = state.of_view(view), shard.models_for(state, view)
    assert state.kind
    assert own.stale
    method, outcome_time = recipe.method, own.stale[1]
    fit = fit_for(own, method, fits)
    own.stale, settlement = None, own.settlement and replace(own.settlement)
    if isinstance(own, ViewState) and not (settlement and own.recipe):
        own.recipe = recipe.id  # A question can be settled in the batch that first computes it.
    if not settlement:
        own.source = method.name, fit.version if fit else 0
        if not isinstance(own, ViewState):
            own.excluded = shard.excluded_from(state)
    elif settlement.final:
        method, fit = fallback(state.kind), None
    sample, time = sample_by(recipe, state, shard.profiles[state.domain], sampler)
    request = Request(method, fit, sample, time, outcome_time, None, settlement, recipe.quorum)
    request.is_explained = state.status != "open"
    if not sample:
        request.estimate = Estimate(
            fallback(state.kind).name, 0, time, lacks_quorum=recipe.quorum > 1
        )
    return request


def _fulfil(requests: Iterable[Request]) -> None:
    """Give each request its estimate. Those of one model and shape take one pass of numpy."""
    for group in _alike(requests):
        method, fit = group[0][0].method, group[0][0].fit
        aggregator, samples = aggregator_of(method, fit), [sample for _, sample in group]
        for part in panel_parts(samples):
            asked = [request for request, _ in group[part]]
            times = [each.time for each in asked]
            explained = [at for at, each in enumerate(asked) if each.is_explained]
            answers = estimates(aggregator, fit, samples[part], times, explained)
            for request, estimate in zip(asked, answers, strict=True):
                if fit and estimate.model_version:
                    estimate.in_sample = fit.time >= request.outcome_time
                if request.settlement and request.sample:
                    estimate = settled(estimate, request.sample, request.settlement)
                estimate.lacks_quorum = estimate.forecasters < request.quorum
                request.estimate = estimate


def _alike(requests: Iterable[Request]) -> Iterable[_Group]:
    """Group the requests that have a sample by method, model and shape.

    Samples that have codes join only those with the same directory.
    """
    groups: defaultdict[Hashable, _Group] = defaultdict(list)
    for request in requests:
        if sample := request.sample:
            sample = as_settled(sample, request.settlement) if request.settlement else sample
            key = request.method, id(request.fit), sample.shape, id(sample.directory)
            groups[key].append((request, sample))
    return groups.values()


def estimates(
    aggregator: Aggregator,
    fit: FittedModel | None,
    samples: list[Sample],
    times: list[float],
    explained: Sequence[int] = (),
) -> Iterator[Estimate]:
    """The consensus on each sample. All samples must have the same `shape`.

    `fit` is the model that the aggregator was loaded from, and `times` has the time of each
    sample's newest event. Where the method has no answer, the mean or median stands in, and the
    estimate says so. The estimates at the places in `explained` come with their explanation.
    """
    panel = with_series(panel_of(samples), aggregator.series)
    # The panel has what the series give, so the aggregator need not look them up again.
    consensus = Aggregator(aggregator.method, aggregator.model).predict_or_fall_back(panel)
    method, stand_in = aggregator.method.name, fallback(panel.kind).name
    told = explanations(method, consensus, panel, samples, list(explained)) if explained else {}
    columns = (consensus.ready, consensus.values, consensus.band, _quartiles(panel))
    rows = zip(*(x.tolist() for x in (*columns, panel.baseline, panel.scale)), strict=True)
    for at, (sample, time, row) in enumerate(zip(samples, times, rows, strict=True)):
        ready, values, band, quartiles, baseline, scale = row
        used = fit if ready and aggregator.model is not None else None
        yield Estimate(
            method if ready else stand_in,
            used.version if used else 0,
            max(time, used.time) if used else time,
            len(sample.forecasters),
            sample.labels,
            values,
            [] if isnan(band[0]) else band,
            quartiles,
            baseline,
            scale,
            cdf=consensus.cdfs[at].tolist() if at in consensus.cdfs else [],
            explanation=told.get(at),
            model_time=used.time if used else inf,
        )


def _quartiles(panel: Panel) -> Floats:
    """The quartiles of each question's forecasts, as an array of questions × columns × 3.

    The lower and upper ones are actual forecasts, the next towards the median, so that an absurd
    value at either end has no part in them.
    """
    segments, last = panel.segments, panel.counts - 1
    ordered = (
        segments.sort(panel.values) if panel.kind == "choice" else panel.order.ordered[:, None]
    )
    inset = np.minimum((last + 3) // 4, last // 2)
    low, high = segments.pick(ordered, np.array([inset, last - inset]))
    return np.array([low, segments.middle(ordered), high]).transpose(1, 2, 0)

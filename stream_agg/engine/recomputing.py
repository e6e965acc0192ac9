"""Bringing the consensus and the track records up to date after a batch of log entries.

However many events a question had in the batch, it is computed once. Questions of the same domain
and shape are computed together, across shards, in one pass of numpy.
"""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from stream_agg.engine.consensus import consensus_event
from stream_agg.engine.estimating import Request, fit_for, fulfil, request_estimate
from stream_agg.engine.question import QuestionState
from stream_agg.engine.sample import Estimate
from stream_agg.engine.sampling import Sampler, add_consensus, standing_sample
from stream_agg.engine.scoring import Posting, post, rescore
from stream_agg.engine.shard import Changes, Shard


class _Touched(Struct, gc=False):
    """A question whose consensus event is still to be made."""

    state: QuestionState
    then: QuestionState
    """The state or a shallow copy of it, good for all that the event and the scores need."""
    request: Request | None
    """None if its estimate stays."""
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
            request = request_estimate(shard, state, self._sampler) if state.stale else None
            if state.scored or state.status == "resolved":
                self._postings += rescore(shard, state)
            then = state
            if not is_last:
                then = replace(state, definition=replace(state.definition))
                self.size += state.forecasts.size
            self._touched.append(_Touched(state, then, request, shard.changes))
        shard.touched.clear()

    def finish(self) -> None:
        """Compute and score all that was taken, and hand each event to the `Changes` of then."""
        touched, postings = self._touched, self._postings
        self._touched, self._postings, self.size = [], [], 0
        fulfil([each.request for each in touched if each.request])
        for each in touched:
            state, then = each.state, each.then
            if each.request:
                _accept(state, each.request.estimate)
            then.estimate = state.estimate
            if then.scored and then.estimate:
                add_consensus(then.scored, then.estimate)
            each.changes.consensus[state.domain, state.question] = consensus_event(then)
        post(postings)


def recompute(shards: Sequence[Shard], sampler: Sampler = standing_sample) -> None:
    """Compute and score every touched question, and put its event in its shard's `changes`."""
    recomputation = Recomputation(sampler)
    for shard in shards:
        recomputation.take(shard, is_last=True)
    recomputation.finish()


def refresh(shard: Shard, states: Sequence[QuestionState]) -> None:
    """Touch those of some untouched open questions whose consensus changes. `recompute` next.

    The others keep their consensus, so small moves add up until they pass `min_change`. To know
    which is which, a question is computed here, unless it surely changes. Then it is left to be
    computed with all else that is touched.
    """
    doubtful = []
    for state in states:
        state.outdate()
        if _changes_model(shard, state) and not shard.settings.min_change:
            shard.touch(state)
        else:
            doubtful.append((state, state.excluded, request_estimate(shard, state)))
    fulfil([request for _, _, request in doubtful])
    for state, excluded, request in doubtful:
        assert request.estimate
        is_close = _is_close(state.estimate, request.estimate, shard.settings.min_change)
        if not (is_close and state.excluded == excluded):
            _accept(state, request.estimate)
            shard.touch(state)


def _changes_model(shard: Shard, state: QuestionState) -> bool:
    """Whether a stale question's estimate is from a model that its next one cannot be from."""
    used, fit = state.estimate and state.estimate.model_version, fit_for(shard, state)
    return bool(used) and used != (fit and fit.version)


def _is_close(old: Estimate | None, new: Estimate, min_change: float) -> bool:
    """Whether a new estimate is not worth publishing. With no `min_change`, any news is."""
    if old is None or (old.method, old.labels) != (new.method, new.labels):
        return False
    before, after = old.values + old.band, new.values + new.band
    if len(before) != len(after) or (not min_change and old.model_version != new.model_version):
        return False
    return all(abs(one - other) <= min_change for one, other in zip(before, after, strict=True))


def _accept(state: QuestionState, estimate: Estimate | None) -> None:
    assert estimate
    if estimate.values:
        state.history.extend(estimate, state.estimate)
    state.estimate = estimate

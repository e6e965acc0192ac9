"""Making the consensus event of a question from its state, now or as of an earlier time."""

from bisect import bisect_right
from functools import lru_cache
from math import inf
from operator import attrgetter

from msgspec.structs import replace

from stream_agg.engine.question import QuestionState
from stream_agg.events.kinds import BAND_LEVELS, NUMBER_KINDS
from stream_agg.events.output import ConsensusEvent
from stream_agg.events.times import format_time
from stream_agg.events.valid import label_names, value_name
from stream_agg.views import MAIN

_BAND_NAMES = [str(level) for level in BAND_LEVELS]
_format_time = lru_cache(maxsize=16)(format_time)
"""A new model gives the same time to all the questions that it moves."""


def newest_time(state: QuestionState, view: str = MAIN) -> float:
    """The `time` of a question's consensus: the newest event time among all that went into it."""
    estimate = state.of_view(view).estimate
    time = max(estimate.time if estimate else -inf, state.definition.time)
    if state.resolution:
        time = max(time, state.resolution.time)
    if time == -inf:  # No forecast of this view is left.
        times = (state.replaced_at, *state.forecasts.times()[:1])
        time = max((each for each in times if each > -inf), default=0)
    return max(time, state.cutoff) if state.status == "closed" else time


def consensus_event(state: QuestionState, view: str = MAIN) -> ConsensusEvent:
    """The event to publish for a view of a question. It must have an estimate."""
    own = state.of_view(view)
    estimate, kind = own.estimate, state.kind
    assert estimate
    assert kind
    event = ConsensusEvent(
        domain=state.domain,
        question=state.question,
        kind=kind,
        status=state.status,
        time=_format_time(newest_time(state, view)),
        version=own.version,
        method=estimate.method,
        model_version=estimate.model_version,
        forecasters=estimate.forecasters,
    )
    if view:
        event.view = view
    if estimate.lacks_quorum:
        event.withheld, event.quartiles = "quorum", None
        estimate = replace(estimate, labels=b"", values=[], band=[], cdf=[])
    if state.hidden_from is not None:
        event.withheld = "hidden"
    values, names = estimate.values, label_names(estimate.labels)
    if kind == "binary":
        event.probability = values[0] if values else None
    elif kind == "numeric":
        event.value = values[0] if values else None
        if estimate.band:
            event.quantiles = dict(zip(_BAND_NAMES, estimate.band, strict=True))
    elif kind == "choice":
        event.probabilities = dict(zip(names, values, strict=True)) or None
    else:
        event.quantiles = dict(zip(names, values, strict=True)) or None
    if (thresholds := state.definition.thresholds) and kind in NUMBER_KINDS:
        keys = map(value_name, thresholds)
        event.cdf = dict(zip(keys, estimate.cdf, strict=True)) if estimate.cdf else None
    if values:
        by_option = kind == "choice"
        quartiles = estimate.quartiles
        event.quartiles = dict(zip(names, quartiles, strict=True)) if by_option else quartiles[0]
    if state.resolution and (outcome := state.resolution.outcome) is not None:
        event.outcome = {"binary": bool, "choice": str}.get(kind, float)(outcome)
    return event


def consensus_at(state: QuestionState, view: str, time: float) -> ConsensusEvent | None:
    """The consensus as it stood at an event time, or None if the record has none by then."""
    then = as_of(state, view, time)
    return consensus_event(then, view) if then else None


def as_of(state: QuestionState, view: str, time: float) -> QuestionState | None:
    """A question as it stood at an event time, to be shown. None if the view had no consensus.

    Its estimate is the very object that the question has, if that one stood already.
    """
    if not (estimate := state.estimate_in(view)):
        return None
    own = state.of_view(view)
    occasion = own.history.occasion_of(estimate)
    revealed = state.definition.reveals if state.hidden_from is None else -inf
    if time >= max(occasion.time, newest_time(state, view), revealed):
        return state
    then = _wound_back(state, time)
    if view:
        then.views = {view: replace(state.views[view])}
    past = then.of_view(view)
    if time >= occasion.time > -inf:
        past.version = occasion.version or own.version
        return then
    points = own.history.points(estimate)[:-1]
    if not (count := bisect_right(points, time, key=attrgetter("time"))):
        return None
    point = points[count - 1]
    assert point.heading
    past.estimate, past.version = point.estimate(), point.version
    then.definition.thresholds = point.heading.thresholds
    return then


def _wound_back(state: QuestionState, time: float) -> QuestionState:
    """A shallow copy with the status that the question had then, in which nothing later counts."""
    then = replace(state, definition=state.definition.as_of(time), cutoff=min(state.cutoff, time))
    known = (each for each in reversed(state.resolutions) if each.time <= time and not each.refused)
    then.resolution = resolution = next(known, None)
    if resolution and not resolution.reopens:
        then.status = "void" if resolution.void else "resolved"
    else:
        closes = state.definition.closes
        is_closed = closes is not None and closes < time and state.status != "open"
        then.status = "closed" if is_closed else "open"
    if resolution is not state.resolution:
        then.scored = None
    hidden_from = then.definition.hidden_from(time)
    then.hidden_from = hidden_from if hidden_from < inf else None
    if state.expired_by is not None:
        then.expired_by = min(state.expired_by, time)
    return then

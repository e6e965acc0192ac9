"""The books of a file, and what was known of them at any moment."""

from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from math import inf, nextafter
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from stream_agg.engine.consensus import estimates
from stream_agg.engine.definition import QuestionDefinition
from stream_agg.engine.log import Packet
from stream_agg.engine.question import QuestionState
from stream_agg.engine.recomputing import recompute
from stream_agg.engine.refitting import training_window
from stream_agg.engine.reporting import DomainReport
from stream_agg.engine.sample import Sample
from stream_agg.engine.sampling import scored_sample, standing_sample
from stream_agg.engine.shard import Shard
from stream_agg.events.kinds import Kind
from stream_agg.events.output import ScoreEvent
from stream_agg.events.rejection import Rejection
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.base import Method
from stream_agg.methods.pools import Mean
from stream_agg.settings import Settings


@dataclass(frozen=True, eq=False)
class Case:
    """A resolved question to be predicted."""

    asked: Sample
    """The standing forecasts, with no trace of the resolution."""
    answered: Sample
    """Its whole life, with the outcome that stands in the end."""
    horizon: float
    """The last moment that its model may know of: the cutoff, and before any of its outcomes."""


class Timeline:
    """The questions of one domain and kind. `cases` are in order of horizon."""

    def __init__(self, domain: str, kind: Kind, states: list[QuestionState]) -> None:
        self.domain, self.kind = domain, kind
        self._books = sorted(states, key=lambda state: (state.forecasts.times()[0], state.question))
        cases = (_case(state, state.scored) for state in self._books if state.scored)
        self.cases = sorted(cases, key=attrgetter("horizon"))
        spells = [(at, *spell) for at, state in enumerate(self._books) for spell in _spells(state)]
        self._owner = np.array([spell[0] for spell in spells], np.int64)
        self._start, self._end = (np.array([spell[at] for spell in spells]) for at in (1, 2))
        self._samples = [spell[3] for spell in spells]
        self._opened = np.array([state.forecasts.times()[0] for state in self._books])
        self._forecasts = np.sort([time for state in states for time in state.forecasts.times()])

    def count(self, method: Method, moment: float) -> int:
        """How many of the things that the method learns from had come in by then."""
        if method.learns_from == "forecasts":
            return int(self._forecasts.searchsorted(moment, "right"))
        return int((self._start <= moment).sum())

    def window(self, moment: float, size: int, *, unresolved: bool) -> list[Sample]:
        """The training window as the engine held it then, with outcomes not yet corrected."""
        current = np.flatnonzero((self._start <= moment) & (moment < self._end))
        samples = training_window(filter(None, (self._samples[at] for at in current)), size)
        if unresolved:
            waiting = self._opened <= moment
            waiting[self._owner[current]] = False
            states = (_as_of(self._books[at], moment) for at in np.flatnonzero(waiting)[-size:])
            fitting = (state for state in states if state.kind == self.kind)
            samples += [sample for state in fitting if (sample := standing_sample(state)[0])]
        return samples


class History:
    """Takes packets in any order. Nothing is computed until all have been read."""

    def __init__(self, settings: Settings) -> None:
        self._shard = Shard(replace(settings, method=Mean.name, domains={}))

    def read(self, packet: Packet) -> list[Rejection]:
        self._shard.apply(packet, self._shard.version + 1)
        return self._shard.take_changes().rejections

    def timelines(self) -> list[Timeline]:
        """One for each domain and kind that has a resolved question."""
        recompute([self._shard])
        self._shard.take_changes()
        groups: defaultdict[tuple[str, Kind], list[QuestionState]] = defaultdict(list)
        for state in self._shard.states.values():
            if state.kind and state.forecasts:
                groups[state.domain, state.kind].append(state)
        timelines = (Timeline(*key, states) for key, states in sorted(groups.items()))
        return [timeline for timeline in timelines if timeline.cases]

    def track_records(self, timeline: Timeline) -> list[ScoreEvent]:
        domain, kind = timeline.domain, timeline.kind
        track_records = self._shard.track_records(domain, kind, "forecasters")
        summaries = [self._shard.summaries[domain]]
        return DomainReport(
            domain, Mean(), summaries, {(kind, "forecasters"): track_records}, {}
        ).score_events()


def _case(state: QuestionState, answered: Sample) -> Case:
    asked, _ = standing_sample(state)
    assert asked
    return Case(asked, answered, min(state.cutoff, nextafter(state.first_outcome_time(), -inf)))


def _spells(state: QuestionState) -> Iterator[tuple[float, float, Sample | None]]:
    """From when to when the question was resolved or void, and what it taught meanwhile."""
    moments = {resolution.time for resolution in state.resolutions if not resolution.refused}
    if state.definition.time > min(moments, default=inf):
        moments.add(state.definition.time)
    for start, end in pairwise([*sorted(moments), inf]):
        past = state if end == inf else _as_of(state, start)
        if not past.is_unresolved and past.kind == state.kind:
            yield start, end, state.scored if past is state else _scored(past)


def _scored(state: QuestionState) -> Sample | None:
    sample, time = standing_sample(state)
    if sample:
        [state.estimate] = estimates(Aggregator(Mean()), None, [sample], [time])
    return scored_sample(state)


def _as_of(state: QuestionState, moment: float) -> QuestionState:
    """A copy of the book without the events dated after the moment."""
    dated = {name: when for name, when in state.definition.dated.items() if when[0] <= moment}
    definition = QuestionDefinition(
        **{name: getattr(state.definition, name) for name in dated},
        declared={
            name: when for name, when in state.definition.declared.items() if when[0] <= moment
        },
        named={name: time for name, time in state.definition.named.items() if time <= moment},
    )
    forecasts = state.forecasts.take(range(state.forecasts.count_until(moment)))
    resolutions = [copy(each) for each in state.resolutions if each.time <= moment]
    past = QuestionState(state.domain, state.question, definition, forecasts, resolutions)
    past.review(moment)
    return past

"""The questions of one domain and kind, and what was known about them at any moment.

This is what keeps a backtest from looking ahead: a model is trained only on what
`DomainHistory.window` gives for a moment no later than the last forecast on the question that it
predicts. An outcome that came after that would be news that none of the forecasters had, and
would tell the model where a series went, however late the question closed.

For the same reason a baseline or prior that was declared after the last forecast is not used. A
question's other declarations apply whatever their dates. `tests/backtest/test_random_walks.py`
checks all this on random walks, where knowing the series must not beat the mean.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from math import inf, nan, nextafter
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from stream_agg.engine.consensus import estimates
from stream_agg.engine.definition import QuestionDefinition
from stream_agg.engine.profiles import Profiles
from stream_agg.engine.question import QuestionState
from stream_agg.engine.refits import training_window
from stream_agg.engine.review import review
from stream_agg.engine.sample import DistributionSample, Sample
from stream_agg.engine.sampling import sample_by, scored_sample, standing_sample
from stream_agg.events.kinds import Kind
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.base import Method
from stream_agg.methods.pools import Mean, WeightedMean
from stream_agg.views import EVERYONE, MAIN, Recipe

_WITH_WEIGHTS = Recipe.of(MAIN, EVERYONE, WeightedMean(), 1)


@dataclass(frozen=True, eq=False)
class Case:
    """A resolved question on which the methods are tested."""

    asked: Sample
    """What a method is shown: the standing forecasts, with nothing of the resolution."""
    answered: Sample
    """What it is scored against: the question with all its revisions and its final outcome."""
    known_until: float
    """The last moment that a model may know of: the last forecast, but before any outcome."""


class DomainHistory:
    """The questions of one domain and kind. `cases` are in order of `known_until`."""

    def __init__(self, domain: str, kind: Kind, states: list[QuestionState]) -> None:
        self.domain, self.kind = domain, kind
        self._states = sorted(
            states, key=lambda state: (state.forecasts.times()[0], state.question)
        )
        cases = (_case(state, state.scored) for state in self._states if state.scored)
        self.cases = sorted(cases, key=attrgetter("known_until"))
        whole = (at for at, case in enumerate(self.cases) if type(case.asked) is DistributionSample)
        self.example = max(whole, default=None) if kind == "quantile" else None
        """The index of the last case with a whole distribution or thresholds, for the report."""
        spans = [
            (at, *span) for at, state in enumerate(self._states) for span in _resolved_spans(state)
        ]
        self._owner = np.array([span[0] for span in spans], np.int64)
        self._start, self._end = (np.array([span[at] for span in spans]) for at in (1, 2))
        self._samples = [span[3] for span in spans]
        self._opened = np.array([state.forecasts.times()[0] for state in self._states])
        self._forecasts = np.sort([time for state in states for time in state.forecasts.times()])

    def count(self, method: Method, moment: float) -> int:
        """How many forecasts or resolutions, whichever the method learns from, had come."""
        if method.learns_from == "forecasts":
            return int(self._forecasts.searchsorted(moment, "right"))
        return int((self._start <= moment).sum())

    def window(self, moment: float, size: int, *, unresolved: bool) -> list[Sample]:
        """The training window of `size` questions, as the engine held it at `moment`.

        Outcomes are as they stood then, before any later correction. With `unresolved`, up to
        `size` of the questions that were still open are added.
        """
        current = np.flatnonzero((self._start <= moment) & (moment < self._end))
        samples = training_window(filter(None, (self._samples[at] for at in current)), size)
        if unresolved:
            waiting = self._opened <= moment
            waiting[self._owner[current]] = False
            states = (_as_of(self._states[at], moment) for at in np.flatnonzero(waiting)[-size:])
            fitting = (state for state in states if state.kind == self.kind)
            samples += [sample for state in fitting if (sample := standing_sample(state)[0])]
        return samples


def _case(state: QuestionState, answered: Sample) -> Case:
    asked, _ = sample_by(_WITH_WEIGHTS, state, Profiles())
    assert asked
    asked = _as_forecast(asked, state)
    return Case(asked, answered, min(asked.cutoff, nextafter(state.first_outcome_time(), -inf)))


def _as_forecast(sample: Sample, state: QuestionState) -> Sample:
    """The sample closed at its last forecast, without a baseline or prior that came later."""
    last = float(np.frombuffer(sample.time).max())
    dated = state.definition.dated
    later = (name for name in ("baseline", "prior") if name in dated and dated[name][0] > last)
    return replace(sample, cutoff=last, **dict.fromkeys(later, nan))


def _resolved_spans(state: QuestionState) -> Iterator[tuple[float, float, Sample | None]]:
    """Yield the start and end of each span of time in which the question was resolved or void.

    Each comes with the question's training sample during that span, or None if it had none. A
    correction, or a declaration that comes after the outcome, starts a new span.
    """
    moments = {resolution.time for resolution in state.resolutions if not resolution.refused}
    if state.definition.time > min(moments, default=inf):
        moments.add(state.definition.time)
    for start, end in pairwise([*sorted(moments), inf]):
        past = state if end == inf else _as_of(state, start)
        if not past.is_unresolved and past.kind == state.kind:
            sample = state.scored if past is state else _scored(past)
            yield start, end, sample and _as_forecast(sample, state)


def _scored(state: QuestionState) -> Sample | None:
    """The training sample of a past state, which needs a consensus before it can be scored."""
    sample, time = standing_sample(state)
    if sample:
        [state.estimate] = estimates(Aggregator(Mean()), None, [sample], [time])
    return scored_sample(state)


def _as_of(state: QuestionState, moment: float) -> QuestionState:
    """A copy of the question's state without the events dated after the moment."""
    dated = {name: when for name, when in state.definition.dated.items() if when[0] <= moment}
    definition = QuestionDefinition(
        **{name: getattr(state.definition, name) for name in dated},
        declared={
            name: when for name, when in state.definition.declared.items() if when[0] <= moment
        },
        named={name: time for name, time in state.definition.named.items() if time <= moment},
        rounds=state.definition.rounds,
    )
    forecasts = state.forecasts.take(range(state.forecasts.count_until(moment)))
    resolutions = [copy(each) for each in state.resolutions if each.time <= moment]
    past = QuestionState(state.domain, state.question, definition, forecasts, resolutions)
    review(past, moment)
    return past

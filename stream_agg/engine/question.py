"""The state of one question: all that events have said about it, and what follows from that."""

from bisect import insort
from collections.abc import Collection, Iterator
from itertools import pairwise
from math import inf, nextafter
from operator import attrgetter

import numpy as np
from msgspec import Struct, field

from stream_agg.engine.definition import QuestionDefinition
from stream_agg.engine.forecasts import (
    ForecastForm,
    Forecasts,
    Places,
    as_index,
)
from stream_agg.engine.history import ConsensusHistory
from stream_agg.engine.large_forecasts import CODED_FROM, LargeForecasts
from stream_agg.engine.profiles import Traits
from stream_agg.engine.sample import Estimate, Sample
from stream_agg.events.kinds import Kind
from stream_agg.events.output import Status
from stream_agg.events.rejection import RefusedError
from stream_agg.events.valid import Forecast, Resolution

MAX_REVISED = 1000
"""About this many superseded forecasts are kept for each question, the newest ones."""
MAX_RESOLUTIONS = 32
_PRUNE_EVERY = 256
"""A question's limits are checked at least once in this many forecasts."""

_content = attrgetter("kind", "values", "labels", "crowd_probability", "note")


class Settlement(Struct, array_like=True, gc=False):
    """What `engine.settlement` keeps of an ended question, from its first late event on."""

    facts: dict[str, float | str] = {}
    """The fields of `Sample` that declarations give, as they were before any late declaration."""
    final: Estimate | None = None
    """The consensus, if its model is gone."""
    pool: list[float] = []
    thresholds: tuple[float, ...] = ()
    """With `pool`, what went with that consensus."""


class ViewState(Struct, array_like=True, gc=False):
    """A question's consensus in one view. `QuestionState` has these fields for the main one."""

    version: int = 0
    stale: tuple[float, float] | None = None
    estimate: Estimate | None = None
    history: ConsensusHistory = field(default_factory=ConsensusHistory)
    source: tuple[str, int] | None = None
    settlement: Settlement | None = None
    recipe: str = ""
    """The `Recipe.id` by which the estimate was made."""


class QuestionState(Struct, array_like=True, gc=False):
    """One question's definition, forecasts, resolutions and latest consensus.

    A forecast *counts* if it fits the question's kind and options and is dated no later than the
    cutoff, and before any blind round that is under way. It *stands* if it counts and has not been
    revised or withdrawn, nor expired, by then. Both depend only on which events have come and on
    the watermark, never on their order. So forecasts that do not count are kept too: a late
    declaration or resolution may admit them.
    """

    domain: str
    question: str
    definition: QuestionDefinition = field(default_factory=QuestionDefinition)
    forecasts: Forecasts = field(default_factory=Forecasts)
    resolutions: list[Resolution] = []
    """Sorted by their `order`."""

    # Derived by `review.review`.
    kind: Kind | None = None
    resolution: Resolution | None = None
    """The newest resolution that fits the question. It may be a reopening."""
    cutoff: float = inf
    """The close or, if earlier, the first resolution since the question was last reopened."""
    status: Status = "open"

    version: int = 0
    """The version of the last log entry that changed its consensus event."""
    expires: float = -inf
    """The wall-clock time at which it expires, unless another event comes for it. Only its domain
    and its name are then kept, so the default is long past.
    """
    prune_at: int = 0
    """The number of forecasts at which its limits are next checked."""
    is_shown: bool = False
    """Whether it has a consensus event, which it does from its first forecast or outcome on."""
    stale: tuple[float, float] | None = None
    """None while the estimate is up to date. Otherwise, as set by `outdate`: the newest event time
    that the next estimate's model may know of, and the time of the question's first outcome.
    """
    estimate: Estimate | None = None
    """The latest consensus. It is computed again only after `outdate`."""
    scored: Sample | None = None
    """The sample that was added to the track records, kept so that it can be subtracted exactly."""
    history: ConsensusHistory = field(default_factory=ConsensusHistory)
    replaced_at: float = -inf
    """The time of the last forecast that was replaced by one of the same time and forecaster."""
    excluded: list[str] = []
    """Those of its forecasters who were left out of the estimate."""
    source: tuple[str, int] | None = None
    """The configured method of the estimate, and the version of the model that it had, or 0."""
    settlement: Settlement | None = None
    ledgers: dict[str, bytes] = {}
    """The packed `Ledger` of each forecaster whose forecasts are a table's rows."""
    hidden_from: float | None = None
    """When the blind round began that is under way."""
    expired_by: float | None = None
    """The time up to which its forecasts have expired, if any can."""
    traits: dict[str, Traits] | None = None
    """Once it has ended: those that its forecasters had then."""
    views: dict[str, ViewState] = {}
    """Each view that has a consensus event."""

    @property
    def is_unresolved(self) -> bool:
        return self.status in ("open", "closed")

    @property
    def counts_until(self) -> float:
        if self.hidden_from is None:
            return self.cutoff
        return min(self.cutoff, nextafter(self.hidden_from, -inf))

    def of_view(self, view: str) -> "AnyView":
        """The view must be the main one, or in `views`."""
        return self.views[view] if view else self

    def estimate_in(self, view: str) -> Estimate | None:
        return self.of_view(view).estimate if not view or view in self.views else None

    def next_timer(self) -> float:
        """The time that the watermark must pass for a `review` to find anything new."""
        time = inf if self.hidden_from is None else nextafter(self.definition.reveals, -inf)
        if self.status != "open":
            return time
        if self.forecasts.notes and (since := self.expired_by) is not None:
            coming = (x.expires for x in self.forecasts.notes.values() if since < x.expires < inf)
            time = min([time, *(nextafter(each, -inf) for each in coming)])
        return time if self.definition.closes is None else min(time, self.definition.closes)

    def merge(self, run: Forecasts) -> int:
        """Add forecasts from the start of a run without checking each, and return how many.

        That is safe only if they can affect nothing but the estimate, and that is already due to be
        computed again. So the question must be open, have had no resolution, and have no
        check of its limits coming. The forecasts must be in time, of its kind, and name no options.
        The caller passes the rest of the run to `insert`.
        """
        needs_no_checks = (
            self.stale
            and self.status == "open"
            and not (self.resolutions or self.ledgers)
            and 0 < len(self.forecasts.forecasters) <= self.prune_at - len(run.forecasters)
            and run.time_at(-1) <= self.counts_until
            and run.forms[0].kind == self.kind != "choice"
        )
        return self.forecasts.merge(run) if needs_no_checks else 0

    def insert(
        self, forecast: Forecast, max_forecasters: int
    ) -> tuple[int, ForecastForm | None] | None:
        """Add a forecast. Return its place, and the form of the forecast that it replaced, if any.

        Of two forecasts with the same time and forecaster, the later record stands. Returns None if
        the new one is the earlier record or a mere repeat. Raises `RefusedError` if it would pass a
        limit.
        """
        if len(self.forecasts.forecasters) >= self.prune_at:
            self._enforce_limits(forecast.forecaster, max_forecasters)
        if type(forecast.labels) is tuple:
            self.definition.note_options(forecast.labels, forecast.time)
        forecasts = self.forecasts
        place, is_taken = forecasts.find(forecast.time, forecast.forecaster)
        if not is_taken:
            forecasts.insert(place, forecast)
            return place, None
        existing, replaced = forecasts[place], forecasts.form_at(place)
        if forecast.timestamp < existing.timestamp:
            return None
        if _content(forecast) == _content(existing):
            forecasts.set_timestamp(place, forecast.timestamp)
            return None
        forecasts.remove([place])
        forecasts.insert(place, forecast)
        return place, replaced

    def remove_forecaster(self, name: str) -> None:
        """Drop all their forecasts. The kind stays, since others' may have been refused for it."""
        if self.estimate:
            self.replaced_at = max(self.replaced_at, self.estimate.time)
        self.forecasts, self.prune_at = self.forecasts.without([name]), 0
        self.excluded = [other for other in self.excluded if other != name]
        self.ledgers.pop(name, None)
        if self.traits:
            self.traits.pop(name, None)
        for own in self.all_views():
            for estimate in own.estimate, own.settlement and own.settlement.final:
                if estimate and estimate.explanation:
                    estimate.explanation.remove(name)

    def resolve(self, resolution: Resolution) -> bool:
        """Add a resolution. Return False if it is a repeat that changes nothing.

        A repeat does matter if another resolution has the same time, since the later record stands.
        After True, call `review`.
        """
        for existing in self.resolutions:
            if existing.order[0] == resolution.order[0] and _repeats(existing, resolution):
                is_news = any(
                    other.order[0] == existing.order[0] and other is not existing
                    for other in self.resolutions
                )
                if not is_news or resolution.timestamp < existing.timestamp:
                    existing.timestamp = max(existing.timestamp, resolution.timestamp)
                    return False
                self.resolutions.remove(existing)
                break
        insort(self.resolutions, resolution, key=attrgetter("order"))
        if len(self.resolutions) > MAX_RESOLUTIONS:
            # The first is kept, since it may fix the cutoff. An unchanged row only repeats itself.
            pairs = enumerate(pairwise(self.resolutions[:-1]), 1)
            idle = (at for at, (a, b) in pairs if _verdict(a) == _verdict(b) and a.time <= b.time)
            del self.resolutions[next(idle, 1)]
        return True

    def counted(self) -> Forecasts:
        """The forecasts and withdrawals that count, including those that were later revised."""
        return self.forecasts.only(self.counted_places())

    def counted_places(self) -> Places:
        """The places in `forecasts` of those that count."""
        return self.forecasts.admitted(self.forecasts.count_until(self.counts_until))

    def standing(self, counted: Places, but: Collection[str] = ()) -> Places:
        """Of the places that count, those whose forecast stands, `but` for those forecasters'."""
        places = self.forecasts.standing(counted, but)
        if self.expired_by is None:
            return places
        return as_index(places)[self.forecasts.expiries(places) > self.expired_by]

    def indexed(self) -> Forecasts:
        """`forecasts`, having made them `LargeForecasts` if they are many."""
        if len(self.forecasts.forecasters) >= CODED_FROM:
            self.forecasts = LargeForecasts.of(self.forecasts)
        return self.forecasts

    def count_in_time(self) -> int:
        """How many of the forecasts are dated no later than the cutoff."""
        return self.forecasts.count_until(self.cutoff)

    def withdraws_something(self, place: int) -> bool:
        """Whether the withdrawal at this place ended a forecast that stood until then."""
        earlier = self._by_same_forecaster(place, range(place - 1, -1, -1))
        return next((form.kind is not None for form in earlier), False)

    def affects_consensus(self, place: int) -> bool:
        """Whether the forecast at this place can affect the consensus, and is not only history."""
        if self.forecasts.form_at(place).kind == "choice":
            return True  # Even a superseded one may name a new option.
        later = self._by_same_forecaster(
            place, range(place + 1, self.forecasts.count_until(self.counts_until))
        )
        return not any(form.kind for form in later)

    def ending(self) -> tuple[object, ...]:
        """How the question stands or has ended, as a value that storing and loading keep equal."""
        resolution = self.resolution
        verdict = resolution and (resolution.time, _verdict(resolution))
        return self.status, self.cutoff, verdict, self.hidden_from is None

    def first_outcome_time(self) -> float:
        """When an outcome was first known, even one corrected since. Infinite if none is."""
        outcomes = (each for each in self.resolutions if each.outcome is not None)
        return min((each.time for each in outcomes if not each.refused), default=inf)

    def outdate(self, view: str | None = None) -> None:
        """Mark an estimate, or all, as to be computed again, and fix which models it may use.

        The model may know nothing dated after the cutoff. Nor may it know this question's outcome,
        unless the question has been reopened. The limit is fixed now and not when the estimate is
        computed, so that later events of the same batch make no difference.
        """
        newest, outcome_time = self.cutoff, self.first_outcome_time() if self.resolutions else inf
        if outcome_time < inf and self.status != "open":
            newest = min(newest, nextafter(outcome_time, -inf))
        for each in self.all_views() if view is None else [self.of_view(view)]:
            each.stale = newest, outcome_time

    def all_views(self) -> "list[AnyView]":
        return [self, *self.views.values()]

    def _by_same_forecaster(self, place: int, others: range) -> Iterator[ForecastForm]:
        """The forms of this forecaster's forecasts among the other places, unless refused."""
        names = self.forecasts.forecasters
        forms = (self.forecasts.form_at(at) for at in others if names[at] == names[place])
        return (form for form in forms if not form.refused)

    def _enforce_limits(self, forecaster: str, max_forecasters: int) -> None:
        """Refuse a forecaster beyond `max_forecasters`, and drop the oldest revised forecasts.

        This goes over all the forecasts, so it sets `prune_at` to run again only when it may have
        to.
        """
        forecasts, count = self.indexed(), len(self.forecasts)
        newest = forecasts.last_of_each(range(count))
        if len(newest) >= max_forecasters and not forecasts.among({forecaster}):
            raise too_many_forecasters(max_forecasters)
        if count - len(newest) > MAX_REVISED:
            is_spare = np.ones(count, np.bool_)
            is_spare[as_index(newest)] = False
            for until in {self.cutoff, self.counts_until}:
                admitted = forecasts.admitted(forecasts.count_until(until))
                is_spare[as_index(forecasts.last_of_each(admitted))] = False
            if len(oldest := np.flatnonzero(is_spare)[:-MAX_REVISED]):
                forecasts.remove(oldest)
        self.prune_at = len(forecasts) + min(_PRUNE_EVERY, max_forecasters - len(newest))


AnyView = QuestionState | ViewState


def too_many_forecasters(limit: int) -> RefusedError:
    return RefusedError("limit", f"the question already has {limit} forecasters (max_forecasters)")


def _repeats(one: Resolution, other: Resolution) -> bool:
    return one.time == other.time and _verdict(one) == _verdict(other)


def _verdict(resolution: Resolution) -> tuple[object, ...]:
    """What a resolution says, in a form that compares `true` and `1` as different."""
    return resolution.void, resolution.outcome, isinstance(resolution.outcome, bool)

"""Everything that was said about one question, kept in event-time order."""

from bisect import insort
from collections.abc import Iterator, Sequence
from math import inf, nextafter
from operator import attrgetter

from msgspec import Struct, field

from stream_agg.engine.consensus_history import ConsensusHistory
from stream_agg.engine.definition import QuestionDefinition
from stream_agg.engine.forecasts import ForecastForm, Forecasts
from stream_agg.engine.sample import Estimate, Sample
from stream_agg.events.kinds import Kind
from stream_agg.events.output import Status
from stream_agg.events.rejection import RefusedError
from stream_agg.events.valid import Forecast, Resolution

MAX_REVISED = 1000
"""About this many superseded forecasts are kept for each question, the newest ones."""
MAX_RESOLUTIONS = 32
_PRUNE_EVERY = 256

_content = attrgetter("kind", "values", "labels", "crowd_probability")

Misfit = tuple[Forecast | Resolution, RefusedError]


class QuestionState(Struct, array_like=True, gc=False):
    """One question. What counts in it depends on which events came, never on their order."""

    domain: str
    question: str
    definition: QuestionDefinition = field(default_factory=QuestionDefinition)
    forecasts: Forecasts = field(default_factory=Forecasts)
    resolutions: list[Resolution] = []

    # Derived by `review`.
    kind: Kind | None = None
    resolution: Resolution | None = None
    """The one that stands, which may be a reopening."""
    cutoff: float = inf
    """Later forecasts do not count: the close, or when the question was first resolved."""
    status: Status = "open"

    version: int = 0
    expires: float = inf
    prune_at: int = 0
    is_shown: bool = False
    """It has had a forecast or an outcome, so it has a consensus event."""
    stale: tuple[float, float] | None = None
    """Set by `outdate`. Nothing else may change a closed question's estimate."""
    estimate: Estimate | None = None
    scored: Sample | None = None
    """What the track records hold of this question, so that it can be taken back exactly."""
    history: ConsensusHistory = field(default_factory=ConsensusHistory)
    replaced_at: float = -inf
    """The time of the last forecast that gave way to another with the same time."""

    @property
    def is_unresolved(self) -> bool:
        return self.status in ("open", "closed")

    def merge(self, run: Forecasts) -> int:
        """Add the first so many of a run: those that change nothing but an outdated estimate."""
        is_plain = (
            self.stale
            and not self.resolutions
            and 0 < len(self.forecasts) <= self.prune_at - len(run)
            and run.times()[-1] <= self.cutoff
            and run.forms[0].kind == self.kind != "choice"
        )
        return self.forecasts.merge(run) if is_plain else 0

    def insert(
        self, forecast: Forecast, max_forecasters: int
    ) -> tuple[int, ForecastForm | None] | None:
        """Add a forecast. Return its place and the form of one it replaces, or None if no news."""
        if len(self.forecasts) >= self.prune_at:
            self._make_room(forecast.forecaster, max_forecasters)
        if forecast.kind == "choice":
            self.definition.note_options(forecast)
        forecasts = self.forecasts
        place, is_taken = forecasts.find(forecast.time, forecast.forecaster)
        if not is_taken:
            forecasts.insert(place, forecast)
            return place, None
        rival, replaced = forecasts[place], forecasts.form_at(place)
        if forecast.stamp < rival.stamp:
            return None
        if _content(forecast) == _content(rival):
            forecasts.stamps()[place] = forecast.stamp
            return None
        self.forecasts = forecasts.take([*range(place), *range(place + 1, len(forecasts))])
        self.forecasts.insert(place, forecast)
        return place, replaced

    def resolve(self, resolution: Resolution) -> bool:
        """Add a resolution, and say whether it is news."""
        for rival in self.resolutions:
            if rival.time == resolution.time and _verdict(rival) == _verdict(resolution):
                is_news = any(
                    other.time == rival.time and other is not rival for other in self.resolutions
                )
                if not is_news or resolution.stamp < rival.stamp:
                    rival.stamp = max(rival.stamp, resolution.stamp)
                    return False
                self.resolutions.remove(rival)
                break
        insort(self.resolutions, resolution, key=attrgetter("time", "stamp"))
        if len(self.resolutions) > MAX_RESOLUTIONS:
            del self.resolutions[1]  # The first may fix the cutoff; the rest are corrections.
        return True

    def review(self, clock: float) -> list[Misfit]:
        """Derive the kind, the cutoff and the status anew; return what has ceased to fit."""
        earliest = (form.kind for form in self.forecasts.each_form() if form.kind)
        self.kind = self.definition.kind or next(earliest, self.kind)
        misfits = self._judge_forecasts()
        closes = inf if self.definition.closes is None else self.definition.closes
        ended, self.resolution = inf, None
        for resolution in self.resolutions:
            refusal = self._misfit_outcome(resolution, closes)
            if refusal and not resolution.refused:
                misfits.append((resolution, refusal))
            resolution.refused = refusal is not None
            if not refusal:
                self.resolution = resolution
                ended = inf if resolution.reopens else min(ended, resolution.time)
        self.cutoff = min(closes, ended)
        if self.resolution is None or self.resolution.reopens:
            self.status = "closed" if closes < clock else "open"
        else:
            self.status = "void" if self.resolution.void else "resolved"
        return misfits

    def misfit(self, form: ForecastForm) -> RefusedError | None:
        """Why forecasts of that form do not fit this question, if they do not."""
        if form.kind not in (self.kind, None):
            detail = f"a {form.kind} forecast does not fit a {self.kind} question"
            return RefusedError("wrong_kind", detail)
        if form.kind == "choice" and self.definition.declared:
            for option in form.labels:
                if option not in self.definition.declared:
                    return _no_option(option, self.definition.options(inf))
        return None

    def counted(self) -> Forecasts:
        """The forecasts and withdrawals that fit and came in time, superseded ones included."""
        return self.forecasts.only(self.counted_places())

    def counted_places(self) -> Sequence[int]:
        in_time = range(self.in_time())
        for form in self.forecasts.forms:
            if form.refused:
                forms = zip(in_time, self.forecasts.each_form(), strict=False)
                return [place for place, each in forms if not each.refused]
        return in_time

    def in_time(self) -> int:
        """How many of the forecasts are dated no later than the cutoff."""
        forecasts = self.forecasts
        return len(forecasts) if self.cutoff == inf else forecasts.count_until(self.cutoff)

    def withdraws_something(self, place: int) -> bool:
        """Whether a forecast stood until the withdrawal at that place."""
        earlier = self._by_same_author(place, range(place - 1, -1, -1))
        return next((form.kind is not None for form in earlier), False)

    def decides(self, place: int) -> bool:
        """Whether the forecast at that place shapes the consensus, or is just history."""
        if self.forecasts.form_at(place).kind == "choice":
            return True  # Even a superseded one may name a new option.
        later = self._by_same_author(place, range(place + 1, self.in_time()))
        return not any(form.kind for form in later)

    def first_outcome_time(self) -> float:
        outcomes = (each for each in self.resolutions if each.outcome is not None)
        return next((each.time for each in outcomes if not each.refused), inf)

    def outdate(self) -> None:
        """Ask for a new estimate; note the latest time its model may have, and the outcome's.

        Its model may know nothing dated after the cutoff, nor this question's outcome, unless the
        question has been reopened. This is fixed now, not when the estimate is computed, because
        later events of the same batch must not make a difference.
        """
        decided = self.first_outcome_time() if self.resolutions else inf
        if decided == inf or self.status == "open":
            self.stale = (self.cutoff, decided)
        else:
            self.stale = (min(self.cutoff, nextafter(decided, -inf)), decided)

    def _by_same_author(self, place: int, others: range) -> Iterator[ForecastForm]:
        """The forms of those at the other places that fit."""
        authors = self.forecasts.forecasters
        forms = (self.forecasts.form_at(at) for at in others if authors[at] == authors[place])
        return (form for form in forms if not form.refused)

    def _misfit_outcome(self, resolution: Resolution, closes: float) -> RefusedError | None:
        outcome = resolution.outcome
        if outcome is None or self.kind is None:
            return None
        if self.kind == "choice":
            options = self.definition.options(min(closes, resolution.time))
            if type(outcome) not in (str, int) or (options and str(outcome) not in options):
                return _no_option(outcome, options)
        elif self.kind == "binary":
            if outcome not in (True, False):
                detail = f"the outcome of a binary question is true or false, not {outcome!r}"
                return RefusedError("wrong_kind", detail)
        elif isinstance(outcome, bool | str):
            detail = f"the outcome of a {self.kind} question is a number, not {outcome!r}"
            return RefusedError("wrong_kind", detail)
        return None

    def _judge_forecasts(self) -> list[Misfit]:
        forecasts, fresh = self.forecasts, {}
        for form in forecasts.forms:
            refusal = self.misfit(form)
            if refusal and not form.refused:
                fresh[form.kind, form.labels] = refusal
            form.refused = refusal is not None
        if not fresh:
            return []
        return [(each, why) for each in forecasts if (why := fresh.get((each.kind, each.labels)))]

    def _make_room(self, forecaster: str, max_forecasters: int) -> None:
        """Enforce the limits. This costs a pass over the book, so it runs only now and then."""
        authors = self.forecasts.forecasters
        newest = {author: place for place, author in enumerate(authors)}
        if len(newest) >= max_forecasters and forecaster not in newest:
            detail = f"the question already has {max_forecasters} forecasters (max_forecasters)"
            raise RefusedError("limit", detail)
        if len(authors) - len(newest) > MAX_REVISED:
            standing = {authors[place]: place for place in self.counted_places()}
            needed = {*newest.values(), *standing.values()}
            spare = [place for place in range(len(authors)) if place not in needed]
            self.forecasts = self.forecasts.take([*needed, *spare[-MAX_REVISED:]])
        self.prune_at = len(self.forecasts) + min(_PRUNE_EVERY, max_forecasters - len(newest))


def _verdict(resolution: Resolution) -> tuple[object, ...]:
    return resolution.void, resolution.outcome, isinstance(resolution.outcome, bool)


def _no_option(given: object, options: tuple[str, ...]) -> RefusedError:
    detail = f"{given!r} is not one of the question's options: {', '.join(options):.200}"
    return RefusedError("unknown_option", detail)

"""What is known about a question apart from its forecasts and resolutions."""

from collections.abc import Collection
from math import inf
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import replace

from stream_agg.engine.forecasts import Forecasts
from stream_agg.events.kinds import Kind
from stream_agg.events.limits import MAX_OPTIONS, MAX_ROUNDS
from stream_agg.events.rejection import RefusedError
from stream_agg.events.valid import Declaration

_FACTS = (
    *("kind", "closes", "prior", "baseline", "series", "lower_bound", "upper_bound", "thresholds"),
)
_FIELDS = (*_FACTS, "title", "tags", "reveals")


class QuestionDefinition(Struct, array_like=True, gc=False):
    """All declarations of a question, merged so that their order of arrival does not matter.

    For each field, the newest declaration that gives it stands. Options only accumulate.
    """

    kind: Kind | None = None
    closes: float | None = None
    prior: float | None = None
    baseline: float | None = None
    series: str | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    dated: dict[str, tuple[float, int]] = {}
    """For each field, the event time and record timestamp of the declaration that set it."""
    declared: dict[str, tuple[float, int]] = {}
    """For each option, the time of the first declaration to list it, and its index in that list."""
    named: dict[str, float] = {}
    """For each option that forecasts name, the time of the first to do so."""
    time: float = -inf
    """The time of the newest declaration."""
    thresholds: tuple[float, ...] = ()
    title: str = ""
    tags: tuple[str, ...] = ()
    reveals: float = -inf
    rounds: dict[float, float] | None = None
    """For each value that `reveals` has had, the time of the first declaration to give it."""

    def declare(self, declaration: Declaration) -> bool:
        """Merge in a declaration. Return whether it changed what an estimate depends on."""
        if not _has_room(self.declared, declaration.options):
            raise too_many_options()
        if declaration.reveals is not None:
            self._add_round(declaration.reveals, declaration.time)
        changed = False
        when = (declaration.time, declaration.timestamp)
        for field in _FIELDS:
            value = getattr(declaration, field)
            if value is not None and when >= self.dated.get(field, when):
                changed |= field in _FACTS and value != getattr(self, field)
                setattr(self, field, value)
                self.dated[field] = when
        for place, option in enumerate(declaration.options):
            first = (declaration.time, place)
            if option not in self.declared or first < self.declared[option]:
                self.declared[option], changed = first, True
        self.time = max(self.time, declaration.time)
        return changed

    def hidden_from(self, watermark: float) -> float:
        """When the blind round began that is under way, or infinity if none is.

        A round that is declared before the last one has ended puts off that one's end.
        """
        if not self.rounds or watermark >= self.reveals:
            return inf
        start = self.rounds[self.reveals]
        for time, reveals in reversed(self._rounds_in_order()):
            if time < start:
                if reveals <= start:
                    break
                start = time
        return start

    def shown_from(self, time: float) -> float:
        """The first moment, from this time on, at which no blind round is under way."""
        shown = time
        for declared, reveals in self._rounds_in_order():
            if declared <= shown:
                shown = max(time, declared, reveals)
        return shown

    def as_of(self, time: float) -> "QuestionDefinition":
        """A copy with only the blind rounds that had been declared by then."""
        rounds = {reveals: at for at, reveals in self._rounds_in_order() if at <= time}
        newest = self.time if self.time <= time else -inf
        return replace(self, time=newest, rounds=rounds, reveals=next(reversed(rounds), -inf))

    def _rounds_in_order(self) -> list[tuple[float, float]]:
        """When each blind round was declared, and when it reveals."""
        return sorted((declared, reveals) for reveals, declared in (self.rounds or {}).items())

    def _add_round(self, reveals: float, time: float) -> None:
        rounds = self.rounds or {}
        if reveals not in rounds and len(rounds) >= MAX_ROUNDS:
            raise RefusedError("limit", f"the question would have more than {MAX_ROUNDS} rounds")
        self.rounds = rounds | {reveals: min(time, rounds.get(reveals, time))}

    def note_options(self, options: tuple[str, ...], time: float) -> None:
        """Record the options that a choice forecast names, if there is room for them all."""
        for option in options if _has_room(self.named, options) else ():
            self.named[option] = min(self.named.get(option, time), time)

    def choose_options(self, forecasts: Forecasts, until: float) -> None:
        """If forecasts name too many options, keep the lists that most forecasters gave by then."""
        if any(option not in self.named for form in forecasts.forms for option in form.options):
            self.named, support = {}, forecasts.support(attrgetter("options"), until)
            for options in sorted(support, key=lambda each: (-support[each][0], support[each][1])):
                self.note_options(options, forecasts.time_at(support[options][1]))

    def options(self, by: float) -> tuple[str, ...]:
        """The declared options or, with none declared, those that forecasts had named by then."""
        if self.declared:
            return tuple(sorted(self.declared, key=lambda name: (self.declared[name], name)))
        return tuple(sorted(option for option, time in self.named.items() if time <= by))


def too_many_options() -> RefusedError:
    return RefusedError("limit", f"the question would have more than {MAX_OPTIONS} options")


def _has_room(known: Collection[str], new: tuple[str, ...]) -> bool:
    return len(known) + len(new) <= MAX_OPTIONS or len({*known, *new}) <= MAX_OPTIONS

"""What is known about a question apart from its forecasts and resolutions."""

from msgspec import Struct

from stream_agg.events.kinds import Kind
from stream_agg.events.limits import MAX_OPTIONS
from stream_agg.events.rejection import RefusedError
from stream_agg.events.valid import Declaration, Forecast

_FIELDS = ("kind", "closes", "prior", "baseline", "series", "lower_bound", "upper_bound")


class QuestionDefinition(Struct, array_like=True, gc=False):
    """All declarations of a question, merged so that their order of arrival does not matter."""

    kind: Kind | None = None
    closes: float | None = None
    prior: float | None = None
    baseline: float | None = None
    series: str | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    dated: dict[str, tuple[float, int]] = {}
    """The time and stamp of the declaration behind each field above."""
    declared: dict[str, tuple[float, int]] = {}
    """When each option was first declared, and its place in that list. None is ever removed."""
    named: dict[str, float] = {}
    """When a forecast first named each option."""
    time: float = float("-inf")

    def declare(self, declaration: Declaration) -> bool:
        """Merge a declaration, and say whether it changed anything but dates."""
        _check_room(self.declared, declaration.options)
        changed = False
        when = (declaration.time, declaration.stamp)
        for field in _FIELDS:
            value = getattr(declaration, field)
            if value is not None and when >= self.dated.get(field, when):
                changed |= value != getattr(self, field)
                setattr(self, field, value)
                self.dated[field] = when
        for place, option in enumerate(declaration.options):
            first = (declaration.time, place)
            if option not in self.declared or first < self.declared[option]:
                self.declared[option], changed = first, True
        self.time = max(self.time, declaration.time)
        return changed

    def note_options(self, forecast: Forecast) -> None:
        assert isinstance(forecast.labels, tuple)
        _check_room(self.named, forecast.labels)
        for option in forecast.labels:
            self.named[option] = min(self.named.get(option, forecast.time), forecast.time)

    def options(self, by: float) -> tuple[str, ...]:
        """The declared options or, if there are none, those that forecasts had named by then."""
        if self.declared:
            return tuple(sorted(self.declared, key=lambda name: (self.declared[name], name)))
        return tuple(sorted(option for option, time in self.named.items() if time <= by))


def _check_room(
    known: dict[str, float] | dict[str, tuple[float, int]], new: tuple[str, ...]
) -> None:
    if len(known) + len(new) > MAX_OPTIONS and len({*known, *new}) > MAX_OPTIONS:
        raise RefusedError("limit", f"the question would have more than {MAX_OPTIONS} options")

"""Making events of rows, a column at a time."""

from collections.abc import Collection, Iterable
from itertools import repeat
from typing import Any

import msgspec

from stream_agg.events.near_misses import NearMisses
from stream_agg.events.wire import FIELDS
from stream_agg.inputs.topics.fields import Column, coercion, embedded
from stream_agg.inputs.topics.logical import Unset
from stream_agg.inputs.topics.source import Source

Row = dict[str, Any]

FORMS = ("probability", "probabilities", "value", "quantiles", "interval", "samples", "cdf")
"""A forecast has one of these fields."""
_NO_NUMBER = (Unset, type(None))
_VERDICTS = ("outcome", "void", "reopened")
_NEEDED = ("domain", "question", "forecaster", "outcome", "excluded")
"""In these fields, as in a forecast's only form, Protobuf's unset 0 is a value."""

MappedEvent: Any = msgspec.defstruct(
    "MappedEvent",
    [(name, Any, None) for name in (*FIELDS, "row")],
    rename={"row": "_row"},
    tag_field="mapped",
    tag=1,
    omit_defaults=True,
    gc=False,
)
"""An input event of any type, not yet checked."""
_MARK = b'{"mapped":1,'
"""How its JSON starts. Readers of events ignore that field."""


def is_mapped(value: bytes | None) -> bool:
    """Whether a dead letter holds an event that was made of a record, and not the record itself."""
    return (value or b"").startswith(_MARK)


def without_mark(event: bytes) -> bytes:
    return b"{" + event.removeprefix(_MARK) if is_mapped(event) else event


def has_verdict(event: MappedEvent) -> bool:
    return event.outcome is not None or bool(event.void or event.reopened)


class Mapping:
    """`neighbours` are all sources of the topic. No column that they map is a near miss."""

    def __init__(self, source: Source, neighbours: Collection[Source] = ()) -> None:
        self._source = source
        self._coercions = {name: coercion(name, source.time_unit) for name in FIELDS}
        tables = {name for name, given in source.fields.items() if isinstance(given, dict)}
        self._defaults = {name: each for name, each in source.values.items() if name not in tables}
        self._taken = _columns_of(source.fields.values())
        """A column that is mapped to one field is not also the field of its own name."""
        self._paths = {
            name: source.fields.get(name, "" if name in self._taken else name) for name in FIELDS
        }
        self.columns = {name: _columns_of([given]) for name, given in self._paths.items()}
        """For each field, the columns that it may be read from."""
        self.read = set().union(*self.columns.values())
        self._meant = self._taken.union(*(_columns_of(each.fields.values()) for each in neighbours))
        is_resolution = str(source.values.get("type")).lower() == "resolution"
        self._may_be_open = is_resolution and len(neighbours) > 1 and source.format == "protobuf"
        """Open questions have records here too, so an unset outcome is not taken for 0."""
        self._near_misses = NearMisses(source.topic, FIELDS.keys() - source.fields.keys())

    def events(self, rows: list[Row]) -> list[MappedEvent]:
        present = set().union(*rows)
        self._near_misses.look_at(present - self._meant)
        found = {name: each for name in FIELDS if (each := self._column(name, rows, present))}
        if self._source.format == "protobuf":
            names = found.keys() - {"outcome"} if self._may_be_open else found
            found |= {name: _with_zeros(name, found) for name in names}
        columns: list[Iterable[Any]] = []
        for name, coerce in self._coercions.items():
            value = self._defaults.get(name)
            if (column := found.get(name)) is None:
                columns.append(repeat(None if value is None else coerce([value])[0], len(rows)))
            else:
                columns.append(coerce(column if value is None else _filled(column, value)))
        events = list(map(MappedEvent, *columns))
        if not found.keys().isdisjoint(("withdrawn", "void", "reopened")):
            for event in events:
                _drop_what_is_taken_back(event)
        return events

    def reads_verdict(self, row: Row) -> bool:
        """Whether the row has a column for a resolution's outcome, if only an empty one."""
        if self._may_be_open:  # Protobuf leaves an empty column out.
            return True
        return any(not self.columns[name].isdisjoint(row) for name in _VERDICTS)

    def _column(self, name: str, rows: list[Row], present: Collection[str]) -> Column | None:
        """Each row's value for a field, or None if no row can have one."""
        if isinstance(given := self._paths[name], str):
            return _at(given, rows, present) if given else None
        fixed = self._source.values.get(name, {})
        columns = [_at(path, rows, present) or [None] * len(rows) for path in given.values()]
        objects = (
            {key: each for key, each in zip(given, found, strict=True) if each is not None}
            for found in zip(*columns, strict=True)
        )
        return [fixed | each if each else None for each in objects] or None


def _columns_of(mapped: Iterable[str | dict[str, str]]) -> set[str]:
    """The names under which a row may hold what these paths lead to."""
    paths = [
        path
        for given in mapped
        for path in (given.values() if isinstance(given, dict) else [given])
    ]
    return {*paths, *(path.partition(".")[0] for path in paths)} - {""}


def _drop_what_is_taken_back(event: MappedEvent) -> None:
    """A row that is flagged keeps its numbers, as a rule."""
    if event.withdrawn is True:
        for name in FORMS:
            setattr(event, name, None)
    if event.void is True or event.reopened is True:
        event.outcome = None


def _with_zeros(name: str, found: dict[str, Column]) -> Column:
    """A field's column, in which Protobuf's unset numbers are 0 if the event needs them."""
    if name in _NEEDED:
        return list(map(_as_zero, found[name]))
    if name not in FORMS:
        return [None if _is_unset(cell) else _as_zero(cell) for cell in found[name]]
    rivals = [found[other] for other in FORMS if other != name and other in found]
    return [
        None if _is_unset(cell) and not all(map(_is_unset, others)) else _as_zero(cell)
        for cell, *others in zip(found[name], *rivals, strict=True)
    ]


def _is_unset(cell: Any) -> bool:
    return all(map(_is_unset, cell.values())) if type(cell) is dict else type(cell) in _NO_NUMBER


def _as_zero(cell: Any) -> Any:
    if type(cell) is dict:
        return {key: _as_zero(each) for key, each in cell.items()}
    if type(cell) is list:
        return list(map(_as_zero, cell))
    return cell.zero if type(cell) is Unset else cell


def _at(path: str, rows: list[Row], present: Collection[str]) -> Column | None:
    """What each row has at a path. A flattened row may have the whole path as one name."""
    first, *rest = [path] if path in present else path.split(".")
    if first not in present:
        return None
    column = [row.get(first) for row in rows]
    for name in rest:
        column = [each.get(name) if type(each) is dict else _inside(each, name) for each in column]
    return column


def _inside(given: Any, name: str) -> Any:
    found = embedded(given)
    return found.get(name) if type(found) is dict else None


def _filled(column: Column, value: Any) -> Column:
    return [value if each is None else each for each in column]

"""The columns of each kind of sink, and the rows that events become."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, NamedTuple

from msgspec import inspect
from msgspec.structs import asdict

from stream_agg.events.output import ConsensusEvent, ScoreEvent
from stream_agg.events.valid import value_name
from stream_agg.outputs.rows import ConsensusRow, consensus_rows

Row = dict[str, Any]
ColumnType = Literal["text", "integer", "number", "boolean", "time"]
"""A time is held as epoch milliseconds."""

_TYPES: dict[type, ColumnType] = {
    inspect.StrType: "text",
    inspect.LiteralType: "text",
    inspect.IntType: "integer",
    inspect.FloatType: "number",
    inspect.BoolType: "boolean",
}
_EPOCH, _MILLISECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)


class Column(NamedTuple):
    name: str
    type: ColumnType
    is_optional: bool = False


@dataclass(frozen=True)
class Layout:
    """A row holds all columns, those of its key too. To stay compatible, add only optional ones."""

    name: str
    key: tuple[Column, ...]
    columns: tuple[Column, ...]


def _layout(name: str, fields_of: type, *key_names: str) -> Layout:
    struct = inspect.type_info(fields_of)
    assert isinstance(struct, inspect.StructType)
    columns = {field.name: _column(field) for field in struct.fields}
    key = tuple(columns.pop(each, Column(each, "text")) for each in key_names)
    return Layout(name, key, (*key, *columns.values()))


def _column(field: inspect.Field) -> Column:
    if field.name == "time":
        return Column(field.name, "time")
    if isinstance(field.type, inspect.UnionType):
        return Column(field.name, _TYPES[type(field.type.types[0])], is_optional=True)
    return Column(field.name, _TYPES[type(field.type)])


LAYOUTS = {
    "consensus": _layout("Consensus", ConsensusRow, "domain", "question", "part"),
    "history": _layout("ConsensusVersion", ConsensusRow, "domain", "question", "part", "version"),
    "scores": _layout("Score", ScoreEvent, "domain", "forecaster"),
}


def rows_by_part(event: ConsensusEvent) -> dict[str, Row]:
    """A *part* names a row within its question, since a database's key can hold no null."""
    rows = {}
    time = _milliseconds(event.time)
    for row in consensus_rows(event):
        part = _part(row)
        rows[part] = asdict(row) | {"part": part, "time": time}
    return rows


def score_row(event: ScoreEvent) -> Row:
    return asdict(event) | {"time": _milliseconds(event.time)}


def _part(row: ConsensusRow) -> str:
    if row.option is not None:
        return f"option:{row.option}"
    if row.level is not None:
        return f"level:{value_name(row.level)}"
    if row.threshold is not None:
        return f"threshold:{value_name(row.threshold)}"
    return "main"


def _milliseconds(time: str) -> int:
    return (datetime.fromisoformat(time) - _EPOCH) // _MILLISECOND

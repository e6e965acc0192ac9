"""Consensus events and other rows as data frames, with one type for each column."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, get_args

import narwhals.stable.v2 as nw
from msgspec.structs import asdict, fields
from narwhals.dtypes import DType

from stream_agg.engine.leaderboard import Leaderboard
from stream_agg.events.output import ConsensusEvent, ScoreEvent
from stream_agg.outputs.rows import ConsensusRow, consensus_rows

_DTYPES: dict[type, DType] = {
    str: nw.String(),
    int: nw.Int64(),
    float: nw.Float64(),
    bool: nw.Boolean(),
    datetime: nw.Datetime("us", "UTC"),
}
_NOT_RANKED = ("time", "version", "group")


def consensus_table(events: Iterable[ConsensusEvent], backend: nw.Implementation) -> Any:
    return rows_table([row for event in events for row in consensus_rows(event)], backend)


def rows_table(rows: Sequence[ConsensusRow], backend: nw.Implementation) -> Any:
    columns = {
        field.name: ([getattr(row, field.name) for row in rows], _plain_type(field.type))
        for field in fields(ConsensusRow)
    }
    return typed_table(columns, backend)


def leaderboard_table(boards: Sequence[Leaderboard], backend: nw.Implementation) -> Any:
    """A row for each forecaster, with the span of cutoffs that their domain's board covers."""
    rows = [
        {"rank": rank, "covers_from": board.covers["from"], "covers_to": board.covers["to"]}
        | asdict(score)
        for board in boards
        for rank, score in enumerate(board.scores, 1)
    ]
    types: dict[str, type] = {"domain": str, "rank": int, "forecaster": str}
    types |= {x.name: _plain_type(x.type) for x in fields(ScoreEvent) if x.name not in _NOT_RANKED}
    columns = {name: ([row[name] for row in rows], plain) for name, plain in types.items()}
    for name in ("last_resolved", "covers_from", "covers_to"):
        columns[name] = [row[name] and datetime.fromisoformat(row[name]) for row in rows], datetime
    return typed_table(columns, backend)


def _plain_type(annotation: Any) -> type:
    """The type of the values of a field that may be optional, or a choice of literals."""
    if arguments := get_args(annotation):
        return _plain_type(arguments[0])
    return annotation if isinstance(annotation, type) else type(annotation)


def typed_table(columns: dict[str, tuple[list[Any], type]], backend: Any) -> Any:
    """A frame of the library `backend`, from each column's values and their type."""
    series = {
        name: nw.new_series(name, values, _DTYPES[plain], backend=backend)
        for name, (values, plain) in columns.items()
    }
    table = nw.from_dict(series, backend=backend)
    times = [name for name, (_, plain) in columns.items() if plain is datetime]
    in_utc = [table[name].dt.replace_time_zone("UTC") for name in times]  # pandas drops the zone.
    return table.with_columns(in_utc).to_native()

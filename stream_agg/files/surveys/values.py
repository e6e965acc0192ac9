"""Whether a table's forecasts are probabilities or numbers, and in which unit."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from math import isfinite

from stream_agg.errors import StreamAggError
from stream_agg.files.forms import Form, number_label
from stream_agg.files.surveys.dialects import dialect_of
from stream_agg.files.surveys.layout import TableLayout
from stream_agg.files.surveys.outcomes import OutcomeCell, as_boolean
from stream_agg.files.tables.numbers import from_percent, is_percent, readings
from stream_agg.files.tables.table import Column

_MISSING_CODES = (-99, -999, -9999, -99999, 999, 9999, 99999)


def form_of(
    layout: TableLayout, columns: Collection[Column], outcome_cells: Collection[OutcomeCell]
) -> Form:
    """Whether some columns hold probabilities or values, where the layout leaves that open."""
    table = layout.roles.table
    if table.flags.read_as:
        return table.flags.read_as
    if "probability" in layout.roles or table.flags.percent:
        return "probability"
    if dialect_of(table).is_backtest:
        return "value"  # A slow seller's sales may all be 0 or 1.
    if outcome_cells:
        are_booleans = [as_boolean(cell.text) is not None for cell in outcome_cells]
        has_words = any(
            cell.text[:1].isalpha() and as_boolean(cell.text) is not None for cell in outcome_cells
        )
        return "probability" if has_words or all(are_booleans) else "value"
    cells = _filled(columns)
    if layout.is_periodic or not all(0 <= value <= 1 for _, value in cells):
        return "value"
    if all(is_percent(text) for text, _ in cells):
        return "probability"
    raise StreamAggError(
        f"{table.name}: the forecasts all lie between 0 and 1, and no outcome shows whether "
        "they are probabilities; pass --read-as probability or --read-as value"
    )


def probabilities(column: Column) -> list[float | None]:
    """A column's cells as probabilities from 0 to 1, converting percentages; None if missing."""
    flags = column.table.flags
    bare = [value for text, value in _filled([column]) if not is_percent(text)]
    in_percent = flags.percent
    if not (in_percent or flags.read_as) and ("%" in column.name or column.plain == "percent"):
        if bare and max(bare) <= 1:
            raise StreamAggError(
                f"{column.table.name}: {column.name!r} is headed as percents, but none is above 1; "
                "pass --percent if they are, or --read-as probability if not"
            )
        in_percent = True
    read: list[float | None] = []
    for row, (text, value) in enumerate(zip(column.cells, column.numbers, strict=True)):
        is_bare = not is_percent(text)
        share = from_percent(value) if value and in_percent and is_bare else value
        if share is not None and not 0 <= share <= 1:
            if 1 < share <= 100 and is_bare and not in_percent:
                problem = f"is above 1; give {from_percent(share):g}, or pass --percent"
                raise column.error(row, f"{problem} (or --read-as value, if it is no probability)")
            raise column.error(row, f"is no probability; correct it, or pass --missing {text}")
        read.append(share)
    return read


def check_numbers(columns: Collection[Column], outcome_cells: Collection[OutcomeCell]) -> None:
    """Refuse numbers that are probably wrong: a code such as -999, or a % sign on only some."""
    cells = [
        (column, row, value)
        for column in columns
        for row, value in enumerate(column.numbers)
        if value is not None
    ]
    cells += [(cell.column, cell.row, cell.column.number(cell.row)) for cell in outcome_cells]
    usual = max((abs(value) for *_, value in cells if value not in _MISSING_CODES), default=1e9)
    has_percents = any(is_percent(column.cells[row]) for column, row, _ in cells)
    has_negatives = any(value < 0 and value not in _MISSING_CODES for *_, value in cells)
    for column, row, value in cells:
        text = column.cells[row]
        stands_out = abs(value) > 5 * usual or (value < 0 and not has_negatives)
        if value in _MISSING_CODES and stands_out and not column.table.flags.missing:
            raise column.error(
                row,
                f"looks like a code for a missing value; pass --missing {text}, "
                "or --missing '' if it is real",
            )
        if has_percents and value and not is_percent(text):
            raise column.error(row, "has no % sign, unlike other values; give it to all or to none")


def labels_of(form: Form, column: Column) -> list[str]:
    """Each row's option, level, threshold or sample. If a level is above 1, all are percents."""
    if form == "cdf":
        return ["" if each is None else number_label(each) for each in column.numbers]
    if form != "quantiles":
        return column.ids
    are_percents = any(value > 1 for _, value in _filled([column]))
    return [
        ""
        if value is None
        else repr(from_percent(value) if are_percents and not is_percent(text) else value)
        for text, value in zip(column.cells, column.numbers, strict=True)
    ]


def listed(form: Form, column: Column, row: int, names: Sequence[str]) -> dict[str, float]:
    """The forecast in a cell that holds a list or a mapping, by option, level and so on.

    `names` are the options or thresholds that the items of a list stand for.
    """
    items = column.lists[row] or {}
    if isinstance(items, list):
        names = list(map(str, range(len(items)))) if form == "samples" else names
        if len(names) != len(items):
            what = "options" if form == "probabilities" else "thresholds"
            problem = f"has {len(items)} items for {len(names)} {what}; correct one of the lists"
            raise column.error(row, problem)
        items = dict(zip(names, items, strict=True))
    are_percents = column.table.flags.percent and form in ("probabilities", "cdf")
    read = {}
    for name, text in items.items():
        if not column.table.is_missing(text):
            value = item_number(text, column, row)
            if form in ("quantiles", "cdf"):
                name = number_label(item_number(name, column, row))
            read[name] = from_percent(value) if are_percents and not is_percent(text) else value
    return read


def item_number(text: str, column: Column, row: int) -> float:
    """The number in an item of a cell. Lists are written by programs, which group no digits."""
    with suppress(ValueError):
        if isfinite(number := float(text)):
            return number
    if found := readings(text):
        return found[min(found)]
    raise column.error(row, f"comes with {text!r:.40}, which is not a number; correct it")


def _filled(columns: Collection[Column]) -> list[tuple[str, float]]:
    return [
        (text, value)
        for column in columns
        for text, value in zip(column.cells, column.numbers, strict=True)
        if value is not None
    ]

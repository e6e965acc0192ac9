"""A table's columns, read as ids, numbers, dates or lists. What is unclear is refused.

A `Table` is not an Arrow table, because a column of a workbook, of JSON records or of pandas
objects may mix numbers, dates and text, and Arrow would make text of them all.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from math import isfinite, nan
from typing import Any, TypeVar

import numpy as np

from stream_agg.inputs.cells import Cell, Formula, is_date, is_list, is_number, text_of
from stream_agg.inputs.coded import Coded, chained, repeated
from stream_agg.inputs.messages import InputError, Offer, Place, Weight, pass_one_of
from stream_agg.inputs.names import plain_name
from stream_agg.inputs.parse import dates, numbers
from stream_agg.inputs.parse.dates import Period
from stream_agg.inputs.parse.lists import Items, items
from stream_agg.inputs.reading import LINE_BITS, Reading
from stream_agg.methods.arrays import Bools, Floats, Ints

T = TypeVar("T")

_WHOLE = re.compile(r"(\d+\.0)?")
_SHORT_DATE = re.compile(r"\d\d[/.]\d\d[/.]\d\d(?!\d)")
_NUMBERS_DATE = re.compile(r"\d\d?[-/]\d\d?[-/]\d\d")


@dataclass(eq=False)
class Notation:
    """What the text of one column of one file shows of the way in which it is written."""

    name: str
    cells: Sequence[Cell]
    delimiter: str | None = None
    beside: list["Notation"] = field(default_factory=list)
    """Those of all the file's columns."""

    @cached_property
    def texts(self) -> list[str]:
        return [cell for cell in self.cells if isinstance(cell, str)]

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that its cells prove to be in use."""
        marked = (text for text in self.texts if "." in text or "," in text)
        return {min(each) for each in map(numbers.readings, marked) if len(each) == 1}

    @cached_property
    def orders(self) -> set[str]:
        """The orders of day, month and year that fit all its dates."""
        return _orders(self.texts)

    @cached_property
    def orders_in_file(self) -> set[str]:
        return _orders(t for each in self.beside for t in filter(_NUMBERS_DATE.match, each.texts))

    @cached_property
    def may_begin_with_year(self) -> str | None:
        """A date such as 15/01/24, if all like it could also be read in an unusual order."""
        short = list(filter(_SHORT_DATE.match, self.texts))
        is_open = "ymd" not in self.orders and all("ymd" in dates.readings(each) for each in short)
        return short[0] if short and is_open else None

    @cached_property
    def has_idle_decimals(self) -> bool:
        """Whether every cell is a whole number that ends in ".0", as a data frame writes ids."""
        return all(map(_WHOLE.fullmatch, self.texts))

    def mark(self, text: str) -> str | None:
        """The decimal mark of a number such as 1.234 or 1,234, if the file leaves no doubt."""
        marks = self.marks or set().union(*(each.marks for each in self.beside))
        if not self.marks and "." in text and self.delimiter != ";":
            marks.add(".")  # A comma in another column can raise a doubt, but cannot settle it.
        return min(marks) if len(marks) == 1 else None


@dataclass(eq=False)
class Column:
    """The cells of a column, from one file or several.

    A typed cell is taken as it is. Text that could mean several things is settled by the options,
    then by the rest of its column, and then by the rest of its file. If a doubt is left, the error
    offers the options that would settle it.
    """

    name: str
    cells: Coded[Cell]
    addresses: Ints
    reading: Reading
    notations: Mapping[int, Notation]
    """By the number of each file that has the column."""

    @cached_property
    def plain(self) -> str:
        return plain_name(self.name)

    def take(self, rows: Ints) -> "Column":
        """The column with only these rows, which must be in rising order."""
        if len(rows) == len(self.cells):
            return self
        taken = self.cells.take(rows), self.addresses[rows]
        return Column(self.name, *taken, self.reading, self.notations)

    def with_cells(self, cells: Coded[Cell], name: str | None = None) -> "Column":
        """A column that is made from this one, and whose text is read in the same way."""
        name = self.name if name is None else name
        return Column(name, cells, self.addresses, self.reading, self.notations)

    def place(self, row: int) -> Place:
        return self.reading.place(self.addresses[row])

    def notation(self, row: int) -> Notation | None:
        """None if the row's file has no such column."""
        return self.notations.get(self.addresses.item(row) >> LINE_BITS)

    def error(self, row: int, problem: str, advice: str = "", *offers: Offer) -> InputError:
        """The error for a cell, which names its place, its column and its text."""
        name = (self.notation(row) or self).name
        problem = f"{name:.60} {text_of(self.cells[row])!r:.60} {problem}"
        return InputError(self.place(row), problem, advice, *offers)

    @cached_property
    def is_filled(self) -> Bools:
        """Whether each row has a value."""
        return ~self.cells.where(self.reading.is_missing)

    @cached_property
    def filled(self) -> Ints:
        """The rows that have a value."""
        return np.flatnonzero(self.is_filled)

    @cached_property
    def distinct(self) -> list[Cell]:
        """Its different values."""
        return [cell for cell in self.cells.values if not self.reading.is_missing(cell)]

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether at least half of its different values are numbers."""
        return 2 * sum(map(is_number, self.distinct)) >= max(len(self.distinct), 1)

    @property
    def holds_dates(self) -> bool:
        return any(map(is_date, self.distinct[:1]))

    @cached_property
    def holds_lists(self) -> bool:
        return any(map(is_list, self.cells.values))

    @cached_property
    def texts(self) -> Coded[str]:
        return self.cells.map(text_of)

    @cached_property
    def ids(self) -> Coded[str]:
        """The cells as ids, with leading zeros kept and "" for an empty cell."""
        return self.cells.replaced(map(self._id, self.cells.values, self.cells.first_rows()))

    @cached_property
    def numbers(self) -> Floats:
        """NaN where there is no value."""
        return np.array(self._parsed(self._number, nan), float)[self.cells.codes]

    @cached_property
    def periods(self) -> Coded[Period | None]:
        return self.cells.replaced(self._parsed(self._period, None))

    @cached_property
    def lists(self) -> Coded[Items | None]:
        return Coded(self.cells.codes, self._parsed(self._items, None))

    def number(self, row: int) -> float:
        """The number in one cell. Anything else in it is an error."""
        return self._number(self.cells[row], row)

    def text(self, row: int) -> str:
        """The text in one cell, just as it was written."""
        return self._text(self.cells[row], row)

    def _parsed(self, parse: Callable[[Cell, int], T], blank: T) -> list[T]:
        rows = self.cells.first_rows()
        firsts = zip(self.cells.values, rows, self.is_filled[rows].tolist(), strict=True)
        return [parse(cell, row) if is_filled else blank for cell, row, is_filled in firsts]

    def _text(self, cell: Cell, row: int) -> str:
        if isinstance(cell, Formula):
            raise self.error(row, "is a formula with no result", "open the workbook and save it")
        return text_of(cell)

    def _id(self, cell: Cell, row: int) -> str:
        text = unicodedata.normalize("NFC", self._text(cell, row))
        is_padded = text.endswith(".0") and (own := self.notation(row)) and own.has_idle_decimals
        return text[:-2] if is_padded else text

    def _items(self, cell: Cell, row: int) -> Items:
        return cell if isinstance(cell, list | dict) else items(self._id(cell, row))

    def _number(self, cell: Cell, row: int) -> float:
        if isinstance(cell, float) and isfinite(cell):
            return float(cell)
        text = self._text(cell, row)
        if not (found := numbers.readings(text)):
            raise self.error(row, "is not a number", "correct it, or pass {}", Offer(missing=text))
        if len(set(found.values())) == 1:
            return found[min(found)]
        notation = self.notation(row)
        if mark := self.reading.options.decimal or (notation and notation.mark(text)):
            return found[mark]
        problem = f"is {found['.']:g} with a decimal point and {found[',']:g} with a decimal comma"
        raise self.error(row, problem, *pass_one_of(Offer(decimal="."), Offer(decimal=",")))

    def _period(self, cell: Cell, row: int) -> Period:
        if isinstance(cell, date | Period):
            return Period.of(cell) if isinstance(cell, date) else cell
        if not (found := dates.readings(text := self._text(cell, row))):
            examples = "2024-01-31, 2024-01-31 09:30+01:00 or 2024Q1"
            raise self.error(row, "is not a date", f"write it like {examples}")
        if len(found) == len(dates.ORDERS) and len(set(found.values())) == 1:
            return found["ymd"]
        given = self.reading.options.date_order
        notation = self.notation(row) or Notation("", [text])
        orders = {given} if given else notation.orders
        if len({found.get(order) for order in orders}) > 1:
            orders = orders & notation.orders_in_file or orders
        meanings = {order: found[order] for order in sorted(orders) if order in found}
        if given and not meanings:
            others = (Offer(date_order=order) for order in sorted(notation.orders))
            advice = pass_one_of(*others) if notation.orders else ("correct it",)
            raise self.error(row, f"is not a date in the order {given}", *advice)
        if not meanings:
            problem = "is in a column whose dates fit no one order of day and month"
            raise self.error(row, problem, "correct them")
        if len(set(meanings.values())) > 1:
            problem = f"could be {' or '.join(each.label for each in meanings.values())}"
            raise self.error(row, problem, *pass_one_of(*(Offer(date_order=k) for k in meanings)))
        if not given and text == notation.may_begin_with_year:
            problem = f"the year is taken to come last in {text!r}"
            advice = "if it comes first, pass {}", Offer(date_order="ymd")
            file = self.place(row).file
            self.reading.notes.add(Weight.ASSUMED, file, problem, *advice, topic="year")
        return meanings.popitem()[1]


@dataclass(eq=False)
class Table:
    """Named columns, with the address of each row."""

    name: str
    columns: list[Column]
    addresses: Ints
    reading: Reading

    def __len__(self) -> int:
        return len(self.addresses)

    def find(self, name: str) -> Column | None:
        """The column with this name or, failing that, with one that is spelled much like it."""
        found = [column for column in self.columns if column.name == name]
        if not found and (plain := plain_name(name)):
            found = [column for column in self.columns if column.plain == plain]
        if len(found) > 1:
            raise InputError(self.name, f"has several columns named {name!r}", "rename one")
        return found[0] if found else None

    def row_at(self, address: int) -> int | None:
        row = int(self.addresses.searchsorted(address))
        return row if row < len(self) and self.addresses[row] == address else None

    def differing(self, one: int, other: int, *besides: Column) -> list[Column]:
        """The columns in which the rows at two addresses differ, if it has both rows."""
        first, second = map(self.row_at, (one, other))
        if first is None or second is None:
            return []
        others = (column for column in self.columns if column not in besides)
        return [column for column in others if column.texts[first] != column.texts[second]]

    def first(self, *names: str) -> Column | None:
        """The first of these columns that it has."""
        return next(filter(None, map(self.find, names)), None)

    def take(self, rows: Ints) -> "Table":
        columns = [column.take(rows) for column in self.columns]
        return Table(self.name, columns, self.addresses[rows], self.reading)

    def made(self, name: str, cells: Coded[Cell]) -> Column:
        """A column for its rows that no file has."""
        return Column(name, cells, self.addresses, self.reading, {})

    def constant(self, name: str, cell: Cell) -> Column:
        return self.made(name, repeated(cell, len(self)))

    def put(self, column: Column) -> None:
        """Add a column, in place of any with its name."""
        self.columns = [*(each for each in self.columns if each.name != column.name), column]

    def note(self, weight: Weight, problem: str, *advice: Any, **how: Any) -> None:
        self.reading.notes.add(weight, self.name, problem, *advice, **how)

    def skip(self, cause: str, rows: Ints | Bools, advice: str = "", *offers: Offer) -> None:
        """Note that these rows give no forecast, if there are any."""
        self.reading.skip(cause, self.addresses[rows], advice, *offers)


def stacked(name: str, tables: Sequence[Table]) -> Table:
    """One table of the rows of all. Columns are matched by name, and are empty where absent."""
    named = [dict(_keyed(table.columns)) for table in tables]
    addresses = np.concatenate([table.addresses for table in tables])
    whole = Table(name, [], addresses, tables[0].reading)
    for key in dict.fromkeys(key for columns in named for key in columns):
        parts = [
            columns.get(key) or table.constant("", "")
            for table, columns in zip(tables, named, strict=True)
        ]
        notations = {file: each for part in parts for file, each in part.notations.items()}
        cells = chained([part.cells for part in parts])
        whole.columns.append(Column(key[0], cells, addresses, whole.reading, notations))
    return whole


def names_of(columns: Iterable[Column]) -> str:
    """The names of some columns, for a message."""
    names = list(dict.fromkeys(column.name[:40] for column in columns))
    return ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")


def _keyed(columns: list[Column]) -> Iterable[tuple[tuple[str, int], Column]]:
    """Each column with its name, and the number of those before it that have that name too."""
    seen: dict[str, int] = {}
    for column in columns:
        seen[column.name] = seen.get(column.name, -1) + 1
        yield (column.name, seen[column.name]), column


def _orders(texts: Iterable[str]) -> set[str]:
    """The orders that fit all those texts whose meaning depends on the order."""
    orders: set[str] = set(dates.ORDERS)
    for text in texts:
        found = dates.readings(text)
        if found and (len(found) < len(dates.ORDERS) or len(set(found.values())) > 1):
            orders &= found.keys() & dates.usual_orders(text) or found.keys()
    return orders

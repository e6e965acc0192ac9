"""Excel workbooks. Cells become the text that they show, with all their digits."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator
from datetime import datetime
from decimal import Decimal
from itertools import repeat
from typing import Any

from stream_agg.errors import StreamAggError
from stream_agg.files.limits import MAX_FILE_BYTES
from stream_agg.files.opening import too_large
from stream_agg.files.tables.grid import Grid, Row, filled_rows, find_header

_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)"')
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
_LITERALS = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]')


def workbook_grid(
    name: str, content: bytes, known: Collection[str], sheet: str | None, flag: str, mark: str
) -> Grid:
    """The named sheet, or the only one that looks like a table. Numbers get the decimal `mark`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _sheets(name, content, sheet, flag, mark)
    except StreamAggError:
        raise
    except Exception as error:  # openpyxl raises whatever the damaged part happens to cause.
        raise StreamAggError(
            f"{name} is not a readable xlsx workbook ({error!s:.100}); save it as xlsx or CSV"
        ) from None
    filled = [title for title, rows in sheets.items() if rows]
    tables = [title for title in filled if find_header(sheets[title], known)[0][0]] or filled
    if len(tables) > 1:
        raise StreamAggError(
            f"{name} has tables on several sheets ({', '.join(tables)}); choose one with {flag}"
        )
    return Grid(name, sheets[tables[0]] if tables else [])


def _sheets(
    name: str, content: bytes, sheet: str | None, flag: str, mark: str
) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
        raise too_large(name)
    book: Any = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    chosen = [
        each
        for each in book.worksheets
        if (each.title.casefold() == sheet.casefold() if sheet else each.sheet_state == "visible")
    ]
    if sheet and not chosen:
        titles = ", ".join(book.sheetnames)
        raise StreamAggError(f"{name} has no sheet {sheet!r}; give {flag} one of {titles}")
    sheets = {}
    for each in chosen:
        # A streamed sheet tells neither of formulas nor of merged cells, so look at its XML.
        xml = archive.read(each._worksheet_path)
        formulas = None
        if _FORMULA.search(xml):
            formulas = load_workbook(io.BytesIO(content), read_only=True)[each.title]
        sheets[each.title] = filled_rows(name, _rows(each, formulas, mark))
        _fill_merged(sheets[each.title], xml)
    return sheets


def _rows(sheet: Any, formulas: Any, mark: str) -> Iterator[Row]:
    """The sheet's rows as text. A formula with no stored result is kept, and not made a blank."""
    for each in filter(None, (sheet, formulas)):
        each.reset_dimensions()
    written = formulas.iter_rows(values_only=True) if formulas else repeat(())
    for number, (cells, sources) in enumerate(zip(sheet.iter_rows(), written, strict=False), 1):
        texts = [_shown(cell, mark) for cell in cells]
        for at, source in enumerate(sources):
            if source and cells[at].value is None and cells[at].data_type == "n":
                texts[at] = str(source)
        yield number, texts


def _shown(cell: Any, mark: str) -> str:
    """A cell's value as text, following its format for dates, percentages and leading zeros."""
    value = cell.value
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    style = _LITERALS.sub("", cell.number_format or "").lower()
    if isinstance(value, datetime):
        has_clock = "h" in style or value.time() != datetime.min.time()
        return (value if has_clock else value.date()).isoformat()
    if not isinstance(value, int | float):
        return str(value)
    if "%" in style:
        return f"{Decimal(repr(value)).scaleb(2):f}%".replace(".", mark)
    if abs(value) < 1e15 and value == int(value):
        return str(int(value)).zfill(len(style) if set(style) == {"0"} else 0)
    return repr(value).replace(".", mark)


def _fill_merged(rows: list[Row], xml: bytes) -> None:
    """Copy the value of a cell that is merged over several rows into each of those rows."""
    from openpyxl.utils import column_index_from_string

    numbers = [number for number, _ in rows]
    for letters, top, bottom in _MERGED_DOWN.findall(xml):
        at = column_index_from_string(letters.decode()) - 1
        span = rows[bisect_left(numbers, int(top)) : bisect_right(numbers, int(bottom))]
        if span and span[0][0] == int(top) and at < len(span[0][1]):
            for _, cells in span[1:]:
                cells.extend([""] * (at + 1 - len(cells)))
                cells[at] = span[0][1][at]

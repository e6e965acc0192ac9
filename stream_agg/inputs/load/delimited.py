"""CSV and similar text. All its cells are text, since only a column's role says what they mean."""

import csv
import io
import json
import re
from contextlib import suppress
from itertools import islice
from math import inf
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv
from charset_normalizer import from_bytes

from stream_agg.inputs.limits import HEADER_ROWS, MAX_LINE_LENGTH, check_size
from stream_agg.inputs.load.arrow import arrow_cells
from stream_agg.inputs.load.grid import Grid, find_header
from stream_agg.inputs.messages import NAME, InputError, Offer, Place, Weight
from stream_agg.inputs.reading import Reading
from stream_agg.inputs.streams import with_plain_newlines

_WESTERN = "cp1252"
"""No other code page is tried: a few names among numbers are too little to tell them apart."""
_NOT_WESTERN = re.compile(r"[^\0-~]{3}|[ÂÃƒ][^\0-~]")
"""What other scripts, and damaged UTF-8, look like when they are read as Windows-1252."""
_DECLARED = re.compile(r'"?sep=([ -~\t])"?[ \t]*(?=\n)', re.IGNORECASE)
_FENCE = re.compile(r"^```.*", re.MULTILINE)
_LONG_LINE = re.compile(rf"^.{{{MAX_LINE_LENGTH}}}", re.MULTILINE)


def decoded(name: str, content: bytes, reading: Reading) -> str:
    given, unicode = reading.options.encoding, json.detect_encoding(content).removesuffix("-sig")
    # A few names in a table of numbers are too little text to tell other code pages apart.
    choices = [given] if given and unicode == "utf-8" else [unicode, _WESTERN]
    fitting = from_bytes(content, cp_isolation=choices, threshold=inf, preemptive_behaviour=False)
    best = min(fitting, key=lambda each: each.encoding == _WESTERN, default=None)
    is_guess = not given and best is not None and best.encoding == _WESTERN
    text = str(best).removeprefix("\ufeff")
    if best is None or (is_guess and _NOT_WESTERN.search(text)):
        advice = "save it as UTF-8, or name its code page with {}", Offer(encoding=NAME)
        raise InputError(name, f"is not text in {given or 'UTF-8 or Windows-1252'}", *advice)
    if is_guess and (sample := re.search(r"\w*[^\0-~]+\w*", text)):
        problem = f"is not UTF-8, so it is read as Windows-1252 ({sample[0]!r:.40})"
        advice = "if that looks wrong, name its code page with {}", Offer(encoding=NAME)
        reading.notes.add(Weight.ASSUMED, name, problem, *advice, topic="encoding")
    return text


def delimited_grid(name: str, content: bytes, reading: Reading) -> Grid:
    """Split text into cells, at the delimiter of a `sep=` line or else of the best header."""
    text = with_plain_newlines(decoded(name, content, reading))
    text = _FENCE.sub("", text) if "```" in text else text
    if long := _LONG_LINE.search(text):
        place = Place(name, text.count("\n", 0, long.start()) + 1)
        problem = f"is longer than the limit of {MAX_LINE_LENGTH:,} characters"
        raise InputError(place, problem, "check that this is a table")
    declared = _DECLARED.match(text)
    text = text[declared.end() :] if declared else text
    choices = declared[1] if declared else ",;\t|"
    _, width, delimiter = max(
        ((*_header(text, each, reading), each) for each in choices), key=lambda each: each[0]
    )
    rows = text.count("\n") + 1
    check_size(name, rows, max(text.count(delimiter), width * (rows - text.count("\n\n"))))
    if ' "' in text:  # Arrow knows a quoted cell only if nothing stands before the quote.
        quoted = rf'(?:^|(?<={re.escape(delimiter)})) *+("(?:[^"]|"")*+")'
        text = re.sub(quoted, r"\1", text, flags=re.MULTILINE)
    return _parsed(name, text, delimiter, width)


def _header(text: str, delimiter: str, reading: Reading) -> tuple[tuple[int, int], int]:
    """The score and the width of the best header, if the text is split at this delimiter."""
    start, rows = io.StringIO(text[: csv.field_size_limit()]), list[list[str]]()
    with suppress(csv.Error):
        parsed = csv.reader(start, delimiter=delimiter, skipinitialspace=True)
        rows += islice(filter(any, ([cell.strip() for cell in row] for row in parsed)), HEADER_ROWS)
    score, best = find_header(rows, reading.known_names)
    return score, len(rows[best]) if rows else 1


def _parsed(name: str, text: str, delimiter: str, width: int) -> Grid:
    """Arrow takes rows of one width. The others, such as titles, are filled up and read after."""
    table, odd = _read(text, delimiter, width)
    widths = np.full(len(table) + len(odd), width)
    if odd:
        places = np.array([row.number for row in odd]) - 1
        widths[places] = [row.actual_columns for row in odd]
        widest = int(widths.max())
        check_size(name, len(widths), widest * (len(widths) - text.count("\n\n")))
        filled = (row.text + delimiter * (widest - row.actual_columns) for row in odd)
        others, unclosed = _read("\n".join(filled), delimiter, widest)
        if unclosed:
            raise _runs_on(Place(name, text.count("\n", 0, text.rindex(odd[-1].text.strip())) + 1))
        order = np.append(np.setdiff1d(np.arange(len(widths)), places), places).argsort()
        table = pa.concat_tables([table, others], promote_options="default").take(order)
    spans = np.ones(len(widths), np.int64)
    for column in table.columns if '"' in text else ():
        spans += pyarrow.compute.count_substring(column, "\n").fill_null(0).to_numpy()
    lines = spans.cumsum() - spans + 1
    by_line = text.split("\n") if spans.max(initial=1) > 1 else []
    for row in np.flatnonzero(spans > 1).tolist():
        written = "\n".join(by_line[lines[row] - 1 : lines[row] - 1 + spans[row]])
        cells = (column[row].as_py() or "" for column in table.columns)
        if any(
            '"{}"'.format(each.replace('"', '""')) not in written for each in cells if "\n" in each
        ):
            raise _runs_on(Place(name, lines[row]))
    return Grid(name, lines, [*map(arrow_cells, table.columns)], delimiter=delimiter, widths=widths)


def _read(text: str, delimiter: str, width: int) -> tuple[Any, list[Any]]:
    """The rows that have so many cells, and the others."""
    odd, names = [], list(map(str, range(width)))

    def set_aside(row: Any) -> str:
        odd.append(row)
        return "skip"

    content = (text + "\n").encode()
    table = pyarrow.csv.read_csv(
        pa.BufferReader(content),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    return table, odd


def _runs_on(place: Place) -> InputError:
    advice = 'close it, and write a quote within a cell as ""'
    return InputError(place, "a quote runs on past the end of the line", advice)

"""Reading CSV and similar text, after working out its encoding, delimiter and quoting."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

from stream_agg.errors import StreamAggError
from stream_agg.files.flags import FileFlags
from stream_agg.files.limits import HEADER_ROWS, MAX_ROW_BYTES
from stream_agg.files.opening import marked_encoding
from stream_agg.files.tables.grid import Grid, Row, check_size, filled_rows, find_header

UNDECODED = re.compile("[\udc80-\udcff]+")
"""Matches bytes that could not be decoded. They are an error only in a column that is used."""

_DELIMITERS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?\s*?[\r\n]', re.IGNORECASE)
_WESTERN_LETTERS = re.compile("[À-ÿŠšŒœŽž]{1,2}")
_WESTERN_SIGNS = re.compile("[\xa0€£°µ²³±«»‘’“”–—…®©™§ºª¿¡à]{1,2}")


def delimited_grid(name: str, content: bytes, known: Collection[str], flags: FileFlags) -> Grid:
    """Split text into cells, at the delimiter of a `sep=` line or else of the best header."""
    text = _decode(name, content, flags)
    if declared := _DECLARED.match(text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        start = text[:MAX_ROW_BYTES]
        delimiter = max(_DELIMITERS, key=lambda each: _likeness(name, start, each, known))
    check_size(name, max(map(text.count, "\r\n")), text.count(delimiter))
    try:
        rows = filled_rows(name, _rows(name, text, delimiter, strict=True))
    except csv.Error:
        rows = filled_rows(name, _rows(name, text, delimiter, strict=False))
    return Grid(name, rows, delimiter)


def _decode(name: str, content: bytes, flags: FileFlags) -> str:
    """Decode by the byte-order mark or `--encoding`, or else as UTF-8 or Windows-1252."""
    if encoding := marked_encoding(content) or flags.encoding:
        try:
            return content.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding != "utf-8-sig":
                line = content.count(b"\n", 0, error.start) + 1
                raise StreamAggError(
                    f"{name}: line {line}: the text is not {encoding}; "
                    "save it as UTF-8, or pass the right --encoding"
                ) from None
    text = content.decode("utf-8-sig", "surrogateescape")
    if (first := UNDECODED.search(text)) and all(map(_looks_western, UNDECODED.finditer(text))):
        text = UNDECODED.sub(_as_western, text)
        sample = text[max(0, first.start() - 8) : first.end() + 8]
        flags.tell(
            f"{name}: not UTF-8, so read as Windows-1252 ({sample!r}); "
            "pass --encoding if that looks wrong"
        )
    return text


def _as_western(run: re.Match[str]) -> str:
    return run[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _looks_western(run: re.Match[str]) -> bool:
    """Whether undecoded bytes look like Windows-1252: an accent in a word, or a common sign.

    Text in other scripts than Latin makes longer runs of such bytes.
    """
    text, around = _as_western(run), run.string[max(0, run.start() - 1) : run.end() + 1]
    in_a_word = _WESTERN_LETTERS.fullmatch(text) and re.search("[A-Za-z]", around)
    return bool(in_a_word or _WESTERN_SIGNS.fullmatch(text))


def _likeness(name: str, start: str, delimiter: str, known: Collection[str]) -> tuple[int, int]:
    """How much the best header looks like one, if the text is split at this delimiter."""
    reader = csv.reader(io.StringIO(start, newline=""), delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):
        return find_header(filled_rows(name, enumerate(islice(reader, HEADER_ROWS))), known)[0]
    return 0, 0


def _rows(name: str, text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    """Parse the rows. Unless `strict`, a stray quote is allowed if its cell stays on one line."""
    csv.field_size_limit(MAX_ROW_BYTES)
    reader = csv.reader(
        _lines(name, text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    number = 1
    try:
        for cells in reader:
            if not strict and any("\n" in cell or "\r" in cell for cell in cells):
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        if strict:
            raise
        raise StreamAggError(
            f"{name}: line {number}: a quote runs on past the end of the line; "
            'close it, and write a quote within a cell as ""'
        ) from None


def _lines(name: str, text: str) -> Iterator[str]:
    for number, line in enumerate(io.StringIO(text, newline=""), 1):
        if len(line) > MAX_ROW_BYTES:
            raise StreamAggError(
                f"{name}: line {number} is longer than the limit of {MAX_ROW_BYTES:,} characters; "
                "check that this is a table"
            )
        yield "\n" if line.startswith("```") else line

"""The consensus as CSV that is safe to open in a spreadsheet."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterable, Sequence
from operator import itemgetter
from pathlib import Path

from stream_agg.atomic import writing
from stream_agg.events.output import ConsensusEvent
from stream_agg.outputs.rows import consensus_rows

_ABOUT = ("domain", "question", "kind", "status", "time", "method", "forecasters")
COLUMNS = (*_ABOUT, "option", "level", "threshold", "consensus", "outcome", "withheld", "view")
_IF_USED = {"threshold": "cdf", "withheld": "withheld", "view": "view"}
"""The columns that a file has only if some consensus has that field."""
# A spreadsheet that splits at semicolons or tabs starts a new cell inside ours.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]{0,256}[=+\-@＝＋－＠])")


def write_csv(events: Collection[ConsensusEvent], path: Path) -> None:
    used = {name for event in events for name, field in _IF_USED.items() if getattr(event, field)}
    columns = [name for name in COLUMNS if name in used or name not in _IF_USED]
    with writing(path) as file:
        file.write(csv_header(columns))
        file.writelines(csv_rows(event, columns) for event in events)


def csv_header(columns: Sequence[str] = COLUMNS) -> bytes:
    """It starts with a byte-order mark, which tells Excel that the file is UTF-8."""
    return codecs.BOM_UTF8 + csv_lines([columns])


def csv_rows(event: ConsensusEvent, columns: Sequence[str] = COLUMNS) -> bytes:
    """A row for each probability, option, value, level and threshold of a consensus."""
    cells = {name: _inert(getattr(event, name)) for name in _ABOUT}
    cells["outcome"] = (
        _inert(event.outcome) if isinstance(event.outcome, int | float | str) else None
    )
    cells["withheld"], cells["view"] = event.withheld or None, _inert(event.view or None)
    rows, chosen = [], itemgetter(*columns)
    for row in consensus_rows(event):
        cells["option"], cells["threshold"] = _inert(row.option), row.threshold
        cells["level"] = None if row.level is None else f"{row.level:.9f}".rstrip("0")
        cells["consensus"] = row.number
        rows.append(chosen(cells))
    return csv_lines(rows)


def csv_lines(rows: Iterable[Iterable[object]], ending: str = "\r\n") -> bytes:
    csv.writer(text := io.StringIO(), lineterminator=ending).writerows(rows)
    return text.getvalue().encode()


def _inert(cell: object) -> object:
    """Text that would be run as a formula gets an apostrophe, which marks it as text."""
    return _FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell

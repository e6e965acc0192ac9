"""The consensus as CSV that is safe to open in a spreadsheet."""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from stream_agg.events.output import ConsensusEvent

__all__ = ["write_csv"]

_HEADER = (
    *("domain", "question", "kind", "status", "time", "method", "forecasters"),
    *("option", "level", "consensus", "outcome"),
)
# A spreadsheet that splits at semicolons or tabs starts a new cell inside ours.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]{0,256}[=+\-@＝＋－＠])")


def write_csv(events: Iterable[ConsensusEvent], path: Path) -> None:
    """Write a row for each probability, option, value and level of each consensus.

    The file starts with a byte-order mark, which tells Excel that it is UTF-8.
    """
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(_HEADER)
        for event in events:
            about = [getattr(event, name) for name in _HEADER[:7]]
            outcome = event.outcome if isinstance(event.outcome, int | float | str) else None
            for part in list(_parts(event)) or [(None, None, None)]:
                writer.writerow(map(_inert, (*about, *part, outcome)))


def _parts(event: ConsensusEvent) -> Iterator[tuple[str | None, str | None, float | None]]:
    """The option, level and number of each row that the consensus needs."""
    for single in (event.probability, event.value):
        if isinstance(single, float):
            yield None, None, single
    yield from ((option, None, value) for option, value in (event.probabilities or {}).items())
    yield from ((None, level, value) for level, value in (event.quantiles or {}).items())


def _inert(cell: object) -> object:
    """Text that would be run as a formula gets an apostrophe, which marks it as text."""
    return _FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell

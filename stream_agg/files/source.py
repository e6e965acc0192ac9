"""The form in which every reader hands over a file's events."""

from collections.abc import Iterable
from typing import NamedTuple

Line = tuple[int, bytes]
"""The number of the line that an input event comes from, and the event as JSON."""


class Source(NamedTuple):
    """The events of a file, a hub or several tables, with the name to use in messages."""

    name: str
    lines: Iterable[Line]

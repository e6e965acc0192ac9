"""Sums that can be merged across shards, and from which a value can be subtracted exactly.

Floating-point sums allow neither: they depend on the order of addition, and adding 2e30 and
subtracting it again wipes out all else. So every value is cut into 32-bit digits at fixed powers of
two, and each digit is summed as a 64-bit integer. A sum has room for 2³¹ values.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stream_agg.methods.arrays import Floats, Ints

_DIGIT = 2.0**32


class Span(NamedTuple):
    """The precision and range of one column.

    Its values are rounded to multiples of 2^`lowest`, and capped at ±2^(`lowest` + 32 · `digits`).
    """

    lowest: int
    digits: int


class SumColumns:
    """The named columns of a table of sums, and the conversion between floats and digits.

    Stored rows hold digits alone, so the columns of an existing table must never change.
    """

    def __init__(self, columns: Mapping[str, Span]) -> None:
        self.names = list(columns)
        spans = list(columns.values())
        self._first = np.cumsum([0] + [span.digits for span in spans[:-1]])
        self._column = np.repeat(np.arange(len(spans)), [span.digits for span in spans])
        self.width = len(self._column)
        place = np.arange(self.width) - self._first[self._column]
        self._grain = np.array([2.0**span.lowest for span in spans])
        self._ceiling = np.array([np.nextafter(_DIGIT**span.digits - 1, 0) for span in spans])
        self._place_value = _DIGIT**place
        self._has_next = np.flatnonzero(place[1:])

    def encode(self, values: Mapping[str, Floats], rows: int) -> Ints:
        """Cut an array of values for each column into rows of digits. Columns not given are 0."""
        table = np.zeros((len(self.names), rows))
        for at, name in enumerate(self.names):
            if name in values:
                table[at] = values[name]
        ceiling = self._ceiling[:, None]
        grains = np.rint(np.minimum(np.maximum(table / self._grain[:, None], -ceiling), ceiling))
        digits = np.trunc(grains[self._column] / self._place_value[:, None])
        digits[self._has_next] -= digits[self._has_next + 1] * _DIGIT
        return digits.T.astype(np.int64, order="C")

    def decode(self, rows: Ints) -> dict[str, Floats]:
        """Turn rows of summed digits into an array of floats for each column."""
        sums = np.add.reduceat(rows * self._place_value, self._first, axis=1) * self._grain
        return dict(zip(self.names, sums.T, strict=True))


class ExactSums:
    """A table with a row of sums for each name, such as each forecaster's."""

    def __init__(self, columns: SumColumns) -> None:
        self.columns = columns
        self._slots: dict[str, int] = {}
        self._rows = np.zeros((0, columns.width), np.int64)
        self._changed: set[str] = set()

    @property
    def names(self) -> list[str]:
        return list(self._slots)

    def sums(self) -> dict[str, Floats]:
        """The sums as an array of floats for each column, in the order of `names`."""
        return self.columns.decode(self._rows[: len(self._slots)])

    def add(self, names: Sequence[str], codes: Ints, digits: Ints) -> None:
        """Add row `i` of the digits to the sums of `names[codes[i]]`. Negated digits subtract."""
        if not len(codes):
            return
        order = codes.argsort()
        ordered = codes[order]
        starts = np.flatnonzero(np.diff(ordered, prepend=-1))
        touched = [names[code] for code in ordered[starts].tolist()]
        self._add_to(touched, np.add.reduceat(digits[order], starts, axis=0))
        self._changed.update(touched)

    def merge(self, stored: Mapping[str, bytes]) -> None:
        """Add stored rows, as `take_changes` gave them. They do not count as changes."""
        digits = np.frombuffer(b"".join(stored.values()), "<i8").reshape(-1, self.columns.width)
        self._add_to(stored, digits)

    def remove(self, name: str) -> bool:
        """Drop a row, and return whether there was one."""
        if name not in self._slots:
            return False
        self._rows = np.delete(self._rows, self._slots.pop(name), axis=0)
        self._slots = {other: slot for slot, other in enumerate(self._slots)}
        self._changed.add(name)
        return True

    def take_changes(self) -> dict[str, bytes | None]:
        """The rows that have changed since the last call, packed, or None for a removed one."""
        changed, self._changed = self._changed, set()
        names = [name for name in changed if name in self._slots]
        rows = self._rows[[self._slots[name] for name in names]]
        packed = rows.view(f"V{8 * self.columns.width}").ravel().tolist()
        return dict.fromkeys(changed) | dict(zip(names, packed, strict=True))

    def _add_to(self, names: Iterable[str], digits: Ints) -> None:
        slots = self._slots
        places = [slots.setdefault(name, len(slots)) for name in names]
        if len(slots) > len(self._rows):
            self._rows = np.pad(self._rows, ((0, len(slots) * 5 // 4 - len(self._rows)), (0, 0)))
        self._rows[places] += digits

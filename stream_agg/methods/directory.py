"""Integer codes for forecasters, so that arrays can stand in for lists of names."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, islice, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_agg.methods.arrays import Ints

REMEMBERED = 8
"""A directory remembers its look-ups in this many indexes: more than any model has rosters."""


class Directory(list[str]):
    """Names in the order in which they were first seen. A name's *code* is its index.

    Only `codes_of` may add to it, so a code holds for good, and a directory that outlives one
    panel spares the next from looking its names up again.
    """

    def __init__(self, names: Sequence[str] = ()) -> None:
        self._codes: defaultdict[str, int] = defaultdict(count().__next__)
        self._found: dict[int, tuple[object, NDArray[np.int32]]] = {}
        """By the `id` of an index, which is held so that no other object takes that id."""
        if names:
            self.codes_of(names)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy forgets the look-ups, since an `id` means nothing in another process."""
        return Directory, (list(self),)

    def __contains__(self, name: object) -> bool:
        return name in self._codes

    def codes_of(self, names: Sequence[str]) -> Ints:
        """The code of each name. Those that are new get the next ones."""
        codes = np.fromiter(map(self._codes.__getitem__, names), np.int64, len(names))
        if new := len(self._codes) - len(self):
            self.extend([*islice(reversed(self._codes), new)][::-1])
        return codes

    def look_up(self, index: Mapping[str, int]) -> NDArray[np.int32]:
        """For each code, its name's entry in an index that never changes, or −1 if it has none."""
        _, found = self._found.pop(id(index), (None, None))
        if found is None:
            found = look_up(self, index)
        elif len(found) < len(self):
            found = np.concatenate([found, look_up(self[len(found) :], index)])
        self._found[id(index)] = index, found
        if len(self._found) > REMEMBERED:
            del self._found[next(iter(self._found))]
        return found


class CodedNames(Sequence[str]):
    """A list of names that is held as their codes in a directory."""

    def __init__(self, directory: Directory, codes: Ints) -> None:
        self.directory, self.codes = directory, codes

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator[str]:
        return map(self.directory.__getitem__, self.codes.tolist())

    def __getitem__(self, at: Any) -> Any:
        codes = self.codes[at]
        return CodedNames(self.directory, codes) if isinstance(at, slice) else self.directory[codes]


def look_up(names: Sequence[str], index: Mapping[str, int]) -> NDArray[np.int32]:
    """Each name's entry in the index, or −1 if it has none."""
    return np.fromiter(map(index.get, names, repeat(-1)), np.int32, len(names))

"""Reductions over many questions at once, without a Python loop over them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_agg.methods.arrays import Bools, Floats, Ints


class Segments:
    """The division of a panel's rows among its questions, and operations within each question.

    Question `i` has the rows `offsets[i]:offsets[i + 1]`, and at least one. An operation takes an
    array of one or two dimensions with a row for each forecast, and treats its columns separately.
    A question's result never depends on the other questions.
    """

    def __init__(self, offsets: Ints) -> None:
        self.offsets = offsets
        self.starts = offsets[:-1]
        self.counts = offsets[1:] - self.starts

    @classmethod
    def of_counts(cls, counts: Any) -> "Segments":
        """The segments of questions that have these numbers of rows."""
        offsets = np.zeros(len(counts) + 1, np.int64)
        np.cumsum(counts, out=offsets[1:])
        return cls(offsets)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def owner(self) -> Ints:
        """The question of each row."""
        return self.spread(np.arange(len(self)))

    @cached_property
    def position(self) -> Ints:
        """Each row's place within its question, from 0."""
        return np.arange(self.offsets[-1]) - self.spread(self.starts)

    def spread(self, per_question: NDArray[Any]) -> NDArray[Any]:
        """Repeat each question's entry for each of its rows."""
        return per_question.repeat(self.counts, axis=0)

    def sum(self, x: NDArray[Any]) -> NDArray[Any]:
        return np.add.reduceat(x, self.starts, axis=0)

    def min(self, x: Floats) -> Floats:
        return np.minimum.reduceat(x, self.starts, axis=0)

    def max(self, x: Floats) -> Floats:
        return np.maximum.reduceat(x, self.starts, axis=0)

    def mean(self, x: Floats, weights: Floats | None = None) -> Floats:
        if weights is None:
            return self.sum(x) / _like(self.counts, x)
        return self.sum(x * _like(self.normalise(weights), x))

    def normalise(self, weights: Floats) -> Floats:
        """Scale weights to sum to 1 in each question; all-zero weights become equal."""
        weights = weights + self.spread(self.sum(weights) == 0)
        return weights / self.spread(self.sum(weights))

    def sort(self, x: Floats) -> Floats:
        return self._within(lambda block: np.sort(block, axis=1), x, np.inf)

    def argsort(self, x: Floats) -> Ints:
        """The row numbers that sort each question's rows; ties keep their order."""
        order = self._within(lambda block: block.argsort(axis=1, kind="stable"), x, np.inf)
        return order + _like(self.spread(self.starts), x)

    def cumsum(self, x: Floats) -> Floats:
        return self._within(lambda block: block.cumsum(axis=1), x, 0.0)

    def pick(self, ordered: Floats, rank: Ints) -> Floats:
        """Each question's order statistic of the given rank, from rows already sorted."""
        return ordered[self.starts + rank]

    def middle(self, ordered: Floats) -> Floats:
        """The median of rows already sorted."""
        low, high = (self.counts - 1) // 2, self.counts // 2
        return (self.pick(ordered, low) + self.pick(ordered, high)) / 2

    def median(self, x: Floats, weights: Floats | None = None) -> Floats:
        """The median. Where exactly half the weight lies on each side, the midpoint of the gap."""
        if weights is None:
            return self.middle(self.sort(x))
        order = self.argsort(x)
        ordered = np.take_along_axis(x, order, axis=0)
        below = self.cumsum(self.normalise(weights)[order])
        ends = [
            np.take_along_axis(ordered, _like(self.starts, x) + self.sum(below < half), axis=0)
            for half in (0.5 - 1e-12, 0.5 + 1e-12)
        ]
        return (ends[0] + ends[1]) / 2

    def winsorise(self, x: Floats, share: float, at_least: int = 0) -> Floats:
        """Pull in `share` of the rows at each end, to the nearest value that is left alone.

        The limits are order statistics: an interpolated percentile would inherit part of an
        absurd value. `at_least` rows are pulled in where the crowd is large enough for that.
        """
        cut = np.maximum((share * self.counts).astype(np.int64), at_least)
        cut = np.minimum(cut, (self.counts - 1) // 2)
        ordered = self.sort(x)
        low, high = self.pick(ordered, cut), self.pick(ordered, self.counts - 1 - cut)
        return np.minimum(np.maximum(x, self.spread(low)), self.spread(high))

    def rows_of(self, questions: Ints) -> tuple["Segments", Ints]:
        """The segments of some questions, and the numbers of their rows."""
        chosen = Segments.of_counts(self.counts[questions])
        return chosen, chosen.spread(self.starts[questions]) + chosen.position

    def _within(
        self, operation: Callable[[Floats], NDArray[Any]], x: Floats, padding: float
    ) -> NDArray[Any]:
        """Apply an operation along axis 1 of the questions, laid out as padded rectangles."""
        if len(self) <= 1:
            return operation(x[None])[0]
        parts = []
        for rows, filled in self._rectangles:
            block = np.full(filled.shape + x.shape[1:], padding)
            block[filled] = x[rows]
            parts.append((rows, operation(block)[filled]))
        if len(parts) == 1:
            return parts[0][1]
        result = np.empty(x.shape, parts[0][1].dtype)
        for rows, part in parts:
            result[rows] = part
        return result

    @cached_property
    def _rectangles(self) -> list[tuple[Ints | slice, Bools]]:
        """Questions grouped by size, so that one huge crowd does not pad all the small ones."""

        def filled(counts: Ints) -> Bools:
            return np.arange(counts.max()) < counts[:, None]

        if len(self) * self.counts.max() <= 4 * self.offsets[-1] + 1024:
            return [(slice(None), filled(self.counts))]
        size = np.log2(self.counts).astype(np.int64) // 2
        groups = (np.flatnonzero(size == each) for each in np.unique(size))
        return [(self.rows_of(group)[1], filled(self.counts[group])) for group in groups]


def _like(vector: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    """Shape a vector to broadcast against the columns of `x`."""
    return vector[:, None] if vector.ndim < x.ndim else vector

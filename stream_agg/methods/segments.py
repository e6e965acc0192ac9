"""Reductions over many questions at once, without a Python loop over them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.grids import Grid, ranked, weighted_middle

_ONE_AND_NONE = np.array([1, 0])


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
        np.asarray(counts).cumsum(out=offsets[1:])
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

    @cached_property
    def middle_ranks(self) -> Ints:
        """For each question, the two ranks whose mean is the median. They may be the same."""
        return (self.counts[:, None] - _ONE_AND_NONE) >> 1

    def spread(self, per_question: NDArray[Any]) -> NDArray[Any]:
        """Repeat each question's entry for each of its rows."""
        return per_question.repeat(self.counts, axis=0)

    def across(self, per_question: NDArray[Any]) -> NDArray[Any]:
        """Like `spread`, for arithmetic with rows: a lone question's entry is left to broadcast."""
        return per_question if len(per_question) == 1 else per_question.repeat(self.counts, axis=0)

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
        totals = self.sum(weights)
        if not totals.all():
            weights = weights + self.spread(totals == 0)
            totals = self.sum(weights)
        return weights / self.across(totals)

    def sort(self, x: Floats) -> Floats:
        return self._within(np.sort, x, np.inf)

    def argsort(self, x: Floats) -> Ints:
        """The row numbers that sort each question's rows; ties keep their order."""
        order = self._within(lambda block: block.argsort(kind="stable"), x, np.inf)
        return order + _like(self.spread(self.starts), x)

    def cumsum(self, x: Floats) -> Floats:
        return self._within(lambda block: block.cumsum(axis=-1), x, 0.0)

    def pick(self, ordered: Floats, rank: Ints) -> Floats:
        """Order statistics from rows already sorted. Questions are the last axis of `rank`."""
        return ordered[self.starts + rank]

    def ranked(self, x: Floats, ranks: Ints) -> Floats:
        """Order statistics: for ranks as questions × k, an array of k × questions (× columns)."""
        found = np.empty((ranks.shape[1], len(self), *x.shape[1:]))
        for grid in self._grids:
            picked = ranked(grid.block_of(x, np.inf), ranks[grid.questions])
            found[:, grid.questions] = picked.T
        return found

    def middle(self, ordered: Floats) -> Floats:
        """The median of rows already sorted."""
        low, high = self.pick(ordered, self.middle_ranks.T)
        return (low + high) / 2

    def median(self, x: Floats, weights: Floats | None = None) -> Floats:
        """The median. Where exactly half the weight lies on each side, the midpoint of the gap."""
        if weights is None:
            middle = self.ranked(x, self.middle_ranks)
            return (middle[0] + middle[1]) / 2
        medians, shares = np.empty((len(self), *x.shape[1:])), self.normalise(weights)
        for grid in self._grids:
            blocks = grid.block_of(x, np.inf), grid.block_of(shares, 0.0)
            medians[grid.questions] = weighted_middle(*blocks, grid.counts).T
        return medians

    def winsorise(
        self, x: Floats, share: float, at_least: int = 0, ordered: Floats | None = None
    ) -> Floats:
        """Pull in `share` of the rows at each end, to the nearest value that is left alone.

        The limits are order statistics: an interpolated percentile would inherit part of an
        absurd value. `at_least` rows are pulled in where the crowd is large enough for that.
        `ordered` is `sort(x)`, if the caller has it.
        """
        cut = np.maximum((share * self.counts).astype(np.int64), at_least)
        cut = np.minimum(cut, (self.counts - 1) // 2)
        ranks = np.array([cut, self.counts - 1 - cut])
        low, high = self.ranked(x, ranks.T) if ordered is None else self.pick(ordered, ranks)
        return np.minimum(np.maximum(x, self.across(low)), self.across(high))

    def rows_of(self, questions: Ints) -> tuple["Segments", Ints]:
        """The segments of some questions, and the numbers of their rows."""
        chosen = Segments.of_counts(self.counts[questions])
        return chosen, chosen.spread(self.starts[questions]) + chosen.position

    def _within(
        self, operation: Callable[[Floats], NDArray[Any]], x: Floats, padding: float
    ) -> NDArray[Any]:
        """Apply an operation along the last axis of each grid's block, and return it as rows."""
        parts = [grid.rows_of(operation(grid.block_of(x, padding))) for grid in self._grids]
        if len(parts) == 1:
            return parts[0]
        result = np.empty(x.shape, parts[0].dtype)
        for grid, part in zip(self._grids, parts, strict=True):
            result[grid.rows] = part
        return result

    @cached_property
    def _grids(self) -> list[Grid]:
        """Questions grouped by size, so that one huge crowd does not pad all the small ones."""
        if len(self) * self.counts.max(initial=0) <= 4 * self.offsets[-1] + 1024:
            return [Grid(slice(None), slice(None), self.counts)]
        size = np.log2(self.counts).astype(np.int64) // 2
        groups = (np.flatnonzero(size == each) for each in np.unique(size))
        return [Grid(group, self.rows_of(group)[1], self.counts[group]) for group in groups]


def _like(vector: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    """Shape a vector to broadcast against the columns of `x`."""
    return vector[:, None] if vector.ndim < x.ndim else vector

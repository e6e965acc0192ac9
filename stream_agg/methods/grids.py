"""Questions laid out side by side in a padded block, and the order statistics of such blocks.

A *block* is (columns ×) questions × forecasts. Each question's column is thus a *lane* of adjacent
numbers, which is what numpy sorts fastest. The functions here may overwrite the block.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_agg.methods.arrays import Floats, Ints

_WHOLE = 2**60
"""Shares are summed as integer parts of this, which is faster, and the same in any order."""
_MARGIN = round(1e-12 * _WHOLE)
"""Within this of half the weight counts as exactly half."""
_WORTH_SELECTING = 1000
"""A shorter lane is sorted whole."""


class Grid:
    """The place in a block of each row of some questions.

    `questions` and `rows` select those from a panel, and `counts` has each one's number of rows.
    """

    def __init__(self, questions: Ints | slice, rows: Ints | slice, counts: Ints) -> None:
        self.questions, self.rows, self.counts = questions, rows, counts
        self._shape = len(counts), int(counts.max(initial=1))
        self._cells: Ints | None = None
        """None where no question needs padding."""
        if len(counts) > 1:
            [self._cells] = (np.arange(self._shape[1]) < counts[:, None]).ravel().nonzero()

    def block_of(self, x: Floats, padding: float) -> Floats:
        """A new block with these questions' part of an array that has a row for each forecast."""
        columns = x.shape[1:]
        if self._cells is None:
            return x[self.rows].T.copy().reshape(columns + self._shape)
        block = np.empty((*columns, self._shape[0] * self._shape[1]))
        block.fill(padding)
        block.T[self._cells] = x[self.rows]
        return block.reshape(columns + self._shape)

    def rows_of(self, block: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `block_of`: a row for each of these questions' forecasts."""
        padded = block.reshape(*block.shape[:-2], self._shape[0] * self._shape[1]).T
        if self._cells is None:
            return np.ascontiguousarray(padded)
        return padded.take(self._cells, axis=0)


def ranked(block: Floats, ranks: Ints) -> Floats:
    """The order statistics of each lane, in its place. `ranks` has a row for each question."""
    if len(ranks) == 1 and block.shape[-1] >= _WORTH_SELECTING:
        # numpy has vector instructions for selecting one rank, but not for several at once.
        end = block.shape[-1]
        for rank in sorted(set(ranks[0].tolist()), reverse=True):
            block[..., :end].partition(rank)
            end = rank
        return block.take(ranks[0], axis=-1)
    block.sort()
    return block[..., np.arange(len(ranks))[:, None], ranks]


def weighted_middle(block: Floats, shares: Floats) -> Floats:
    """The weighted median of each lane. `shares` has a row that sums to 1 for each question."""
    questions, length = shares.shape
    order = block.argsort()
    below = (shares * _WHOLE).astype(np.int64).take(order + np.arange(questions)[:, None] * length)
    below.cumsum(axis=-1, out=below)
    lanes = np.arange(block.size // length).reshape(block.shape[:-1]) * length
    low, high = (
        block.take(lanes + order.take(lanes + (below >= half).argmax(axis=-1)))
        for half in (_WHOLE // 2 - _MARGIN, _WHOLE // 2 + _MARGIN)
    )
    return (low + high) / 2

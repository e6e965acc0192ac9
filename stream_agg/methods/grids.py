"""Questions laid out side by side in a padded block, and the order statistics of such blocks.

A *block* is (columns ×) questions × forecasts. Each question's column is thus a *lane* of adjacent
numbers, which is what numpy sorts fastest. The functions here may overwrite the block.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_agg.methods.arrays import Floats, Ints

_HALVES = 0.5 - 1e-12, 0.5 + 1e-12
"""Between these, a share counts as exactly half of the weight."""
_WHOLE = 2**60
"""Shares are summed as integer parts of this, which is faster, and the same in any order."""
_WORTH_SELECTING = 1000
"""A shorter lane is sorted whole."""
_WORTH_STEPPING = 15_000
"""A smaller block has its weighted medians found by `argsort`, which takes fewer calls."""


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


def weighted_middle(block: Floats, shares: Floats, counts: Ints) -> Floats:
    """The weighted median of each lane. `shares` has a row that sums to 1 for each question."""
    low, high = _by_stepping(block, shares, counts) or _by_argsort(block, shares)
    return ((low + high) / 2).reshape(block.shape[:-1])


def _by_argsort(block: Floats, shares: Floats) -> list[Floats]:
    """For each of `_HALVES`, the least number of each lane at which the shares add up to it."""
    questions, length = shares.shape
    order = block.argsort()
    below = (shares * _WHOLE).astype(np.int64).take(order + np.arange(questions)[:, None] * length)
    below = below.cumsum(axis=-1, out=below).reshape(-1, length)
    starts = np.arange(0, block.size, length)
    ranks = ((below >= int(half * _WHOLE)).argmax(axis=1) for half in _HALVES)
    return [block.take(starts + order.take(starts + rank)) for rank in ranks]


def _by_stepping(block: Floats, shares: Floats, counts: Ints) -> list[Floats] | None:
    """The same from a plain sort, which is faster. None unless most shares of a question are equal.

    Let the largest weigh 1, and call the others *light*. The r least numbers then weigh r − S,
    where S is what the light ones among them lack of 1. So r starts at half the weight, and is
    raised to that plus S until it stays. It cannot pass the answer, and takes at most S + 2 steps.
    """
    if block.size < _WORTH_STEPPING:
        return None
    questions, length = shares.shape
    largest = shares.max(axis=1)
    is_light = (shares < largest[:, None]) & (np.arange(length) < counts[:, None])
    most_steps = (counts - 1 / largest).max() + 2
    if np.isnan(most_steps) or most_steps * np.count_nonzero(is_light) > 2 * shares.size:
        return None
    owner, place = is_light.nonzero()
    starts, light = np.arange(0, block.size, length), block[..., owner, place].ravel()
    columns = len(starts) // questions
    lane = (np.arange(0, len(starts), questions)[:, None] + owner).ravel()
    lacks = np.tile(1 - shares[owner, place] / largest[owner], columns)
    block.sort()
    found, lacking = [], np.zeros(len(starts))
    for half in _HALVES:
        wanted = np.tile(half / largest, columns)
        while True:
            reached = block.take(starts + np.ceil(wanted + lacking).astype(np.int64) - 1)
            [passed] = (light <= reached.take(lane)).nonzero()
            if not len(passed):
                break
            lacking += np.bincount(lane[passed], lacks[passed], len(starts))
            light[passed] = np.nan
        found.append(reached)
    return found

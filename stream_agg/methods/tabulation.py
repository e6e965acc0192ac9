"""Forecasts as a table of questions × forecasters, for methods that use a covariance matrix."""

from collections.abc import Iterator

import numpy as np

from stream_agg.methods.arrays import Bools, Floats, Ints
from stream_agg.methods.panel import Panel

_BATCH_ENTRIES = 1 << 18
"""About this many entries of submatrices are held in memory at once."""
_SIZE_STEP = 6


def tabulate(panel: Panel, entries: Floats, places: Ints, size: int) -> Floats:
    """Arrange one entry for each forecast as questions × forecasters, with NaN in the gaps.

    `places` is each forecast's column, as `Roster.find` gives it, and `size` is the number of
    columns. The forecasts of newcomers are left out.
    """
    table = np.full((len(panel), size + 1), np.nan)
    table[panel.segments.owner, places] = entries
    return table[:, :size]  # Newcomers, at −1, fell into the spare column.


def padded_blocks(sigma: Floats, values: Floats) -> Iterator[tuple[Ints, Floats, Floats, Bools]]:
    """Like `covariance_blocks`, in fewer batches, and with a mask of the real forecasts.

    Each question is filled up to a round size with forecasts of 0 that have variance 1 and no
    covariance. That size follows from its own forecasts, so other questions do not affect it.
    """
    absent = np.isnan(values)
    counts = values.shape[1] - absent.sum(axis=1)
    sizes = np.minimum(-(-counts // _SIZE_STEP) * _SIZE_STEP, values.shape[1])
    for questions, size in _batches(sizes):
        who = absent[questions].argsort(kind="stable")[:, :size]
        is_real = np.arange(size) < counts[questions, None]
        both_real = is_real[:, :, None] & is_real[:, None, :]
        blocks = np.where(both_real, sigma[who[:, :, None], who[:, None, :]], np.eye(size))
        yield questions, blocks, np.where(is_real, values[questions[:, None], who], 0), is_real


def covariance_blocks(sigma: Floats, values: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield batches of questions, each question with the part of `sigma` for its forecasters.

    `values` is a table from `tabulate`. The questions of a batch all have k forecasts, so that
    numpy can solve them together. A batch holds their indices, their submatrices (questions × k ×
    k) and their values (questions × k). Questions with no forecast are in no batch.
    """
    given = ~np.isnan(values)
    for questions, count in _batches(given.sum(axis=1)):
        who = given[questions].nonzero()[1].reshape(-1, count)
        blocks = sigma[who[:, :, None], who[:, None, :]]
        yield questions, blocks, values[questions[:, None], who]


def _batches(sizes: Ints) -> Iterator[tuple[Ints, int]]:
    """Questions whose submatrices have the same size, with that size. It is never 0."""
    for size in sorted(set(sizes.tolist()) - {0}):
        [alike] = (sizes == size).nonzero()
        step = max(_BATCH_ENTRIES // size**2, 1)
        for start in range(0, len(alike), step):
            yield alike[start : start + step], size

"""Forecasts as a table of questions × forecasters, for methods that use a covariance matrix."""

from collections.abc import Iterator

import numpy as np

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.panel import Panel

_BATCH_ENTRIES = 1 << 18
"""About this many entries of submatrices are held in memory at once."""


def tabulate(panel: Panel, entries: Floats, places: Ints, size: int) -> Floats:
    """Arrange one entry for each forecast as questions × forecasters, with NaN in the gaps.

    `places` is each forecast's column, as `Roster.find` gives it, and `size` is the number of
    columns. The forecasts of newcomers are left out.
    """
    table = np.full((len(panel), size + 1), np.nan)
    table[panel.segments.owner, places] = entries
    return table[:, :size]  # Newcomers, at −1, fell into the spare column.


def covariance_blocks(sigma: Floats, values: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield batches of questions, each question with the part of `sigma` for its forecasters.

    `values` is a table from `tabulate`. The questions of a batch all have k forecasts, so that
    numpy can solve them together. A batch holds their indices, their submatrices (questions × k ×
    k) and their values (questions × k). Questions with no forecast are in no batch.
    """
    given = ~np.isnan(values)
    counts = given.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        step = max(_BATCH_ENTRIES // count**2, 1)
        for start in range(0, len(alike), step):
            questions = alike[start : start + step]
            who = given[questions].nonzero()[1].reshape(-1, count)
            blocks = sigma[who[:, :, None], who[:, None, :]]
            yield questions, blocks, values[questions[:, None], who]

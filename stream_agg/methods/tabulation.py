"""Forecasts as a table."""

from collections.abc import Iterator

import numpy as np

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.panel import Panel

_BATCH_ENTRIES = 1 << 18
"""The entries of Σ's submatrices that are held at once."""


def tabulate(panel: Panel, entries: Floats, places: Ints, size: int) -> Floats:
    """Lay out an entry per forecast as questions × roster, NaN where there is none."""
    table = np.full((len(panel), size + 1), np.nan)
    table[panel.segments.owner, places] = entries
    return table[:, :size]  # Newcomers, at −1, fell into the spare column.


def covariance_blocks(sigma: Floats, values: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Questions with equally many forecasts, with their submatrices of Σ and their values."""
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

"""Running averages over a training window, as they stood when each question closed.

Whatever is built from them is out of sample, whenever and however often the refits came.
"""

import numpy as np

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.panel import Panel

PRIOR_BLOCKS = 4
"""The first guess at the dependence, √overlap, counts as much as this many blocks of questions."""


class ResolutionOrder:
    """The order of events in a panel that is resolved and in order of resolution."""

    def __init__(self, panel: Panel) -> None:
        count = len(panel)
        self.known: Ints = np.minimum(
            np.searchsorted(panel.resolved, panel.cutoff), np.arange(count)
        )
        """For each question, how many outcomes were known before its cutoff."""
        self.newer: Ints = count - np.searchsorted(panel.resolved, panel.resolved, side="right")
        """For each question, how many were resolved later."""
        codes = {name: code for code, name in enumerate(dict.fromkeys(panel.series))}
        self.series_names: list[str] = list(codes)
        self.series: Ints = np.array([codes[name] for name in panel.series], np.int64)

        sizes = np.bincount(self.series)
        together = count / len(np.unique(panel.resolved))
        recurring = max(int((sizes > 1).sum()), 1)
        self.cycle_size = max(together, float(recurring))
        """The questions in a round: those resolved at once, or one from each series."""
        self.series_cycle_size = max(together / len(sizes), 1.0)
        """The questions that one series has in a round."""
        pending = np.arange(count) - self.known
        self.overlap = max(float(np.median(pending)) + (self.cycle_size + 1) / 2, self.cycle_size)
        """How many questions are pending at once, and so can be upset by the same surprise."""
        blocks = self.newer // (2 * self.overlap)
        self._block_starts = np.flatnonzero(np.append(True, blocks[1:] != blocks[:-1]))
        self.blocks = len(self._block_starts)
        """The number of stretches of twice the overlap, which are nearly independent."""

    def dependence(self, terms: Floats) -> Floats:
        """How many times more each column's sum varies than if the questions were independent."""
        sums = np.add.reduceat(terms, self._block_starts)
        measured = (sums**2).sum(axis=0) / ((terms**2).sum(axis=0) + 1e-12)
        total = self.blocks * measured + PRIOR_BLOCKS * np.sqrt(self.overlap)
        return np.maximum(total / (self.blocks + PRIOR_BLOCKS), 1)

"""How many questions of a pass may be computed in one batch with fresh events."""

from math import inf

BATCH_SECONDS = 0.008
"""Slices fill a batch up until computing it takes this much processor time."""
_SHARE_OF_BATCH = 0.1
"""They may add this share to a batch that its events alone fill."""
_BATCHES_FOR_A_PASS = 200
"""While events come, a pass takes no more of each batch than it needs to end within so many."""
_FEWEST, _MOST = 4, 1000
_SMALL_BATCH = 16
"""A batch of no more questions than this shows the cost that every batch has."""
_DRIFT = 1.01
"""Each small batch may raise the estimate of that cost by this factor."""


class SliceSize:
    """Weighs the speed of a pass against the time that events wait.

    A batch may always take twice its fixed cost. On a slow machine, or with a costly method, that
    cost would otherwise leave no time for slices.
    """

    def __init__(self) -> None:
        self.questions = _FEWEST
        """How many the slices of the next batch may name."""
        self._fixed_seconds = inf

    def note_batch(self, computed: int, sliced: int, seconds: float, waiting: int) -> None:
        """A batch took that long to compute so many questions, of which slices named `sliced`.

        The passes that are due go over `waiting` questions in all.
        """
        if not computed:
            return
        seconds = max(seconds, 1e-4)
        if computed <= _SMALL_BATCH:
            self._fixed_seconds = min(seconds, _DRIFT * self._fixed_seconds)
        budget = max(BATCH_SECONDS, 2 * self._fixed_seconds if self._fixed_seconds < inf else 0)
        spare = budget * computed / seconds - (computed - sliced)
        if computed > sliced:
            spare = min(spare, waiting / _BATCHES_FOR_A_PASS)
        fitting = int(max(spare, _SHARE_OF_BATCH * computed))
        self.questions = max(_FEWEST, min(fitting, 4 * self.questions, _MOST))

"""Each probability's vote in its question's pools. Copies, which `auto.copies` finds, share one."""

from typing import Any

import numpy as np

from stream_agg.methods.arrays import Floats
from stream_agg.methods.auto.copies import ORIGINAL, find_copy_groups, members_present
from stream_agg.methods.base import Model, Roster
from stream_agg.methods.panel import Panel

MIN_VOTES = 5
"""A crowd keeps at least this many votes: beside one wild forecaster, the rest look like copies."""


class Copies(Model, frozen=True):
    """The forecasters who have a copy. Copies of each other share a number in `group`."""

    roster: Roster
    group: np.ndarray[Any, Any]

    @classmethod
    def among(cls, panel: Panel) -> "Copies":
        """Find the copies in a panel of standing forecasts that is in order of resolution."""
        labels = find_copy_groups(panel)
        copied = np.flatnonzero(labels > ORIGINAL).tolist()
        return cls(Roster(panel.names[at] for at in copied), labels[copied].astype(np.int16))

    def votes(self, panel: Panel) -> Floats:
        """Each forecast's vote: 1 divided by the members of its group who answered the question.

        Where that would leave a question fewer than `MIN_VOTES`, the votes are reduced by less.
        """
        votes = np.ones(len(panel.forecaster))
        if not len(self.roster):
            return votes
        segments, place = panel.segments, self.roster.find(panel)
        rows = np.flatnonzero(place >= 0)
        votes[rows] = 1 / members_present(segments.owner[rows], self.group[place[rows]])
        removed = segments.sum(1 - votes)
        removable = np.clip(panel.counts - MIN_VOTES, 0, removed)
        return 1 - (1 - votes) * segments.spread(removable / np.maximum(removed, 1))

"""Finding forecasters who keep giving the same probabilities, so that they share one vote."""

from typing import Any

import numpy as np

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.auto.copy_groups import among_most_active, linked_groups, members_present
from stream_agg.methods.base import Model, Roster
from stream_agg.methods.panel import Panel

CLOSENESS = 0.1
"""Two forecasters are copies if their mean square difference is under this share of the typical."""

MAX_TYPICAL = 0.02
"""The typical difference is capped here, or experts who agree in a noisy crowd would be copies."""

MIN_VOTES = 5
"""A crowd keeps at least this many votes: beside one wild forecaster, the rest look like copies."""

PRIOR_DISTANCE = 0.6
"""Each pair starts this many typical differences apart, so six equal answers are not yet proof."""

RECENT_QUESTIONS = 300
"""Forecasters are compared over this many of the most recently resolved questions."""
MAX_COMPARED = 1000
"""Only this many of the most active forecasters are compared, which bounds the cost."""


class Copies(Model, frozen=True):
    """The forecasters who have a copy. Copies of each other share a number in `group`."""

    roster: Roster
    group: np.ndarray[Any, Any]

    @classmethod
    def among(cls, panel: Panel) -> "Copies":
        """Find the copies in a panel of standing forecasts that is in order of resolution."""
        panel = panel.take(slice(-RECENT_QUESTIONS, None))
        answers = np.bincount(panel.forecaster, minlength=len(panel.names))
        has_history = answers > PRIOR_DISTANCE / CLOSENESS
        active = np.flatnonzero(has_history & among_most_active(answers, MAX_COMPARED))
        if not len(active):
            return cls(Roster(()), np.zeros(0, np.int16))
        group = linked_groups(_alike(panel, active))
        copied = np.bincount(group)[group] > 1
        roster = Roster(panel.names[at] for at in active[copied])
        return cls(roster, group[copied].astype(np.int16))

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


def _alike(panel: Panel, active: Ints) -> np.ndarray[Any, Any]:
    """Which pairs of the active forecasters are copies, judged on the questions that they share.

    A question counts by how much its crowd disagreed, so agreeing on the obvious is no evidence.
    A choice is represented by the option that happened.
    """
    segments = panel.segments
    column = segments.spread(panel.outcome.astype(np.int64) * (panel.kind == "choice"))
    probability = panel.values[np.arange(len(column)), column]
    deviation = probability - segments.spread(segments.mean(probability))
    typical = np.minimum(2 * segments.mean(deviation**2), MAX_TYPICAL)

    place = np.full(len(panel.names), -1)
    place[active] = np.arange(len(active))
    tables = np.zeros((2, len(panel), len(active) + 1))
    tables[:, segments.owner, place[panel.forecaster]] = np.ones_like(probability), deviation
    given, x = tables[:, :, :-1]

    half = (x * x).T @ given - x.T @ x
    expected = (given.T * typical) @ given
    return half + half.T + PRIOR_DISTANCE * typical.mean() + 1e-9 < CLOSENESS * expected

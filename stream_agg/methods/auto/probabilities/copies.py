"""Forecasters who keep saying the same thing share one voice."""

from typing import Any

import numpy as np
import scipy

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.base import Model, Roster
from stream_agg.methods.panel import Panel

CLOSENESS = 0.1
"""Copies differ, in mean square, by less than this share of what two of their crowd do."""

MAX_TYPICAL = 0.02
"""That mean square counts as at most this, or experts in a wild crowd would pass for copies."""

MIN_VOICES = 5
"""No crowd is cut to fewer voices: next to one crank, any sane crowd looks like copies."""

BENEFIT_OF_DOUBT = 0.6
"""Every pair starts this many typical differences apart: six equal answers prove nothing."""

QUESTIONS = 300
FORECASTERS = 1000
"""The search covers the latest questions and the most active on them, which bounds its cost."""


class Copies(Model, frozen=True):
    """The forecasters who have a copy, and the number of each one's group."""

    roster: Roster
    group: np.ndarray[Any, Any]

    @classmethod
    def among(cls, panel: Panel) -> "Copies":
        """Search the standing forecasts of questions in order of resolution."""
        panel = panel.take(slice(-QUESTIONS, None))
        answers = np.bincount(panel.forecaster, minlength=len(panel.names))
        first_out = np.sort(answers)[:-FORECASTERS].max(initial=0)
        active = np.flatnonzero(answers > max(first_out, BENEFIT_OF_DOUBT / CLOSENESS))
        if not len(active):
            return cls(Roster(()), np.zeros(0, np.int16))
        alike = scipy.sparse.csr_array(_alike(panel, active))
        _, group = scipy.sparse.csgraph.connected_components(alike, directed=False)
        copied = np.bincount(group)[group] > 1
        roster = Roster(panel.names[at] for at in active[copied])
        return cls(roster, group[copied].astype(np.int16))

    def voices(self, panel: Panel) -> Floats:
        """For each forecast, 1 over the number from its author's group on that question."""
        voices = np.ones(len(panel.forecaster))
        if not len(self.roster):
            return voices
        segments, place = panel.segments, self.roster.find(panel)
        rows = np.flatnonzero(place >= 0)
        keys = segments.owner[rows] * FORECASTERS + self.group[place[rows]]
        _, choir, size = np.unique(keys, return_inverse=True, return_counts=True)
        voices[rows] = 1 / size[choir]
        silenced = segments.sum(1 - voices)
        to_spare = np.clip(panel.counts - MIN_VOICES, 0, silenced)
        return 1 - (1 - voices) * segments.spread(to_spare / np.maximum(silenced, 1))


def _alike(panel: Panel, active: Ints) -> np.ndarray[Any, Any]:
    """Which pairs of the active forecasters are copies, judged on the questions that they share.

    A question counts by how much its crowd disagreed, so agreeing on the obvious is no evidence.
    A choice is represented by the option that happened.
    """
    segments = panel.segments
    column = segments.spread(panel.outcome.astype(np.int64) * (panel.kind == "choice"))
    said = panel.values[np.arange(len(column)), column]
    deviation = said - segments.spread(segments.mean(said))
    typical = np.minimum(2 * segments.mean(deviation**2), MAX_TYPICAL)

    place = np.full(len(panel.names), -1)
    place[active] = np.arange(len(active))
    tables = np.zeros((2, len(panel), len(active) + 1))
    tables[:, segments.owner, place[panel.forecaster]] = np.ones_like(said), deviation
    given, x = tables[:, :, :-1]

    half = (x * x).T @ given - x.T @ x
    expected = (given.T * typical) @ given
    return half + half.T + BENEFIT_OF_DOUBT * typical.mean() + 1e-9 < CLOSENESS * expected

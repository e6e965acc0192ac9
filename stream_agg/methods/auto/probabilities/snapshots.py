"""Resolved questions as they stood at a few moments of their lives."""

from dataclasses import dataclass

import numpy as np

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.panel import Panel

STAGES = np.array([0.1, 0.4, 0.7, 1.0])
"""The moments, as shares of the time from a question's first forecast to its cutoff."""


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The forecasts that stood on each resolved question at each of the `STAGES`.

    People read a consensus throughout a question's life, so the stack is trained on all of that
    life. Stages with the same standing forecasts are merged into one snapshot, taken at the last of
    them.
    """

    panel: Panel
    """A panel in which each snapshot is a question of its own."""
    question: Ints
    """For each snapshot, the place of its question in the order of resolution."""
    stage: Ints
    """For each snapshot, its index in `STAGES`."""
    weight: Floats
    """For each snapshot, the share of its question's stages that it stands for."""
    known: Ints
    """For each snapshot, how many questions had been resolved before it was taken."""

    @classmethod
    def of(cls, lives: Panel) -> "Snapshots":
        """Take snapshots of questions that are in order of resolution and have their revisions."""
        segments = lives.segments
        first, last = segments.min(lives.time), segments.max(lives.time)
        end = np.fmin(lives.cutoff, lives.resolved)
        end = np.where(np.isfinite(end), np.maximum(end, last), last)
        moments = end[:, None] - (end - first)[:, None] * (1 - STAGES)

        spread = segments.spread(moments)
        begun = segments.sum(lives.time[:, None] <= spread)
        ended = segments.sum(lives.until[:, None] <= spread)
        changes = begun + ended
        question, stage = np.nonzero((np.diff(changes, append=-1) != 0) & (begun > ended))
        weight = (changes[question] == changes[question, stage, None]).mean(axis=1)
        taken = moments[question, stage]
        known = np.minimum(np.searchsorted(lives.resolved, taken), question)
        return cls(lives.take(question).at(taken), question, stage, weight, known)

"""Partial information as a candidate: tried on newly resolved questions, then trained on them."""

from typing import Any

import numpy as np

from stream_agg.methods.arrays import Floats
from stream_agg.methods.auto.probabilities.snapshots import STAGES, Snapshots
from stream_agg.methods.auto.validation import MIN_QUESTIONS, previous_rows
from stream_agg.methods.base import Model
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel
from stream_agg.methods.partial_information import InformationStructure, PartialInformation

PATIENCE = 1 / 3
"""Σ is costly, so it waits for new questions: `MIN_QUESTIONS`, and this share of the window."""

_CANDIDATE = PartialInformation(forecasters=30)


class SnapshotValidation(Model, frozen=True):
    """The latest Σ, and what the Σ of the time said of each question that it had not seen.

    No outcome is kept here, so a corrected one leaves nothing stale.
    """

    structure: InformationStructure | None
    untrained: int
    """How many questions have been resolved since Σ was fitted."""
    questions: list[str]
    answers: np.ndarray[Any, Any]
    """Questions × `STAGES`; NaN where there is none."""


def validate_candidate(
    lives: Panel, snapshots: Snapshots, previous: SnapshotValidation | None
) -> SnapshotValidation:
    """Carry an audition on to the present window. The first Σ sees only the older half of it."""
    questions = lives.question.tolist()
    answers = np.full((len(lives), len(STAGES)), np.nan, np.float32)
    if previous is None or previous.structure is None:
        half = len(lives) // 2
        structure = _fit(lives.take(slice(half)), None) if half >= MIN_QUESTIONS else None
        new, untrained = np.arange(len(lives)) >= half, 0
    else:
        place = previous_rows(previous.questions, questions)
        structure, new, untrained = previous.structure, place < 0, previous.untrained
        answers[~new] = previous.answers[place[~new]]
    if structure is not None and new.any():
        unseen = new[snapshots.question]
        probability = revealed(snapshots.panel.take(unseen), structure)
        answers[snapshots.question[unseen], snapshots.stage[unseen]] = probability
        untrained += int(new.sum())
        if untrained >= max(MIN_QUESTIONS, PATIENCE * len(lives)):
            structure, untrained = _fit(lives, structure) or structure, 0
    return SnapshotValidation(structure, untrained, questions, answers)


def revealed(panel: Panel, structure: InformationStructure) -> Floats:
    """The candidate's probability for each question; NaN where it knows too few of the crowd."""
    pooled = _CANDIDATE.predict(panel, structure)
    assert pooled
    return pooled.values[:, 0]


def _fit(lives: Panel, previous: InformationStructure | None) -> InformationStructure | None:
    return _CANDIDATE.fit(Evidence(lives), previous)

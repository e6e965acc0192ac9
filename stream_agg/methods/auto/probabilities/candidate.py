"""Partial information as a signal of the stack, and its out-of-sample predictions.

Its model is the information structure Σ. `auto.validation` explains the scheme.
"""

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
"""Σ is costly, so a refit waits until this share of the window is new, and `MIN_QUESTIONS` are."""

_CANDIDATE = PartialInformation(forecasters=30)


class SnapshotValidation(Model, frozen=True):
    """The latest Σ, and the predictions that each question got before Σ was fitted on it.

    No outcome is kept here, so correcting one leaves nothing out of date.
    """

    structure: InformationStructure | None
    untrained: int
    """How many questions have been resolved since Σ was fitted."""
    questions: list[str]
    answers: np.ndarray[Any, Any]
    """The probability of yes, as `questions` × `STAGES`; NaN where there is no prediction."""


def validate_candidate(
    lives: Panel, snapshots: Snapshots, previous: SnapshotValidation | None
) -> SnapshotValidation:
    """Predict the snapshots of newly resolved questions, and then refit Σ if that is due.

    `lives` is the training window with its revised forecasts. The first Σ is fitted on the older
    half of it, so that the newer half can test it.
    """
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
    """Partial information's probability for each question, which its paper calls revealed.

    It is NaN where Σ covers fewer than two of the question's forecasters.
    """
    pooled = _CANDIDATE.predict(panel, structure)
    assert pooled
    return pooled.values[:, 0]


def _fit(lives: Panel, previous: InformationStructure | None) -> InformationStructure | None:
    return _CANDIDATE.fit(Evidence(lives), previous)

"""Progressive validation: a model predicts each question before it is trained on it.

`auto` gives weight only to what has predicted well on outcomes that it had not seen. It tests the
fitted models that it may draw on in that way, and also its own coefficients. Each of them has a
`Validation`, which one refit hands to the next. A refit calls `validate`, which

1. predicts each newly resolved question with the newest fit from before that question's cutoff;
2. fits the model again, if enough questions are new.

A `Validation` holds predictions and no outcomes or errors, so a corrected outcome takes effect at
the next refit.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.base import Model
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel

Fit = TypeVar("Fit")


class Schedule(NamedTuple):
    """How often a model is fitted. The defaults suit a costly one."""

    patience: float
    """A refit waits until the new questions are this share of those that the last fit saw."""
    least: int = 20
    """The fewest questions for a first fit, and new ones for a refit. At 0, every refit fits."""
    kept: int = 3
    """The most fits to keep. The newest one may be too late for a question that closed long ago."""
    parts: int = 2
    """A first window is cut into this many parts, each predicted by a fit to those before it."""


class Validation(Model, Generic[Fit], frozen=True):
    """A model's recent fits, and what it predicted for each question of the training window."""

    fits: list[tuple[float, Fit]]
    """Each fit after the time of the last outcome that it saw, oldest first."""
    due_in: float
    """How many more questions must be resolved before the next fit."""
    questions: list[str]
    predictions: Floats
    """A row for each of the `questions`."""

    @property
    def newest(self) -> Fit | None:
        return self.fits[-1][1] if self.fits else None


def validate(
    previous: Validation[Fit] | None,
    window: Panel,
    schedule: Schedule,
    *,
    fit: Callable[[int, Fit | None], Fit | None],
    predict: Callable[[Fit, Ints], Floats],
    untested: Floats,
) -> Validation[Fit]:
    """Bring a model's validation up to date with a window that is in order of resolution.

    `fit` takes a number of questions from the start of the window and the last fit, and gives a new
    fit or None. `predict` takes a fit and the places of some questions, and gives a row for each.
    `untested` is the row of a question that has no fit from before its cutoff.
    """
    fits = previous.fits if previous else []
    due_in = previous.due_in if previous else schedule.least

    def refit(count: int) -> None:
        nonlocal fits, due_in
        if (new := fit(count, fits[-1][1] if fits else None)) is not None:
            time = float(window.resolved[count - 1])
            fits = [*(older for older in fits if older[0] < time), (time, new)]
        due_in = max(schedule.patience * count, schedule.least)

    questions = window.question.tolist()
    predictions = np.tile(untested, (len(window), 1))
    is_new = np.ones(len(window), np.bool_)
    if previous:
        places = {question: place for place, question in enumerate(previous.questions)}
        place = np.array([places.get(question, -1) for question in questions])
        is_new = place < 0
        predictions[~is_new] = previous.predictions[place[~is_new]]
    else:
        for count in np.unique(np.arange(schedule.parts) * len(window) // schedule.parts).tolist():
            if count >= max(schedule.least, 1):
                refit(count)

    cutoffs = np.minimum(window.cutoff, window.resolved)
    in_force = np.searchsorted([time for time, _ in fits], cutoffs) - 1
    for at in np.unique(in_force[is_new & (in_force >= 0)]).tolist():
        unseen = np.flatnonzero(is_new & (in_force == at))
        predictions[unseen] = predict(fits[at][1], unseen)
    needed = len(fits) - max(in_force.min(), 0) + 1

    due_in -= int(is_new.sum())
    if due_in <= 0:
        refit(len(window))
    return Validation(fits[-min(needed, schedule.kept) :], due_in, questions, predictions)


def earliest(evidence: Evidence, count: int) -> Evidence:
    """The evidence of the first `count` questions to be resolved."""
    return evidence if count >= len(evidence.lives) else Evidence(evidence.lives.take(slice(count)))

"""Progressive validation: a model predicts a question before it is trained on it.

`auto` gives weight only to what has predicted well out of sample. Each refit therefore carries a
record over to the next one. There are three such records, because they keep different things:

- `numbers.candidates.CutoffValidation` keeps one prediction for each question from LVBC and from
  partial information. LVBC learns from outcomes, so a question is predicted by a fit from before
  its cutoff, and several dated fits are kept for that.
- `probabilities.candidate.SnapshotValidation` keeps partial information's predictions at several
  moments of each question's life. That model never sees an outcome, so its latest fit serves.
- `numbers.trust.CoefficientHistory` keeps the stack's own past coefficients and no predictions.
  What they multiply is computed anew at each refit, so that corrected outcomes take effect.

This module holds the rules that they share.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from stream_agg.methods.arrays import Floats, Ints

MIN_QUESTIONS = 20
"""A candidate model is first fitted on this many questions, and refitted after as many new ones."""


def previous_rows(previous: Sequence[str], questions: Iterable[str]) -> Ints:
    """Each question's index among those of the previous refit, or −1 if it is newly resolved.

    >>> previous_rows(["a", "b"], ["b", "c"])
    array([ 1, -1])
    """
    rows = {question: row for row, question in enumerate(previous)}
    return np.array([rows.get(question, -1) for question in questions], np.int64)


def newest_fit_before(fit_times: Sequence[float] | Floats, cutoffs: Floats) -> Ints:
    """For each cutoff, the index of the newest fit from strictly before it, or −1 if there is none.

    A fit's time is that of the last outcome that it was trained on. The times must be ascending.

    >>> newest_fit_before([10.0, 20.0], np.array([10.0, 15.0, 25.0]))
    array([-1,  0,  1])
    """
    return np.searchsorted(fit_times, cutoffs) - 1

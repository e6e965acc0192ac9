"""Copies of a forecaster share one vote.

Forecasters with a common past are compared over it. The others can be judged only by the question
at hand, which says less, so there the test is stricter.
"""

import numpy as np

from stream_agg.methods.arrays import Bools, Floats, Ints
from stream_agg.methods.auto.copy_groups import among_most_active, linked_groups, members_present
from stream_agg.methods.panel import Panel
from stream_agg.methods.segments import Segments

RECENT_QUESTIONS = 100
MAX_COMPARED = 300
"""The most active forecasters of the recent questions are compared in pairs."""
MIN_SHARED = 5
"""Two forecasters are compared once they share this many questions on which the crowd differed."""
SAME_RECORD = 0.15
"""Copies are this close, in standard deviations of the crowd. Strangers are about 1.4 apart."""
SAME_QUANTILES = 0.03
"""On one question, copied quantiles are this close, as a share of the range that they span."""
MIN_TIE = 5
"""On one question, equal numbers are suspect from this many, beside as many that all differ."""

UNKNOWN, ORIGINAL = -1, 0
"""The labels of those who were not compared, and of those who were and have no copy."""


def find_copy_groups(resolved: Panel) -> Ints:
    """For each of the panel's names, a label from 1 that copies share, or one of those above."""
    panel = resolved.take(slice(-RECENT_QUESTIONS, None))
    segments = panel.segments
    median = segments.median(panel.points)
    # Without a limit from the outcomes, one absurd forecast would make all others look alike.
    limit = segments.spread(3 * np.fmax(np.abs(panel.outcome - median), panel.scale))
    distance = np.clip(panel.points - segments.spread(median), -limit, limit)
    deviation = segments.spread(np.sqrt(segments.mean(distance**2)))
    informative = deviation > 0

    activity = np.bincount(panel.forecaster[informative], minlength=len(panel.names))
    compared = (activity >= MIN_SHARED) & among_most_active(activity, MAX_COMPARED)
    copy_groups = np.full(len(panel.names), UNKNOWN)
    if not compared.any():
        return copy_groups

    rows = informative & compared[panel.forecaster]
    cells = segments.owner[rows], (compared.cumsum() - 1)[panel.forecaster[rows]]
    scores, given = np.zeros((2, len(panel), compared.sum()))
    scores[cells], given[cells] = distance[rows] / deviation[rows], 1
    shared, squares = given.T @ given, (scores**2).T @ given
    apart = squares + squares.T - 2 * scores.T @ scores
    alike = (shared >= MIN_SHARED) & (apart <= SAME_RECORD**2 * shared)
    copied = alike.sum(axis=1) > 1
    copy_groups[compared] = ORIGINAL
    if copied.any():
        labels = linked_groups(alike[copied][:, copied])
        copy_groups[np.flatnonzero(compared)[copied]] = labels + 1
    return copy_groups


def count_votes(panel: Panel, copy_group: Ints) -> Floats:
    """1 for each forecast, over the number of its copies in the question, itself included."""
    copies = np.ones(len(copy_group))
    if (copied := copy_group > ORIGINAL).any():
        copies[copied] = members_present(panel.segments.owner[copied], copy_group[copied])
    if (unknown := copy_group == UNKNOWN).any():
        copies = np.where(unknown, _lookalikes(panel), copies)
    return 1 / copies


def _lookalikes(panel: Panel) -> Ints:
    """How many forecasts on its question look copied from the same source as each one."""
    segments = panel.segments
    order = segments.argsort(panel.values.sum(axis=1))
    values = panel.values[order]
    opens_run = np.ones(len(values), np.bool_)
    if panel.kind == "quantile":
        step = np.abs(values[1:] - values[:-1]).mean(axis=1)
        span = values[:, -1] - values[:, 0]
        opens_run[1:] = step >= SAME_QUANTILES * np.minimum(span[1:], span[:-1])
    else:
        opens_run[1:] = values[1:, 0] != values[:-1, 0]
    opens_run[segments.starts] = True
    runs = Segments(np.append(np.flatnonzero(opens_run), len(values)))
    size = runs.spread(runs.counts)
    if panel.kind == "numeric":
        size = np.where(_is_suspect(panel, values[:, 0], size), size, 1)
    copies = np.empty_like(size)
    copies[order] = size
    return copies


def _is_suspect(panel: Panel, values: Floats, tied: Ints) -> Bools:
    """Honest numbers tie too: when they are rounded, at zero, and when they say "no change"."""
    segments = panel.segments
    alone = segments.sum(tied == 1)
    largest = np.maximum.reduceat(tied, segments.starts)
    one_tie = (alone >= MIN_TIE) & (alone + largest == panel.counts)
    natural = values == 0
    for natural_value in (panel.baseline, panel.lower_bound, panel.upper_bound):
        natural |= values == segments.spread(natural_value)
    return segments.spread(one_tie) & (tied >= MIN_TIE) & ~natural

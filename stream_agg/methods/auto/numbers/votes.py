"""Each number's vote in its question's pools. Copies share one.

`auto.copies` finds copies by their history. A forecaster without a history can be judged only on
the question at hand. One question is weak evidence, so that test is stricter.
"""

import numpy as np

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.auto.copies import ORIGINAL, UNKNOWN, members_present
from stream_agg.methods.panel import Panel
from stream_agg.methods.segments import Segments

SAME_QUANTILES = 0.03
"""On one question, copied quantiles differ by less than this share of their span."""
MIN_TIE = 5
"""On one question, this many equal numbers are copies if at least as many others all differ."""


def count_votes(panel: Panel, copy_group: Ints) -> Floats:
    """Each forecast's vote: 1 divided by the number of its copies on the question, itself included.

    `copy_group` holds, for each forecast, the label that `find_copy_groups` gave its forecaster.
    """
    copies = np.ones(len(copy_group))
    if (copied := copy_group > ORIGINAL).any():
        copies[copied] = members_present(panel.segments.owner[copied], copy_group[copied])
    if (unknown := copy_group == UNKNOWN).any():
        alike = _lookalikes(panel) if panel.kind == "quantile" else _suspect_ties(panel)
        np.copyto(copies, alike, where=unknown)
    return 1 / copies


def _lookalikes(panel: Panel) -> Ints:
    """For each quantile forecast, how many on its question look like it, itself included."""
    segments = panel.segments
    order = segments.argsort(panel.values.sum(axis=1))
    values = panel.values.take(order, axis=0)
    step = np.abs(values[1:] - values[:-1]).mean(axis=1)
    span = values[:, -1] - values[:, 0]
    opens_run = np.ones(len(values), np.bool_)
    opens_run[1:] = step >= SAME_QUANTILES * np.minimum(span[1:], span[:-1])
    opens_run[segments.starts] = True
    runs = Segments(np.append(np.flatnonzero(opens_run), len(values)))
    copies = np.empty_like(order)
    copies[order] = runs.spread(runs.counts)
    return copies


def _suspect_ties(panel: Panel) -> Ints | int:
    """For each number, the size of its tie if that suggests copying, and otherwise 1.

    Honest numbers tie too. Rounding makes several ties, so a tie is suspect only if it is the
    question's only one. A tie at zero, at a bound or at the baseline ("no change") is never
    suspect.
    """
    segments, ordered = panel.segments, panel.order.ordered
    repeats = np.zeros(len(ordered), np.bool_)
    repeats[1:] = ordered[1:] == ordered[:-1]
    repeats[segments.starts] = False
    opens_tie = repeats.copy()
    opens_tie[1:] &= ~repeats[:-1]
    size = segments.sum(repeats) + 1
    is_suspect = (segments.sum(opens_tie) == 1) & (np.minimum(size, panel.counts - size) >= MIN_TIE)
    if not is_suspect.any():
        return 1
    tied = segments.min(np.where(repeats, ordered, np.inf))
    for natural in (0, panel.baseline, panel.lower_bound, panel.upper_bound):
        is_suspect &= tied != natural
    suspect = panel.points == segments.spread(np.where(is_suspect, tied, np.nan))
    return np.where(suspect, segments.spread(size), 1)

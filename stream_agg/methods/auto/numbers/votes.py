"""Each number's vote in its question's pools. Copies share one.

`auto.copies` finds copies by their history. A forecaster without a history can be judged only on
the question at hand. One question is weak evidence, so that test is stricter.
"""

import numpy as np

from stream_agg.methods.arrays import Bools, Floats, Ints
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
        copies = np.where(unknown, _lookalikes(panel), copies)
    return 1 / copies


def _lookalikes(panel: Panel) -> Ints:
    """For each forecast, how many on its question look like copies of it, itself included."""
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
    """Whether each number is part of a tie that suggests copying. `values` is sorted by question.

    Honest numbers tie too. Rounding makes several ties, so a tie is suspect only if it is the
    question's only one. A tie at zero, at a bound or at the baseline ("no change") is never
    suspect.
    """
    segments = panel.segments
    alone = segments.sum(tied == 1)
    largest = np.maximum.reduceat(tied, segments.starts)
    one_tie = (alone >= MIN_TIE) & (alone + largest == panel.counts)
    natural = values == 0
    for natural_value in (panel.baseline, panel.lower_bound, panel.upper_bound):
        natural |= values == segments.spread(natural_value)
    return segments.spread(one_tie) & (tied >= MIN_TIE) & ~natural

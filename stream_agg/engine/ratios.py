"""Ratios of summed losses, which absurd values cannot sway, and their intervals.

One forecast or outcome of 1e30 would outweigh all other questions for good. A question alone cannot
tell that from a surprise: 5 may be forecast where 0 comes true. So a loss is absurd only if it is
far larger than both the question's own numbers and the usual loss on other questions.

The first is known when a question is scored, and makes the loss *suspect*. The second is known only
when all shards' sums are read. So the sums keep suspect questions in rows of their own, by order of
magnitude, and `sound` decides which rows count.
"""

from collections.abc import Mapping, Sequence
from math import exp, sqrt
from typing import Any
from zlib import crc32

import numpy as np
import scipy
from numpy.typing import NDArray

from stream_agg.events.kinds import PROBABILITY_KINDS, Kind
from stream_agg.events.output import Ratio
from stream_agg.methods.arrays import Bools, Floats, Ints

SUSPECT = 10
"""A loss is suspect from this many times the smaller of the outcome and the median forecast."""
ABSURD = 100
"""A suspect loss is absurd above this many times the usual loss."""
RARE = 0.25
"""Losses that more than this share of the questions have are usual, however large."""

_GROUPINGS = ("period", "series")
_GROUPS = 11

Columns = Mapping[str, NDArray[Any]]


def size_of(kind: Kind, median: Floats, outcome: Floats) -> Floats:
    """How large each question's numbers are, even if its crowd or its outcome is absurd."""
    if kind in PROBABILITY_KINDS:  # Their losses are bounded, so none is suspect.
        return np.full(len(outcome), np.inf)
    return np.minimum(np.abs(median).max(axis=1), np.abs(outcome))


def suspects(losses: Columns, size: Floats) -> dict[str, Bools]:
    """For each question, whether `loss` or `median_loss` is suspect, and whether `mean_loss` is.

    A crowd dilutes one absurd forecast, so a loss is also suspect if it is only above the `size`,
    but far above that of another answer to the same question.
    """
    own, median = losses["loss"], losses["median_loss"]
    worse, better = np.maximum(own, median), np.minimum(own, median)
    return {
        "is_suspect": (worse >= SUSPECT * size) | (worse > np.maximum(SUSPECT * better, size)),
        "is_mean_suspect": losses["mean_loss"] > np.maximum(SUSPECT * median, size),
    }


def grouped(name: str, cutoff: float, series: str) -> str:
    """A row's name with one of a few groups of cutoffs, and one of a few groups of series.

    Questions that may be correlated share a group, which is all that `ratio` needs to know.
    """
    period, group = (crc32(each.encode()) % _GROUPS for each in (repr(cutoff), series))
    return f"{name}\tperiod={period}\tseries={group}"


def graded(names: Sequence[str], losses: Columns, size: Floats) -> list[str]:
    """The rows in which to sum questions. A suspect's name gains the magnitude of its loss."""
    found, largest = list(names), np.maximum(losses["loss"], losses["median_loss"])
    flags = suspects(losses, size).items()
    for (flag, is_set), loss in zip(flags, (largest, losses["mean_loss"]), strict=True):
        for at in np.flatnonzero(is_set).tolist():
            found[at] += f"\t{flag}={f'{loss[at]:e}'.partition('e')[2] if loss[at] else ''}"
    return found


def parse_row(row: str) -> tuple[str, dict[str, int]]:
    """The name that a row was made from, and what `graded` and `grouped` added, as columns."""
    name, *parts = row.split("\t")
    tags = dict(part.split("=") for part in parts)
    flags = {flag: flag in tags for flag in ("is_suspect", "is_mean_suspect")}
    return name, flags | {group: int(tags.get(group, 0)) for group in _GROUPINGS}


def sound(rows: Columns) -> tuple[Columns, int]:
    """Rows of `count` questions with no absurd loss left in them, and how many questions had one.

    Where only the mean's loss is absurd, the median's stands in for it. So a forecaster who is
    absurd on every question does not leave the ratios without questions.
    """
    count, mean, median = rows["count"], rows["mean_loss"], rows["median_loss"]
    is_suspect, is_mean_suspect = rows["is_suspect"], rows["is_mean_suspect"]
    largest = np.maximum.reduce([rows["loss"], median, np.where(is_mean_suspect, 0, mean)])
    limit = ABSURD * _usual(largest, count, is_suspect) * count
    is_absurd, is_mean_absurd = is_suspect & (largest > limit), is_mean_suspect & (mean > limit)
    mended = {**rows, "mean_loss": np.where(is_mean_absurd, median, mean)}
    kept = {name: column[~is_absurd] for name, column in mended.items()}
    return kept, int(count[is_absurd | is_mean_absurd].sum())


def _usual(losses: Floats, count: Floats, is_suspect: Bools) -> float:
    """The mean loss of a question, without those that have none and the rare largest suspects."""
    [order] = losses.nonzero()
    order = order[np.argsort(-losses[order] / count[order], kind="stable")]
    losses, count, is_suspect = losses[order], count[order], is_suspect[order]
    is_rare = is_suspect & (np.cumsum(count * is_suspect) <= max(RARE * count.sum(), 1))
    return np.inf if is_rare.all() else losses[~is_rare].sum() / count[~is_rare].sum()


def ratio(rows: Columns, against: str) -> Ratio | None:
    """The sum of `loss` over that of another column, with a 95% interval; None if that sum is 0.

    Rows of one `period` may be correlated, and so may those of one `series`. The interval is
    two-way cluster-robust (Cameron, Gelbach and Miller, 2011): each grouping adds its variance,
    less that of independent rows, which both of them include.
    """
    loss, reference = rows["loss"], rows[against]
    if not reference.sum():
        return None
    value = float(loss.sum() / reference.sum())
    if len(loss) < 2 or not value:
        return Ratio(value, None, None)
    shares = loss / loss.sum(), reference / reference.sum()
    alone = _margin(np.arange(len(loss)), *shares)
    margins = [_margin(rows[grouping], *shares) for grouping in _GROUPINGS]
    both = sqrt(max(sum(each**2 for each in margins) - alone**2, 0))
    factor = exp(min(max(both, alone, *margins), 100))
    return Ratio(value, value / factor, value * factor)


def _margin(groups: Ints, loss: Floats, reference: Floats) -> float:
    """Half the interval of the ratio's logarithm, by the delta method, if groups are independent.

    A group has the shares a and b of the two losses, and the weight w = (a + b) / 2. The variance
    is Σ (a − b)² / (1 − w). Student's t gets 1 / Σ w² − 1 degrees of freedom, which are few if a
    large series has most of the loss.
    """
    a, b = np.bincount(groups, loss), np.bincount(groups, reference)
    weight = (a + b) / 2
    variance = ((a - b) ** 2 / np.maximum(1 - weight, 1e-12)).sum()
    freedom = max(1 / (weight**2).sum() - 1, 1)
    return float(scipy.special.stdtrit(freedom, 0.975) * sqrt(variance))

"""The scale on which change is measured, so that small and large series and seasons compare.

    ℓ(x) = sign(x) · ln(1 + |x| / offset)

The offset of a series that is never negative is a small share of its usual size, so differences of
ℓ are rates of growth. Any other series has a large offset, which makes ℓ nearly a straight line.
"""

import numpy as np

from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.segments import Segments

OFFSET, SIGNED_OFFSET = 0.02, 5.0
"""The offset of a series without and with negative outcomes, in multiples of its usual size."""
MAX_GROWTH = 3.0
"""No change counts as more than this much of ℓ, which bounds the effect of an absurd value."""


def offsets_of(series: Ints, outcomes: Floats) -> Floats:
    """The offset of each series, or NaN if all its outcomes are 0. `series` must be sorted.

    The usual size is the median of those outcomes that are not 0, without their signs.
    """
    segments, sizes = Segments.of_counts(np.bincount(series)), np.abs(outcomes)
    usual = segments.median(sizes, np.sign(sizes))
    share = np.where(segments.min(outcomes) < 0, SIGNED_OFFSET, OFFSET)
    return np.where(usual > 0, share * usual, np.nan)


def growth(start: Floats, end: Floats, offset: Floats) -> Floats:
    """ℓ(end) − ℓ(start), or NaN if one of the three is unknown.

    >>> growth(np.array([9.0]), np.array([19.0]), offset=np.array([1.0])).round(3)
    array([0.693])
    """
    before, after = (np.sign(x) * np.log1p(np.abs(x) / offset) for x in (start, end))
    return np.minimum(np.maximum(after - before, -MAX_GROWTH), MAX_GROWTH)


def per_growth(values: Floats, offset: Floats) -> Floats:
    """How far a value moves for each unit of ℓ, to first order."""
    return np.abs(values) + offset

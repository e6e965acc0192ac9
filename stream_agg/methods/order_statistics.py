"""The order statistics of each crowd's numbers, found once for all the methods that need them."""

from functools import cached_property

import numpy as np

from stream_agg.methods.arrays import Floats
from stream_agg.methods.segments import Segments


class OrderStatistics:
    """Of one number for each forecast. Each array is made when first used, and must not be changed.

    A stack runs several methods on one panel, and sorting is the largest part of what they do.
    """

    def __init__(self, segments: Segments, numbers: Floats) -> None:
        self._segments, self._numbers = segments, numbers

    @cached_property
    def ordered(self) -> Floats:
        """The numbers, sorted within each question."""
        return self._segments.sort(self._numbers)

    @cached_property
    def median(self) -> Floats:
        return self._segments.middle(self.ordered)

    @cached_property
    def distances(self) -> Floats:
        """How far each number is from its question's median."""
        return np.abs(self._numbers - self._segments.across(self.median))

    @cached_property
    def ordered_distances(self) -> Floats:
        return self._segments.sort(self.distances)

    @cached_property
    def median_distance(self) -> Floats:
        return self._segments.middle(self.ordered_distances)

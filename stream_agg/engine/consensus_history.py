"""A thinned history of a question's consensus, for display."""

from functools import lru_cache

import numpy as np
from msgspec import Struct

from stream_agg.engine.items import decode_items, encode_item
from stream_agg.engine.sample import Estimate
from stream_agg.events.kinds import BAND_LEVELS
from stream_agg.events.valid import unpack_levels

_MAX_POINTS = 48


class ConsensusHistory(Struct, array_like=True, gc=False):
    """A point is the time followed by: the probability or probabilities; or the value and, if it
    has one, its 90% band; or the quantiles nearest to 0.5, 0.05 and 0.95.
    """

    count: int = 0
    packed: bytes = b""
    """The points, as `items`."""

    def points(self) -> list[list[float]]:
        return decode_items(self.packed, self.count)

    def extend(self, estimate: Estimate, previous: Estimate | None) -> None:
        """Add a point. A full trail loses every other one, and new options start it afresh."""
        labels = estimate.labels
        point = estimate.values + estimate.band[:: len(BAND_LEVELS) - 1]
        if isinstance(labels, tuple):
            if previous and previous.labels != labels:
                self.count, self.packed = 0, b""
        elif labels:
            point = [point[at] for at in _nearest(labels)]
        if self.count >= _MAX_POINTS:
            kept = self.points()[::2]
            self.count, self.packed = len(kept), b"".join(map(encode_item, kept))
        self.count += 1
        self.packed += encode_item([estimate.time, *point])


@lru_cache(maxsize=256)
def _nearest(levels: bytes) -> list[int]:
    given = np.array(unpack_levels(levels))
    return [int(np.abs(given - level).argmin()) for level in (0.5, 0.05, 0.95)]

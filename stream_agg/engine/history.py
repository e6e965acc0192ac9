"""The record of a question's consensus: what it was, and from when.

Only a consensus that has been superseded is a stored point. The newest is the question's estimate.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from math import inf
from operator import itemgetter, sub

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from stream_agg.engine.explanation import figure_of
from stream_agg.engine.log import decode_items, encode_item
from stream_agg.engine.sample import Estimate
from stream_agg.events.kinds import Kind
from stream_agg.events.valid import Labels, unpack_levels

MAX_POINTS = 400
SPARE_POINTS = 64
"""A question keeps at most this many more points than it has forecasts. Each new model moves all
open questions, which would otherwise fill every record however small its crowd.
"""
MAX_BYTES = 256_000
"""Only a consensus with more than about 65 numbers reaches this before `MAX_POINTS`."""
_KEPT_SHARE = 7 / 8
"""Thinning leaves this share of a full record, so that it is seldom needed."""


class Heading(Struct, array_like=True, frozen=True, gc=False):
    """What a point's numbers mean. It seldom changes."""

    method: str
    labels: Labels
    thresholds: tuple[float, ...]
    lacks_quorum: bool


class Point(Struct, array_like=True, gc=False):
    """A consensus, which stood from `time` until the next point. See `Estimate` for its fields."""

    time: float
    version: int
    model_version: int
    forecasters: int
    values: list[float]
    band: list[float]
    quartiles: list[list[float]]
    cdf: list[float]
    heading: Heading | None
    """Stored only where it differs from that of the next point."""

    def estimate(self) -> Estimate:
        assert self.heading
        return Estimate(
            *(self.heading.method, self.model_version, self.time, self.forecasters),
            *(self.heading.labels, self.values, self.band, self.quartiles),
            cdf=self.cdf,
            lacks_quorum=self.heading.lacks_quorum,
        )

    def outline(self) -> list[float]:
        """The time, and the numbers to draw: those of a probability or a choice, or else the value
        or median and, if known, the quantiles nearest to 0.05 and 0.95.
        """
        assert self.heading
        if isinstance(labels := self.heading.labels, bytes) and labels:
            ends = (self.values[at] for at in _nearest(labels))
            return [self.time, *figure_of(self.estimate()), *ends]
        return [self.time, *self.values, *self.band[:1], *self.band[-1:]]


class Occasion(Struct, array_like=True, gc=False):
    """When an estimate was published, and how its question stood then."""

    time: float
    version: int
    kind: Kind | None = None
    thresholds: tuple[float, ...] = ()
    counts_until: float = inf

    def heading(self, estimate: Estimate) -> Heading:
        return Heading(estimate.method, estimate.labels, self.thresholds, estimate.lacks_quorum)

    def point(self, estimate: Estimate, heading: Heading | None) -> Point:
        head = self.time, self.version, estimate.model_version, estimate.forecasters
        if estimate.lacks_quorum:
            return Point(*head, [], [], [], [], heading)
        cdf = estimate.cdf if self.thresholds else []
        return Point(*head, estimate.values, estimate.band, estimate.quartiles, cdf, heading)


class ConsensusHistory(Struct, array_like=True, gc=False):
    """A bounded list of points, oldest first. Its methods take the question's `newest` estimate."""

    outline_count: int = 0
    outlines: bytes = b""
    """Formats 1 and 2 kept only the `Point.outline`s. They come before all points."""
    count: int = 0
    packed: bytes = b""
    """The points, each encoded by `log.encode_item`."""
    occasion: Occasion | None = None
    """That of the newest estimate, unless format 1 or 2 made it."""

    def occasion_of(self, newest: Estimate) -> Occasion:
        return self.occasion or Occasion(newest.time, 0)

    def points(self, newest: Estimate) -> list[Point]:
        """All of them, each with its heading. The last is the newest estimate."""
        points = msgspec.convert(decode_items(self.packed, self.count), list[Point])
        occasion = self.occasion_of(newest)
        points.append(occasion.point(newest, occasion.heading(newest)))
        for later, point in pairwise(reversed(points)):
            point.heading = point.heading or later.heading
        return points

    def all_outlines(self, newest: Estimate) -> list[list[float]]:
        """The outline of each consensus that had numbers and, in a choice, the newest options."""
        drawn = [
            point.outline()
            for point in self.points(newest)
            if point.values and point.heading and _fits(point.heading.labels, newest.labels)
        ]
        earlier = sorted(decode_items(self.outlines, self.outline_count), key=itemgetter(0))
        return [each for each in earlier if not drawn or each[0] < drawn[0][0]] + drawn

    def follow(
        self, previous: Estimate | None, newest: Estimate, now: Occasion, forecasts: int
    ) -> None:
        """Note that `newest` supersedes `previous`, on a question with so many forecasts.

        Time never runs backwards here: a consensus that is dated no later than the one before it,
        as after a late forecast, takes that one's place.
        """
        if previous:
            self._supersede(previous, now.heading(newest), now)
        self.occasion = now
        room = min(MAX_POINTS, SPARE_POINTS + forecasts) - self.outline_count
        if self.count >= room or len(self.packed) > MAX_BYTES:
            size = _KEPT_SHARE * min(room, self.count * MAX_BYTES / len(self.packed))
            self._keep(thinned(self.points(newest), max(int(size), 2))[:-1], now.heading(newest))

    def _supersede(self, previous: Estimate, heading: Heading, now: Occasion) -> None:
        then, until = self.occasion_of(previous), inf
        if then.kind not in (None, now.kind):
            until = -inf
        elif now.counts_until < min(then.time, then.counts_until):
            until = now.counts_until  # A close, an outcome or a blind round has come late.
        elif then.heading(previous) == heading:
            if -inf < then.time < now.time:
                self.count += 1
                self.packed += encode_item(then.point(previous, None))
            now.time = max(now.time, then.time)
            return
        points = [each for each in self.points(previous) if -inf < each.time <= until]
        now.time = max([now.time, *(each.time for each in points[-1:])])
        self._keep([each for each in points if each.time < now.time], heading)
        self._keep_outlines(until if _fits(previous.labels, heading.labels) else -inf)

    def _keep(self, points: Sequence[Point], newest: Heading) -> None:
        headings = pairwise([*(point.heading for point in points), newest])
        self.count = len(points)
        self.packed = b"".join(
            encode_item(replace(point, heading=None) if own == later else point)
            for point, (own, later) in zip(points, headings, strict=True)
        )

    def _keep_outlines(self, until: float) -> None:
        kept = [x for x in decode_items(self.outlines, self.outline_count) if x[0] <= until]
        self.outline_count, self.outlines = len(kept), b"".join(map(encode_item, kept))


def thinned(points: Sequence[Point], size: int) -> list[Point]:
    """So many of the points. The first and the last stay, and the smallest changes go first.

    A change is measured from the last point that is still there, so a slow drift is not lost.
    """
    kept = list(points)
    changes = [_change(*pair) for pair in pairwise(kept[:-1])]
    while len(kept) > size:
        at = changes.index(min(changes))
        del kept[at + 1], changes[at]
        if at < len(changes):
            changes[at] = _change(kept[at], kept[at + 1])
    return kept


def _change(before: Point, after: Point) -> float:
    """How far any number moved. It is infinite if the two cannot be compared."""
    old, new = before.values + before.band, after.values + after.band
    if len(old) != len(new) or before.heading != after.heading:
        return inf
    return max(map(abs, map(sub, old, new)), default=0)


def _fits(labels: Labels, newest: Labels) -> bool:
    """Whether an outline can be drawn beside the newest. That of a choice names no options."""
    return isinstance(labels, bytes) or labels == newest


@lru_cache(maxsize=256)
def _nearest(levels: bytes) -> list[int]:
    """The columns whose levels are nearest to 0.05 and 0.95."""
    given = np.array(unpack_levels(levels))
    return [int(np.abs(given - level).argmin()) for level in (0.05, 0.95)]

"""The forecasts on each question, with outliers limited so that they are safe to average."""

from dataclasses import dataclass

import numpy as np

from stream_agg.methods.arrays import Floats, regrid
from stream_agg.methods.panel import Panel

REACH = 3.0
"""A forecast is an outlier if it is further from the median than this many median distances.

In a normal crowd, that is two standard deviations.
"""

_MIDDLE = np.array([0.5])


@dataclass(frozen=True, eq=False)
class Crowd:
    """A panel's forecasts with outliers limited, and statistics of them that need no outcome.

    `median` and `mean` are questions × columns, and both are weighted by `votes`.
    """

    panel: Panel
    votes: Floats
    """Each forecast's share of its question before skill counts. Copies split one share."""
    values: Floats
    """The forecasts, with each outlier moved in to the furthest forecast that is not one."""
    median: Floats
    mean: Floats
    disagreement: Floats
    """The mean distance of `values` from `mean`, at the centre of each question."""
    spread: Floats
    """How unsure the crowd is: its disagreement, plus half its interquartile range if stated."""

    @classmethod
    def of(cls, panel: Panel, votes: Floats) -> "Crowd":
        """Summarise a panel, given each forecast's vote from `count_votes`."""
        segments, values = panel.segments, panel.values
        median, distance, median_distance = _around_median(panel, votes)
        middle = segments.across(median)
        # The margin keeps rounding from deciding about forecasts that lie on a grid.
        reach = (REACH + 1e-6) * median_distance
        near = np.where(distance <= segments.across(reach), values, middle)
        low, high = segments.across(segments.min(near)), segments.across(segments.max(near))
        values = np.minimum(np.maximum(values, low), high)

        votes = votes / segments.across(segments.sum(votes))
        mean = median + segments.sum(votes[:, None] * (values - middle))
        distances = segments.sum(votes[:, None] * np.abs(values - segments.across(mean)))
        spread = disagreement = np.abs(centre_of(distances, panel))
        if panel.kind == "quantile":
            lower, upper = (_at_level(mean, panel.levels, level) for level in (0.25, 0.75))
            spread = disagreement + np.abs(upper - lower) / 2
        return cls(panel, votes, values, median, mean, disagreement, spread)

    def weights(self, merit: Floats) -> Floats:
        """Each forecast's share, in proportion to its vote times its merit."""
        segments = self.panel.segments
        weights = self.votes * merit
        return weights / segments.across(segments.sum(weights))

    def pool(self, weights: Floats) -> Floats:
        """The weighted mean of each question's forecasts. Its weights must sum to 1.

        Distances from the median are summed, so that a unanimous crowd's value comes out exactly.
        """
        segments = self.panel.segments
        distances = self.values - segments.across(self.median)
        return self.median + segments.sum(weights[:, None] * distances)


def _around_median(panel: Panel, votes: Floats) -> tuple[Floats, Floats, Floats]:
    """By column: the weighted median, each forecast's distance from it, and the median of those."""
    segments, weights = panel.segments, None if (votes == 1).all() else votes
    if weights is None and panel.kind == "numeric":
        order = panel.order
        return order.median[:, None], order.distances[:, None], order.median_distance[:, None]
    median = segments.median(panel.values, weights)
    distance = np.abs(panel.values - segments.across(median))
    return median, distance, segments.median(distance, weights)


def centre_of(rows: Floats, panel: Panel) -> Floats:
    """Each row's entry at the level 0.5, which for numeric questions is its only one."""
    return _at_level(rows, levels_of(panel), 0.5)


def levels_of(panel: Panel) -> Floats:
    """The quantile level of each column. A plain number is scored like a median, at 0.5."""
    return panel.levels if panel.kind == "quantile" else _MIDDLE


def _at_level(rows: Floats, levels: Floats, level: float) -> Floats:
    """Each row's quantile at a level, which is interpolated only if it is not among `levels`."""
    stated = levels.tolist()
    if level in stated:
        return rows[:, stated.index(level)]
    return regrid(rows, levels, np.array([level]))[:, 0]

"""The spread and the mean of a crowd of numbers, in forms that a few wild forecasts cannot ruin."""

import numpy as np

from stream_agg.methods.arrays import Floats, regrid
from stream_agg.methods.panel import Panel
from stream_agg.methods.segments import Segments

TRIM = 0.1
"""The share of a crowd that is winsorised at each end before distances are averaged."""
USUAL_FORECASTS = 2
"""The usual spread counts as this many forecasts, since a small crowd may agree by chance."""
HUBER_STEPS = 3


def mean_distance(segments: Segments, x: Floats, centre: Floats) -> Floats:
    """Each crowd's winsorised mean distance from its `centre`."""
    return segments.mean(segments.winsorise(np.abs(x - segments.across(centre)), TRIM, at_least=1))


def crowd_spread(panel: Panel) -> Floats:
    """The `mean_distance` of each crowd's points from their median."""
    segments, order = panel.segments, panel.order
    return segments.mean(segments.winsorise(order.distances, TRIM, 1, order.ordered_distances))


def steadied(segments: Segments, spread: Floats, usual: Floats | float) -> Floats:
    """Move each crowd's spread towards the usual one, the more so the smaller the crowd."""
    return spread + (usual - spread) * USUAL_FORECASTS / (segments.counts - 1 + USUAL_FORECASTS)


def huber_shares(
    segments: Segments, x: Floats, weights: Floats, start: Floats, limit: Floats
) -> Floats:
    """Each forecast's share in Huber's weighted mean m, which is found in steps from `start`.

    The shares are proportional to w · min(1, limit / |x − m|), so a forecast beyond the limit pulls
    no harder than one at it.
    """
    reach = segments.across(limit)

    def shares_at(centre: Floats) -> Floats:
        shares = x - segments.across(centre)
        np.abs(shares, out=shares)
        np.maximum(shares, reach, out=shares)
        np.divide(weights, shares, out=shares)
        shares /= segments.across(segments.sum(shares))
        return shares

    shares = shares_at(start)
    for _ in range(HUBER_STEPS - 1):
        shares = shares_at(segments.sum(shares * x))
    return shares


def mean_shape(panel: Panel, shares: Floats) -> Floats:
    """The weighted mean of the winsorised quantiles, as distances from its own median."""
    quantiles = panel.segments.winsorise(panel.values, TRIM, at_least=1)
    pooled = panel.segments.sum(quantiles * shares[:, None])
    return pooled - regrid(pooled, panel.levels, np.array([0.5]))

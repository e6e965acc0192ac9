"""Combining intervals: section 10.3. Quantiles are taken as the ends of nested intervals.

Both rules square distances, so an absurd forecast is left out first.
"""

import numpy as np
import scipy

from stream_agg.methods.base import Method, Pooled
from stream_agg.methods.outliers import plausible
from stream_agg.methods.panel import Panel


class MixtureInterval(Method, frozen=True):
    """Intervals with the variance of the forecasts' mixture, so disagreement widens them.

    The end at normal score z is μ̄ + z √(mean σᵢ² + mean (μᵢ − μ̄)²). μᵢ is a forecast's median,
    and σᵢ = (its own end − μᵢ) / z, which serves any level and keeps a skew that all share.
    """

    name = "mixture_interval"
    kinds = ("quantile",)

    def predict(self, panel: Panel, model: None) -> Pooled:
        panel = panel.keep(plausible(panel))
        segments, mu, z = panel.segments, panel.points[:, None], scipy.special.ndtri(panel.levels)
        centre = segments.mean(mu)
        within = segments.mean((panel.values - mu) ** 2)
        between = segments.mean((mu - segments.spread(centre)) ** 2)
        return Pooled(centre + np.sign(z) * np.sqrt(within + z**2 * between))


class SkewedInterval(Method, frozen=True):
    """Intervals whose two sides are each the root mean square distance of the ends on that side.

    [μ₀ − √mean (μ₀ − aᵢ)², μ₀ + √mean (bᵢ − μ₀)²], where μ₀ is the mean of the medians.
    """

    name = "skewed_interval"
    kinds = ("quantile",)

    def predict(self, panel: Panel, model: None) -> Pooled:
        panel = panel.keep(plausible(panel))
        segments = panel.segments
        centre = segments.mean(panel.points[:, None])
        reach = np.sqrt(segments.mean((panel.values - segments.spread(centre)) ** 2))
        return Pooled(centre + np.sign(panel.levels - 0.5) * reach)

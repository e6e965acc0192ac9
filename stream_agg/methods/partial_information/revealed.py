"""The paper's aggregator on a panel: sections 5.1.2 and 5.2.2, and 2.2.2 for quantiles.

On each question, the forecasts that Σ covers are all replaced by their revealed aggregate, and the
others are kept. The result is their mean, so it nears the plain mean as Σ covers less of a crowd.
It is NaN where Σ covers fewer than two. A prior that is NaN is estimated for its question.

The model takes every forecaster to be calibrated, so whoever varies most is taken to know most.
Where forecasters differ by noise instead, it does worse than the mean.
"""

import numpy as np

from stream_agg.methods.arrays import Floats, Ints, probit
from stream_agg.methods.panel import Panel
from stream_agg.methods.partial_information.gaussian import condition, revealed_probabilities
from stream_agg.methods.partial_information.structure import InformationStructure
from stream_agg.methods.segments import Segments
from stream_agg.methods.series import MAX_CHANGE
from stream_agg.methods.tabulation import tabulate

MIN_QUESTIONS = 5
"""The fewest questions with differing forecasts that a model is fitted on."""


def revealed_probits(panel: Panel, model: InformationStructure, prior: Floats) -> Floats:
    """The probit of the aggregate of probabilities."""
    places = model.roster.find(panel)
    table = tabulate(panel, panel.points, places, len(model.roster))
    revealed = probit(revealed_probabilities(model.sigma, table, prior))
    return _with_the_rest(panel.segments, places, revealed, probit(panel.points))


def revealed_numbers(
    panel: Panel, model: InformationStructure, values: Floats, prior: Floats
) -> tuple[Floats, Floats]:
    """The aggregate of `values`, kept within their range, and the variance 1 − δ′Σ⁻¹δ of Z₀."""
    segments, places = panel.segments, model.roster.find(panel)
    table = tabulate(panel, values, places, len(model.roster))
    revealed, variance = condition(model.sigma, table, prior)
    revealed = np.clip(revealed, segments.min(values), segments.max(values))
    return _with_the_rest(segments, places, revealed, values), variance


def narrowing(panel: Panel, model: InformationStructure, variance: Floats) -> Floats:
    """The width of the aggregate's quantiles over the mean width of the stated ones.

    Forecaster j states the quantiles of Z₀ | Zⱼ ~ N(Zⱼ, 1 − δⱼ), so their median gives Zⱼ and their
    width is σ₀·√(1 − δⱼ). The aggregate's width is σ₀ times the root of the `variance` of Z₀ | Z.
    Whoever Σ does not cover has the average width.
    """
    stated = np.sqrt(1 - model.sigma.diagonal())
    return np.sqrt(variance) / panel.segments.mean(
        model.roster.gather(panel, stated, stated.mean())
    )


def centred(panel: Panel, values: Floats, prior: Floats) -> Floats:
    """Each value's distance from a first guess at the prior; NaN where it has no unit.

    Without priors, numbers are measured from their crowd's mean in units of its spread, so series
    of any size count alike.
    """
    segments = panel.segments
    if panel.kind == "binary":
        centre = np.where(np.isnan(prior), segments.mean(values).mean(), probit(prior))
        return values - segments.spread(centre)
    if np.isfinite(prior).sum() >= MIN_QUESTIONS:
        return _in_series_units(panel, values - segments.spread(prior))
    low, high = segments.min(values), segments.max(values)
    # Two forecasts are equally far from their mean whoever gave them, and cannot be winsorised.
    width = np.where((high > low) & (panel.counts > 2), high - low, np.nan)
    shares = (values - segments.spread(low)) / segments.spread(width)
    deviations = shares - segments.spread(segments.mean(shares))
    return deviations / segments.spread(np.sqrt(segments.mean(deviations**2)))


def _with_the_rest(segments: Segments, places: Ints, revealed: Floats, own: Floats) -> Floats:
    known = places >= 0
    pooled = segments.mean(np.where(known, segments.spread(revealed), own))
    return np.where(segments.sum(known) >= 2, pooled, np.nan)


def _in_series_units(panel: Panel, changes: Floats) -> Floats:
    """Forecast changes over their series' median size, bounded; NaN where that is 0."""
    size = np.nan_to_num(panel.segments.mean(np.abs(changes)))
    _, series = np.unique(panel.series.astype(str), return_inverse=True)
    ordered = size[series.argsort(kind="stable")]
    usual = Segments.of_counts(np.bincount(series)).median(ordered, np.sign(ordered))[series]
    unit = panel.segments.spread(np.where(usual > 0, usual, np.nan))
    return (changes / unit).clip(-MAX_CHANGE, MAX_CHANGE)

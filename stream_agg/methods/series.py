"""Standardised changes, which make the numbers of different series comparable.

A standardised change is (value − baseline) / scale, where the scale is the usual size of a change
in the series. This module finds baselines and scales, and keeps the sums of standardised changes
from which LVBC (latent variable Bayesian consensus) is fitted.
"""

from dataclasses import dataclass, replace

import numpy as np

from stream_agg.methods.arrays import Floats, or_zero
from stream_agg.methods.panel import Panel
from stream_agg.methods.segments import Segments

MIN_OUTCOMES = 5
"""A series has no scale until this many of its outcomes are known."""

MAX_CHANGE = 20.0
"""Standardised changes are cut off here, so one absurd value has a bounded effect on any sum."""

SeriesTable = dict[str, tuple[float, float]]
"""Each series' last outcome and its scale (NaN if it has none yet)."""


@dataclass(frozen=True, eq=False)
class Moments:
    """The sums that LVBC needs of each forecaster's track record: n, ΣX, ΣX², Σf, Σf² and ΣXf.

    X is the outcome's standardised change and f the forecast's. They are summed separately for X ≤
    0 and X > 0, so `sums` is forecasters × 2 × 6. Moments can be added and subtracted.
    """

    names: list[str]
    sums: Floats

    @classmethod
    def of(cls, panel: Panel) -> "Moments":
        """Sum over the questions of a resolved panel that have a scale."""
        terms = moment_terms(panel).reshape(-1, 12)
        size = len(panel.names)
        sums = np.stack([np.bincount(panel.forecaster, term, size) for term in terms.T], axis=1)
        return cls(list(panel.names), sums.astype(np.float64).reshape(size, 2, 6))

    def __add__(self, other: "Moments") -> "Moments":
        index = {name: at for at, name in enumerate(dict.fromkeys(self.names + other.names))}
        sums = np.zeros((len(index), 2, 6))
        for part in (self, other):
            sums[[index[name] for name in part.names]] += part.sums
        return Moments(list(index), sums)

    def __sub__(self, other: "Moments") -> "Moments":
        return self + Moments(other.names, -other.sums)


def changes(panel: Panel) -> tuple[Floats, Floats]:
    """The standardised change of each forecast and of each outcome; NaN without a scale."""
    origin, across = or_zero(panel.baseline), panel.segments.across
    forecast = (panel.points - across(origin)) / across(panel.scale)
    return forecast, (panel.outcome - origin) / panel.scale


def moment_terms(panel: Panel) -> Floats:
    """What each forecast adds to its forecaster's `Moments`: forecasts × 2 × 6."""
    forecast, outcome = changes(panel)
    outcome = panel.segments.spread(outcome)
    usable = np.isfinite(forecast) & (np.abs(outcome) <= MAX_CHANGE)
    f, x = np.where(usable, [forecast, outcome], 0.0)
    f = np.minimum(np.maximum(f, -MAX_CHANGE), MAX_CHANGE)
    terms = np.array([usable, x, x * x, f, f * f, x * f])
    return np.where(np.array([x <= 0, x > 0])[:, None], terms, 0.0).transpose(2, 0, 1)


def with_past_baselines(panel: Panel) -> Panel:
    """Give questions with no baseline the last outcome of their series known by their cutoff.

    The panel is resolved and in order of resolution.
    """
    missing = np.isnan(panel.baseline) & (panel.series != "")
    baseline = panel.baseline.copy()
    for series in set(panel.series[missing]):
        members = np.flatnonzero(panel.series == series)
        last = np.searchsorted(panel.resolved[members], panel.cutoff[members]) - 1
        found = missing[members] & (last >= 0)
        baseline[members[found]] = panel.outcome[members[last[found]]]
    return replace(panel, baseline=baseline)


def learn_series(panel: Panel) -> SeriesTable:
    """Each series' last outcome and scale, from a panel that is in order of resolution.

    The scale is 1.4826 times the median absolute change, which for normal changes is their
    standard deviation. Changes of zero are left out, or a quiet series would have no scale.
    """
    names, codes = np.unique(panel.series.astype(str), return_inverse=True)
    order = np.argsort(codes, kind="stable")
    segments = Segments.of_counts(np.bincount(codes))
    size = np.abs(panel.outcome - or_zero(panel.baseline))[order]
    zeros = segments.sum(size == 0)
    middle = np.minimum((segments.counts + zeros) // 2, segments.counts - 1)
    scale = 1.4826 * segments.pick(segments.sort(size), middle)
    scale[(segments.counts < MIN_OUTCOMES) | (scale == 0)] = np.nan
    last = panel.outcome[order][segments.offsets[1:] - 1]
    last[names == ""] = np.nan
    return dict(zip(names.tolist(), zip(last.tolist(), scale.tolist(), strict=True), strict=True))


def with_series(panel: Panel, table: SeriesTable, *, baselines: bool = True) -> Panel:
    """Fill in the panel's unknown scales from the table, and with `baselines` those too."""
    if not table or not len(panel):
        return panel
    last, scale = np.array([table.get(name, (np.nan, np.nan)) for name in panel.series]).T
    return replace(
        panel,
        baseline=np.where(np.isnan(panel.baseline) & baselines, last, panel.baseline),
        scale=np.where(np.isnan(panel.scale), scale, panel.scale),
    )

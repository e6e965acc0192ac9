"""The stack for numbers as a method. With no outcomes, it gives the median of fresh forecasts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_agg.events.kinds import NUMBER_KINDS
from stream_agg.methods.arrays import Floats
from stream_agg.methods.auto.copies import UNKNOWN
from stream_agg.methods.auto.numbers.ageing import DAY, FIRST_HALF_LIFE, freshness
from stream_agg.methods.auto.numbers.candidates import (
    FITTED_METHODS,
    validate_candidates,
)
from stream_agg.methods.auto.numbers.corrections import (
    DENSE_PRIORS,
    MAX_CHANGE,
    NAMES,
    PRIORS,
    SEASON_PRIORS,
    SEASONAL,
    SkillPools,
)
from stream_agg.methods.auto.numbers.crowd import Crowd, count_votes, levels_of
from stream_agg.methods.auto.numbers.hindsight import Hindsight
from stream_agg.methods.auto.numbers.model import Choices, NumberModel, ValidationState
from stream_agg.methods.auto.numbers.records import HALF_LIFE
from stream_agg.methods.auto.numbers.regression import earned_trust, fit_band, fit_coefficients
from stream_agg.methods.auto.numbers.resolution_order import ResolutionOrder
from stream_agg.methods.auto.numbers.seasons import learn_season, season_of
from stream_agg.methods.auto.numbers.steps import VOTES, corrected
from stream_agg.methods.auto.numbers.trends import cutoffs_of
from stream_agg.methods.auto.numbers.units import (
    ABSURD,
    DATA_ERROR,
    MAX_ERROR,
    importance,
    in_units,
)
from stream_agg.methods.auto.validation import Schedule, validate
from stream_agg.methods.base import Method, Pooled, Step
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.panel import Panel

_NEW_SERIES = (np.nan, 0.0, 0.0)
"""The record of a series with no outcome yet: its recent error is unknown, and it has no bias."""

LATEST_HALF_LIFE = 1.0
"""The half-life, in cycles, of a series' latest errors, so that only the last few count."""
STACK_HALF_LIFE = 40.0
"""The half-life, in cycles, of a question's weight in the coefficients, the trust and the band."""
MIN_HALF_LIFE = 200.0
"""The least that half-life can be, in questions, so that a slow domain keeps its evidence."""
MAX_BIAS = 3.0
"""The largest error, in units, that one question can add to a series' bias. It bounds a shock."""
TRAINING_LEVELS = 7
"""Quantile questions are trained on at most this many levels, which bounds a refit's time."""
WARM_START = 0.1
"""The regression goes on from its last fit if less than this share of the window is new."""
KNEE = 0.5
"""In a domain with no negative outcome, corrections are slowed below this share of the pool."""
STACK_SCHEDULE = Schedule(patience=0, least=0, kept=500, parts=4)
"""The coefficients are cheap and small, so every refit finds them anew and many are kept."""


class NumberStack(Method, frozen=True):
    """A robust skill-weighted pool, with the corrections that known outcomes bear out."""

    name = "auto"
    kinds = NUMBER_KINDS
    learns_from = "outcomes"
    model_type = NumberModel
    patience = 0.02

    season_days: float | None = None

    def fit(self, evidence: Evidence, previous: NumberModel | None) -> NumberModel | None:
        if not len(evidence.resolved):
            return None
        with np.errstate(all="ignore"):
            return learn(evidence, previous.validation if previous else None, self.season_days)

    def predict(self, panel: Panel, model: NumberModel | None) -> Pooled:
        if model is None:
            votes = count_votes(panel, np.full(len(panel.values), UNKNOWN))
            fresh = Crowd.of(panel, votes * freshness(panel, votes, FIRST_HALF_LIFE))
            return Pooled(fresh.median, weights=fresh.votes, steps=lambda: [(VOTES, fresh.median)])

        known = model.forecasters
        place = known.roster.find(panel)
        votes = count_votes(panel, known.copy_groups.take(place))
        votes = votes * freshness(panel, votes, model.half_life)
        crowd = Crowd.of(known.biases.removed_from(panel, place) if known.biases else panel, votes)
        records = np.array([model.series.get(name, _NEW_SERIES) for name in panel.series])
        units = model.yardstick.units(np.fmax(records[:, 0], 0), crowd.spread)
        pools = SkillPools.of(crowd, known.merits_in(crowd, place))
        corrections = pools.corrections(units, records[:, 1:], _fitted_centres(panel, model))
        terms = _terms(corrections, model.coefficients)
        values, seasonal = pools.values + terms.sum(axis=2), terms[..., :0]
        if model.season:
            seasonal = _terms(model.season.corrections(pools, units), model.season_coefficients)
            values += seasonal.sum(axis=2)

        def steps() -> Iterator[Step]:
            if known.biases:
                yield VOTES, panel.segments.median(panel.values, votes)
            yield "Each forecaster's own bias" if known.biases else VOTES, crowd.median
            names = NAMES[: terms.shape[2]] + SEASONAL[: seasonal.shape[2]]
            yield from corrected(pools.values, names, np.dstack([terms, seasonal]))
            yield "Slowed down near zero", values

        floor, band = np.full((len(panel), 1), -np.inf), None
        if model.never_negative:
            is_floored = (crowd.median[:, 0] >= 0) | (panel.segments.min(panel.values[:, 0]) >= 0)
            values[is_floored] = _above_zero(values, pools.plain(model.coefficients))[is_floored]
            floor[is_floored] = 0
        if model.band is not None:
            band = np.maximum(values + (units * _band_stretch(crowd))[:, None] * model.band, floor)
            band[(units == 0) & np.isnan(records[:, 0])] = np.nan
        return Pooled(values, band, pools.shares(model.coefficients), steps)


def _band_stretch(crowd: Crowd) -> Floats:
    """How much wider than its unit suggests a crowd's band is, as a few may agree by chance."""
    return np.sqrt(1 + crowd.smallness)


def _above_zero(values: Floats, uncorrected: Floats) -> Floats:
    """Corrected values, slowed down as they near 0.

    Corrections are sums, so they would push the lower tail of a count to 0 or below. Under a knee
    h, a value v therefore becomes h² / (2h − v), which is smooth and stays above 0 if h does.
    """
    knee = KNEE * np.maximum(uncorrected, 0)
    return np.where(values < knee, knee * (knee / (2 * knee - values)), values)


def _terms(corrections: Floats, coefficients: Floats | tuple[float, ...]) -> Floats:
    """Each coefficient · correction. A stored model may know only the first of them."""
    return corrections[..., : len(coefficients)] * coefficients


def _fitted_centres(panel: Panel, model: NumberModel) -> Floats:
    """Each candidate's central estimate (questions × candidates); NaN for one with no weight."""
    centres = np.full((len(panel), len(FITTED_METHODS)), np.nan)
    for fit in model.fits:
        centres[:, list(FITTED_METHODS).index(fit.method)] = fit.centres(panel)
    return centres


def learn(
    evidence: Evidence, validation: ValidationState | None, days: float | None
) -> NumberModel:
    """Fit a model to a training window that has at least one resolved question.

    `validation` is the state that the previous refit left, or None for the first. `days` is the
    length of a season, 0 if there are no seasons, or None to choose it from the window.

    It learns from the errors that the pool and its corrections would have made at the cutoff of
    each question. `hindsight` rebuilds those pools, and explains the names `_then` and `_now`.
    """
    panel = _thinned(evidence.resolved)
    past = Hindsight(panel, validation.choices if validation else Choices()).reviewed()
    order, pools, units = past.order, past.pools, past.units
    bias_then, bias_now = _series_biases(in_units(panel.outcome - pools.centre, units), order)

    candidates, centres = validate_candidates(evidence, validation.candidates if validation else {})
    corrections, priors = pools.corrections(units, bias_then, centres), PRIORS
    season, history = None, None
    if period := DAY * (season_of(panel.series, cutoffs_of(panel)) if days is None else days):
        known = validation.seasons if validation else None
        season, history, seasonal = learn_season(period, pools, units, order, known)
        corrections = np.dstack([corrections, seasonal])
        priors = DENSE_PRIORS if season.is_dense else SEASON_PRIORS
    corrections = np.clip(in_units(corrections, units), -MAX_CHANGE, MAX_CHANGE)
    errors = np.clip(in_units(panel.outcome[:, None] - pools.values, units), -ABSURD, ABSURD)
    recency = 0.5 ** (order.newer / max(STACK_HALF_LIFE * order.cycle_size, MIN_HALF_LIFE))
    weights, levels = recency * importance(units, order), levels_of(panel)

    prior, deviations = np.transpose(
        [(getattr(p, panel.kind), p.deviation) for p in priors.values()]
    )

    tested = validation.stack if validation else None
    if tested and tested.predictions.shape[1] != len(prior):
        tested = None  # Its coefficients belong to another list of corrections.
    is_near = tested and tested.fits and (panel.resolved > tested.fits[-1][0]).mean() < WARM_START

    def regress(count: int, last: Floats | None) -> Floats:
        known, start = weights * (np.arange(len(panel)) < count), last if is_near else None
        return fit_coefficients(corrections, errors, levels, known, order, prior, deviations, start)

    stack = validate(
        tested,
        panel,
        STACK_SCHEDULE,
        fit=regress,
        predict=lambda coefficients, _: coefficients,
        untested=prior,
    )
    _, coefficients = stack.fits[-1]
    of_stack = errors - np.einsum("qlk,qk->ql", corrections, stack.predictions)
    of_median = errors - corrections[..., NAMES.index("median")]
    trust = earned_trust(of_stack, of_median, levels, weights, order)
    trusted = trust * coefficients
    trusted[NAMES.index("median")] += 1 - trust

    band = None
    if panel.kind == "numeric":
        issued = np.clip(trust * of_stack + (1 - trust) * of_median, -MAX_ERROR, MAX_ERROR)
        issued = issued[:, 0] / _band_stretch(pools.crowd)
        band = fit_band(issued[units > 0], recency[units > 0])

    fits = {name: each.newest for name, each in candidates.items() if each.newest}
    groups = fits["lvbc"].groups if "lvbc" in fits else {}
    records = zip(past.error_now.tolist(), *bias_now.T.tolist(), strict=True)
    return NumberModel(
        questions=len(panel),
        forecasters=past.records.kept(past.copy_groups, groups, past.biases),
        series=dict(zip(order.series_names, records, strict=True)),
        yardstick=past.unit_blend,
        trust=trust,
        coefficients=trusted[: len(NAMES)],
        band=band,
        never_negative=bool(panel.outcome.min() >= 0),
        fits=[fit for name, fit in fits.items() if trusted[NAMES.index(name)]],
        validation=ValidationState(candidates, stack, history, past.choices),
        season=season,
        season_coefficients=tuple(trusted[len(NAMES) :].tolist()),
        half_life=past.choices.half_life,
    )


def _thinned(panel: Panel) -> Panel:
    """Keep `TRAINING_LEVELS` evenly spaced levels, which teach as much as all at far less cost."""
    count = len(panel.levels)
    if count <= TRAINING_LEVELS:
        return panel
    kept = ((np.arange(TRAINING_LEVELS) + 0.5) * count / TRAINING_LEVELS).astype(np.int64)
    return replace(panel, values=panel.values[:, kept], levels=panel.levels[kept])


def _series_biases(errors: Floats, order: ResolutionOrder) -> tuple[Floats, Floats]:
    """A series' lasting and latest error in two columns: as of each cutoff, and by series now."""
    errors = np.clip(errors, -MAX_BIAS, MAX_BIAS) * (np.abs(errors) <= DATA_ERROR)
    series = order.by_series
    lasting = series.average(errors, HALF_LIFE * order.series_cycle_size, prior_count=1)
    latest = series.average(errors, LATEST_HALF_LIFE * order.series_cycle_size, prior_count=1)
    return np.column_stack([lasting[0], latest[0]]), np.column_stack([lasting[1], latest[1]])

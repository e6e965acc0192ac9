"""Track records: what a resolved question adds to its forecasters' and methods' sums."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, get_args

import numpy as np

from stream_agg.engine.sample import Sample, panel_of
from stream_agg.engine.sums import ExactSums, Span, SumColumns
from stream_agg.events.kinds import BAND_LEVELS, NUMBER_KINDS, PROBABILITY_KINDS, Kind
from stream_agg.methods import scores
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.arrays import Bools, Floats, Ints, regrid
from stream_agg.methods.panel import Panel
from stream_agg.methods.pools import Mean, Median
from stream_agg.methods.series import Moments, moment_terms

Table = Literal["forecasters", "methods", "calibration"]
TABLES: tuple[Table, ...] = get_args(Table)

_COUNT = Span(0, 1)
_BOUNDED = Span(-22, 1)  # Up to 1,024, to seven decimals.
_SCORE = Span(-60, 2)  # Up to 16, to full precision.
_ANY_UNIT = Span(-64, 6)  # From 5e-20 to 3e38.

_MOMENTS = [f"moment_{at}" for at in range(12)]
_BINS = [str(tenth) for tenth in range(10)]


@cache
def layout(table: Table, kind: Kind) -> SumColumns:
    """`other_loss` is the log score of probabilities and the squared error of numbers."""
    if table == "calibration":
        return SumColumns({"count": _COUNT, "probability": _SCORE, "happened": _COUNT})
    size = _SCORE if kind in PROBABILITY_KINDS else _ANY_UNIT
    columns = {"count": _COUNT, "loss": size, "other_loss": size, "error": size}
    if kind in NUMBER_KINDS:
        columns |= {"intervals": _COUNT, "covered_50": _COUNT, "covered_90": _COUNT}
    if table == "methods":
        return SumColumns(columns | {"mean_loss": size, "median_loss": size})
    columns |= {"averaged_loss": size, "skill": _BOUNDED}
    return SumColumns(columns | (dict.fromkeys(_MOMENTS, _BOUNDED) if kind in NUMBER_KINDS else {}))


def moments_in(forecasters: ExactSums) -> Moments:
    sums = forecasters.sums()
    table = np.stack([sums[name] for name in _MOMENTS], axis=1)
    return Moments(forecasters.names, table.reshape(-1, 2, 6))


@dataclass(frozen=True, eq=False)
class Entries:
    """Rows for one table: row `i` comes from `sample[i]` and goes to `names[codes[i]]`."""

    table: Table
    sample: Ints
    names: Sequence[str]
    codes: Ints
    terms: dict[str, Floats]


def entries(samples: Sequence[Sample]) -> Iterator[Entries]:
    """Score resolved samples of one shape. A sample always gives the same entries."""
    lives = panel_of(samples)
    panel = lives.standing()
    yield _forecaster_entries(lives, panel)
    estimates = [sample.estimate for sample in samples if sample.estimate]
    values = np.array([estimate.values for estimate in estimates])
    band = np.array([estimate.band or [np.nan] * len(BAND_LEVELS) for estimate in estimates])
    fair = np.array([not estimate.in_sample for estimate in estimates])
    yield _method_entries(panel, [each.method for each in estimates], values, band, fair)
    if panel.kind in PROBABILITY_KINDS:
        yield _calibration_entries(panel, values, np.flatnonzero(fair))


def _forecaster_entries(lives: Panel, panel: Panel) -> Entries:
    segments = panel.segments
    terms = _score_terms(panel, panel.values, segments.spread(panel.outcome))
    loss = terms["loss"]
    typical = segments.spread(segments.median(loss))
    terms["skill"] = (typical - loss) / np.maximum(typical + loss, np.finfo(float).tiny)
    terms["averaged_loss"] = _time_averaged(lives, loss)
    if panel.kind in NUMBER_KINDS:
        terms.update(zip(_MOMENTS, moment_terms(panel).reshape(-1, 12).T, strict=True))
    return Entries("forecasters", segments.owner, panel.names, panel.forecaster, terms)


def _time_averaged(lives: Panel, standing_loss: Floats) -> Floats:
    """For each standing forecast, its forecaster's loss averaged over the time they had one.

    On a question where nothing was revised or withdrawn, this is `standing_loss` itself. The
    weighted mean, (duration · loss) / duration, can differ from that in the last bit, so the choice
    between the two is made for each question and never for the panel as a whole.
    """
    stands = np.isinf(lives.until)
    if stands.all():
        return standing_loss
    spread = lives.segments.spread
    loss = scores.loss(lives.kind, lives.values, spread(lives.outcome), lives.levels)
    duration = np.minimum(lives.until, spread(lives.cutoff)) - lives.time
    pair = lives.segments.owner * len(lives.names) + lives.forecaster
    pair = np.unique(pair, return_inverse=True)[1]  # One number for each question and forecaster.
    total, weighted = (np.bincount(pair, x)[pair] for x in (duration, duration * loss))
    is_revised = spread(np.isfinite(lives.segments.min(lives.until)))
    return np.divide(weighted, total, out=loss, where=is_revised & (total > 0))[stands]


def _method_entries(
    panel: Panel, used: list[str], values: Floats, band: Floats, fair: Bools
) -> Entries:
    """The mean, the median and the published consensus, on the same questions."""
    names = list(dict.fromkeys([Mean.name, Median.name, *used]))
    count = len(panel)
    pooled = [Aggregator(pool).predict(panel).values for pool in (Mean(), Median())]
    terms = _score_terms(panel, np.concatenate([*pooled, values]), np.tile(panel.outcome, 3))
    terms["mean_loss"], terms["median_loss"], _ = np.tile(terms["loss"].reshape(3, count), 3)
    if panel.kind == "numeric":
        banded = _coverage_terms(band, panel.outcome, np.array(BAND_LEVELS))
        terms |= {name: np.concatenate([np.zeros(2 * count), x]) for name, x in banded.items()}
    own = np.array([names.index(name) for name in used], np.int64)
    codes = np.concatenate([np.repeat([0, 1], count), own])
    kept = np.concatenate([np.ones(2 * count, bool), fair & (own > 1)])
    terms = {name: column[kept] for name, column in terms.items()}
    return Entries("methods", np.tile(np.arange(count), 3)[kept], names, codes[kept], terms)


def _calibration_entries(panel: Panel, values: Floats, questions: Ints) -> Entries:
    happened = scores.indicator(values, panel.outcome)[questions].ravel()
    probability = values[questions].ravel()
    terms = {"count": np.ones_like(happened), "probability": probability, "happened": happened}
    bins = np.minimum(probability * len(_BINS), len(_BINS) - 1).astype(np.int64)
    return Entries("calibration", questions.repeat(values.shape[1]), _BINS, bins, terms)


def _score_terms(panel: Panel, values: Floats, outcome: Floats) -> dict[str, Floats]:
    kind, levels = panel.kind, panel.levels
    terms = {"count": np.ones(len(values)), "loss": scores.loss(kind, values, outcome, levels)}
    if kind == "quantile":
        terms |= _coverage_terms(values, outcome, levels)
        values = regrid(values, levels, np.array([0.5]))
    if kind != "choice":
        terms["error"] = values[:, 0] - outcome
    other = scores.log_score if kind in PROBABILITY_KINDS else scores.squared_error
    return terms | {"other_loss": other(values, outcome)}


def _coverage_terms(quantiles: Floats, outcome: Floats, levels: Floats) -> dict[str, Floats]:
    return {
        "intervals": np.isfinite(quantiles[:, 0]).astype(np.float64),
        "covered_50": scores.covered(quantiles, outcome, levels, 0.5),
        "covered_90": scores.covered(quantiles, outcome, levels, 0.9),
    }

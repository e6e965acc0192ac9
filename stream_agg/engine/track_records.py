"""Track records: what each resolved question adds to a domain's running sums of scores.

Each domain and kind of question has these tables of `ExactSums`:

- `forecasters` has a row for each forecaster, and so has `ratings`, with their `Worth`;
- `recency` has the cutoffs of each forecaster's newest questions;
- `methods` has a row for the mean, for the median and for each method behind a published consensus;
- `calibration` has a row for each tenth of the range of probabilities;
- `views` compares each view with the main consensus, in the rows that `ratios.grouped` names.

In `methods` and `views`, a question whose loss may be absurd has a row apart (`ratios.graded`).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from typing import Literal, get_args

import msgspec
import numpy as np

from stream_agg.engine.alignment import in_columns
from stream_agg.engine.ratios import graded, grouped, size_of
from stream_agg.engine.sample import Estimate, Sample, panel_of
from stream_agg.engine.scorecards import Scorecard, scorecards
from stream_agg.engine.sums import ExactSums, NewestTimes, Span, SumColumns
from stream_agg.events.kinds import BAND_LEVELS, NUMBER_KINDS, PROBABILITY_KINDS, Kind
from stream_agg.methods import scores
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.arrays import Bools, Floats, Ints, regrid
from stream_agg.methods.contribution import worth
from stream_agg.methods.directory import Directory
from stream_agg.methods.panel import Panel
from stream_agg.methods.pools import Mean, Median
from stream_agg.methods.series import Moments, moment_terms

Table = Literal["forecasters", "ratings", "recency", "methods", "calibration", "views"]
TABLES: tuple[Table, ...] = get_args(Table)
BY_FORECASTER: tuple[Table, ...] = ("forecasters", "ratings", "recency")

_COUNT = Span(0, 1)
_BOUNDED = Span(-22, 1)  # Up to 1,024, to seven decimals.
_SCORE = Span(-60, 2)  # Up to 16, to full precision.
_ANY_UNIT = Span(-64, 6)  # From 5e-20 to 3e38.
_SCALED = Span(-44, 3)  # From 6e-14 to 4e15.

_MOMENTS = [f"moment_{at}" for at in range(12)]
_POOLS = (Mean.name, Median.name)
_BINS = [str(tenth) for tenth in range(10)]


@cache
def columns_of(table: Table, kind: Kind) -> SumColumns:
    """The columns of a table. They are a stored format, and must not change.

    Every column is a sum over questions. `loss` is the kind's usual score, and `other_loss` is the
    log score of probabilities or the squared error of numbers. `error` is forecast minus outcome.
    `intervals` counts the forecasts that had quantiles, for the two `covered` columns. `mean_loss`
    and `median_loss` are those pools' losses on the same questions, and `averaged_loss` is the loss
    averaged over time. The moments are those of `methods.series.Moments`.
    """
    if table == "calibration":
        return SumColumns({"count": _COUNT, "probability": _SCORE, "happened": _COUNT})
    size = _SCORE if kind in PROBABILITY_KINDS else _ANY_UNIT
    if table == "ratings":
        size = _SCORE if kind in PROBABILITY_KINDS else _SCALED
        losses = dict.fromkeys(("gain", "base", "averaged_gain", "averaged_base"), size)
        edges = dict.fromkeys(("cover", "edge", "edge_squared"), _BOUNDED)
        return SumColumns({"shared": _COUNT} | losses | edges)
    if table == "views":
        return SumColumns({"count": _COUNT, "loss": size, "main_loss": size})
    columns = {"count": _COUNT, "loss": size, "other_loss": size, "error": size}
    if kind in NUMBER_KINDS:
        columns |= {"intervals": _COUNT, "covered_50": _COUNT, "covered_90": _COUNT}
    if table == "methods":
        return SumColumns(columns | {"mean_loss": size, "median_loss": size})
    columns |= {"averaged_loss": size, "skill": _BOUNDED}
    return SumColumns(columns | (dict.fromkeys(_MOMENTS, _BOUNDED) if kind in NUMBER_KINDS else {}))


def new_table(table: Table, kind: Kind) -> ExactSums:
    return NewestTimes() if table == "recency" else ExactSums(columns_of(table, kind))


def moments_in(forecasters: ExactSums) -> Moments:
    """The moments in a `forecasters` table of a numeric or quantile kind, for a refit."""
    sums = forecasters.sums()
    table = np.stack([sums[name] for name in _MOMENTS], axis=1)
    return Moments(forecasters.names, table.reshape(-1, 2, 6))


@dataclass(frozen=True, eq=False)
class Addition:
    """The rows that some samples add to one table.

    Row `i` comes from the sample at index `sample[i]`, is added to the sums of `names[codes[i]]`,
    and has the value `values[column][i]` in each column.
    """

    table: Table
    sample: Ints
    names: Sequence[str]
    codes: Ints
    values: dict[str, Floats]


def additions(
    samples: Sequence[Sample], cards: list[Scorecard] | None = None
) -> Iterator[Addition]:
    """Score resolved samples of one shape, and give what they add to each table of sums.

    A sample must give the same rows, to the last bit, whichever samples it is scored with. When an
    outcome is corrected, the old sample is scored again in another batch and its rows are
    subtracted, so any difference would stay in the sums for good. Each sample's scorecard is
    appended to `cards`.
    """
    with_revised = panel_of(samples)
    panel, in_crowd = with_revised.standing(), _in_crowd(samples, with_revised)
    is_rated = np.array([sample.is_rated for sample in samples])
    counts = in_crowd | ~with_revised.segments.spread(is_rated)
    scored = _to_forecasters(with_revised, panel, counts[np.isinf(with_revised.until)])
    rated = worth(with_revised, in_crowd)
    if cards is not None:
        cards += scorecards(samples, panel.names, scored.values, rated)
    yield scored
    columns = {name: each * is_rated[rated.question] for name, each in rated.columns.items()}
    yield Addition("ratings", rated.question, panel.names, rated.forecaster, columns)
    if any(sample.views for sample in samples):
        yield from _to_views(samples, panel)
    if not any(sample.excluded for sample in samples):
        yield from _of_consensus(samples, panel)
        return
    # The pools that the consensus is compared with leave out whom the consensus left out.
    pooled = {at: rest for at, each in enumerate(samples) if (rest := each.without(each.excluded))}
    if pooled:
        places, samples = np.array(list(pooled)), list(pooled.values())
        for added in _of_consensus(samples, panel_of(samples).standing()):
            yield replace(added, sample=places[added.sample])


def scorecards_of(samples: Sequence[Sample]) -> list[Scorecard]:
    """For resolved samples of one shape, whichever format stored them."""
    cards: list[Scorecard] = []
    next(additions([msgspec.structs.replace(each, is_rated=True) for each in samples], cards))
    return cards


def _in_crowd(samples: Sequence[Sample], panel: Panel) -> Bools:
    """For each forecast, whether its forecaster was not excluded."""
    in_crowd = np.ones(len(panel.values), np.bool_)
    for sample, start in zip(samples, panel.segments.starts.tolist(), strict=True):
        if excluded := set(sample.excluded):
            own = [name not in excluded for name in sample.forecasters]
            in_crowd[start : start + len(own)] = own
    return in_crowd


def _of_consensus(samples: Sequence[Sample], panel: Panel) -> Iterator[Addition]:
    """What the samples, whose standing forecasts `panel` holds, add to the other two tables."""
    out_of_sample = np.array([is_scored(sample.estimate) for sample in samples])
    yield _to_methods(samples, panel, out_of_sample)
    if panel.kind in PROBABILITY_KINDS:
        values = np.array([estimate.values for estimate in _estimates(samples)])
        yield _to_calibration(panel, values, np.flatnonzero(out_of_sample))


def _estimates(samples: Sequence[Sample]) -> list[Estimate]:
    return [sample.estimate for sample in samples if sample.estimate]


def is_scored(estimate: Estimate | None) -> bool:
    return bool(estimate and estimate.values and not (estimate.in_sample or estimate.lacks_quorum))


def _to_views(samples: Sequence[Sample], panel: Panel) -> Iterator[Addition]:
    """A row for each view and question that both it and the main consensus answered."""
    absent = np.zeros(panel.values.shape[1])
    rows = [
        (at, _cell(name, sample), in_columns(own.values, own.labels, sample.labels, absent), main)
        for at, sample in enumerate(samples)
        if sample.estimate and is_scored(sample.estimate) and (main := sample.estimate.values)
        for name, own in (sample.views or {}).items()
        if is_scored(own)
    ]
    if rows:
        places, cells, *answers = zip(*rows, strict=True)
        outcome, values = panel.outcome[list(places)], np.array(answers)
        loss, main_loss = (scores.loss(panel.kind, x, outcome, panel.levels) for x in values)
        size = size_of(panel.kind, values[1], outcome)
        names = Directory()
        codes = names.codes_of(graded(cells, as_pools(loss, main_loss), size))
        columns = {"count": np.ones(len(loss)), "loss": loss, "main_loss": main_loss}
        yield Addition("views", np.array(places), names, codes, columns)


def _cell(recipe: str, sample: Sample) -> str:
    return grouped(recipe, sample.cutoff, sample.series or sample.question)


def as_pools(loss: Floats, main_loss: Floats) -> dict[str, Floats]:
    """A view's losses as `ratios` takes them, with the main consensus in place of both pools."""
    return {"loss": loss, "median_loss": main_loss, "mean_loss": main_loss}


def _to_forecasters(with_revised: Panel, panel: Panel, in_crowd: Bools) -> Addition:
    """A row for each forecast in `panel`, which is the standing part of `with_revised`."""
    segments = panel.segments
    columns = _score_columns(panel, panel.values, segments.spread(panel.outcome))
    loss = columns["loss"]
    in_crowd = in_crowd | segments.spread(~segments.sum(in_crowd).astype(bool))
    typical = segments.spread(panel.keep(in_crowd).segments.median(loss[in_crowd]))
    columns["skill"] = (typical - loss) / np.maximum(typical + loss, np.finfo(float).tiny)
    columns["averaged_loss"] = _time_averaged(with_revised, loss)
    if panel.kind in NUMBER_KINDS:
        columns.update(zip(_MOMENTS, moment_terms(panel).reshape(-1, 12).T, strict=True))
    return Addition("forecasters", segments.owner, panel.names, panel.forecaster, columns)


def _time_averaged(panel: Panel, standing_loss: Floats) -> Floats:
    """For each standing forecast, its forecaster's loss averaged over the time they had one.

    On a question where nothing was revised or withdrawn, this is `standing_loss` itself. The
    weighted mean, (duration · loss) / duration, can differ from that in the last bit, so the choice
    between the two is made for each question and never for the panel as a whole.
    """
    stands = np.isinf(panel.until)
    if stands.all():
        return standing_loss
    spread = panel.segments.spread
    loss = scores.loss(panel.kind, panel.values, spread(panel.outcome), panel.levels)
    duration = np.minimum(panel.until, spread(panel.cutoff)) - panel.time
    pair = panel.segments.owner * len(panel.names) + panel.forecaster
    pair = np.unique(pair, return_inverse=True)[1]  # One number for each question and forecaster.
    total, weighted = (np.bincount(pair, x)[pair] for x in (duration, duration * loss))
    is_revised = spread(np.isfinite(panel.segments.min(panel.until)))
    return np.divide(weighted, total, out=loss, where=is_revised & (total > 0))[stands]


def _to_methods(samples: Sequence[Sample], panel: Panel, out_of_sample: Bools) -> Addition:
    """For each question, a row for the mean, for the median and for the published consensus.

    The last is left out if it is one of the other two, was withheld, or may have known the outcome.
    """
    count, columns = len(panel), beside_pools(samples, panel)
    used = [Mean.name] * count + [Median.name] * count + [x.method for x in _estimates(samples)]
    is_kept = np.ones(len(used), np.bool_)
    is_kept[2 * count :] = out_of_sample & [name not in _POOLS for name in used[2 * count :]]
    # Formats 1 and 2 added every question to the plain row, so that is where it is taken from.
    size = np.where([sample.is_rated for sample in samples] * 3, columns.pop("size"), np.inf)
    names = Directory()
    codes = names.codes_of(list(compress(graded(used, columns, size), is_kept.tolist())))
    kept = {name: column[is_kept] for name, column in columns.items()}
    return Addition("methods", np.flatnonzero(is_kept) % count, names, codes, kept)


def beside_pools(samples: Sequence[Sample], panel: Panel) -> dict[str, Floats]:
    """The columns of `methods` and the `size`: for all the means, the medians and the consensuses.

    `panel` has the samples' standing forecasts.
    """
    estimates, count = _estimates(samples), len(panel)
    mean, median = (Aggregator(pool).predict(panel).values for pool in (Mean(), Median()))
    question = np.arange(3 * count) % count
    outcome, values = panel.outcome[question], [estimate.values for estimate in estimates]
    columns = _score_columns(panel, np.concatenate([mean, median, values]), outcome)
    columns["mean_loss"] = columns["loss"][question]
    columns["median_loss"] = columns["loss"][count + question]
    columns["size"] = size_of(panel.kind, median, panel.outcome)[question]
    if panel.kind == "numeric":
        bands = np.full((3 * count, len(BAND_LEVELS)), np.nan)
        bands[2 * count :] = [estimate.band or bands[0] for estimate in estimates]
        columns |= _coverage_columns(bands, outcome, np.array(BAND_LEVELS))
    return columns


def _to_calibration(panel: Panel, values: Floats, questions: Ints) -> Addition:
    """A row for each probability in the consensus of the chosen questions."""
    happened = scores.indicator(values, panel.outcome)[questions].ravel()
    probability = values[questions].ravel()
    columns = {"count": np.ones_like(happened), "probability": probability, "happened": happened}
    bins = np.minimum(probability * len(_BINS), len(_BINS) - 1).astype(np.int64)
    return Addition("calibration", questions.repeat(values.shape[1]), _BINS, bins, columns)


def _score_columns(panel: Panel, values: Floats, outcome: Floats) -> dict[str, Floats]:
    """The scores that forecasters and methods have in common, for each row of forecasts."""
    kind, levels = panel.kind, panel.levels
    columns = {"count": np.ones(len(values)), "loss": scores.loss(kind, values, outcome, levels)}
    if kind == "quantile":
        columns |= _coverage_columns(values, outcome, levels)
        values = regrid(values, levels, np.array([0.5]))
    if kind != "choice":
        columns["error"] = values[:, 0] - outcome
    other = scores.log_score if kind in PROBABILITY_KINDS else scores.squared_error
    return columns | {"other_loss": other(values, outcome)}


def _coverage_columns(quantiles: Floats, outcome: Floats, levels: Floats) -> dict[str, Floats]:
    return {
        "intervals": np.isfinite(quantiles[:, 0]).astype(np.float64),
        "covered_50": scores.covered(quantiles, outcome, levels, 0.5),
        "covered_90": scores.covered(quantiles, outcome, levels, 0.9),
    }

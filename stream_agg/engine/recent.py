"""How the consensus has done lately, on the newest questions of the training window.

Nothing is stored for this. The window's samples already follow corrections, voids and erasures, so
they are scored again for a report, and a worker remembers the result for as long as a sample stays.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from statistics import median_low
from typing import NamedTuple

import numpy as np

from stream_agg.engine.ratios import ratio, sound, suspects
from stream_agg.engine.refits import learns
from stream_agg.engine.sample import Sample, panel_of, panel_parts
from stream_agg.engine.track_records import beside_pools, is_scored
from stream_agg.events.kinds import Kind
from stream_agg.events.output import Recent
from stream_agg.methods.aggregator import fallback
from stream_agg.methods.base import Method
from stream_agg.methods.directory import Directory

RECENT_QUESTIONS = 500
_PERIODS = 10
"""For the interval, neighbouring cutoffs are joined into at most so many periods."""
_TIMES_THE_USUAL = 3
"""An overrun model has missed more than so many times the outcomes that the others have."""
_TIME_TO_LEARN = 3600
"""An outcome that came within so many seconds of a cutoff is not counted as missed."""


class Result(NamedTuple):
    """How the consensus on one question did. The numbers are columns of `beside_pools`."""

    method: str
    has_model: bool
    model_time: float
    resolved: float
    series: str
    cutoff: float
    loss: float
    mean_loss: float
    median_loss: float
    size: float
    intervals: float
    covered_90: float


_NUMBERS = Result._fields[6:]


def kept_for(training_window: int) -> int:
    """How many samples are kept. Those beyond the newest take the place of any that are voided."""
    return max(training_window, 2 * RECENT_QUESTIONS)


def results_of(samples: Sequence[Sample]) -> list[Result | None]:
    """For each resolved sample of one kind, its result, or None if its consensus is not scored."""
    alike: defaultdict[Hashable, list[Sample]] = defaultdict(list)
    for sample in samples:
        if is_scored(sample.estimate) and (crowd := sample.without(sample.excluded)):
            alike[crowd.shape].append(crowd)
    parts = (group[part] for group in alike.values() for part in panel_parts(group))
    found = {question: result for part in parts for question, result in _scored_together(part)}
    return [found.get(sample.question) for sample in samples]


def _scored_together(samples: Sequence[Sample]) -> Iterator[tuple[str, Result]]:
    columns = beside_pools(samples, panel_of(samples).standing())
    absent = np.zeros(len(samples))
    numbers = np.array([columns.get(name, absent)[-len(samples) :] for name in _NUMBERS])
    for sample, own in zip(samples, numbers.T.tolist(), strict=True):
        assert sample.estimate
        estimate, series = sample.estimate, sample.series or sample.question
        made_by = estimate.method, bool(estimate.model_version), estimate.model_time
        yield sample.question, Result(*made_by, sample.resolved, series, sample.cutoff, *own)


def _with_a_model(results: Sequence[Result], patience: float) -> list[Result]:
    """Those whose consensus had a model, unless a backlog overran it.

    While one model is fitted, a backlog can move on by a year, and what that model then does says
    little of the method. `patience` is how many outcomes a model may miss by design. Where all lag,
    as when outcomes are sent long after their dates, all count.
    """
    served = sorted((each.model_time, each.cutoff) for each in results if each.has_model)
    last_cutoffs, outcomes = dict(served), sorted(each.resolved for each in results)
    missed = {
        time: max(bisect(outcomes, cutoff - _TIME_TO_LEARN) - bisect(outcomes, time), 0)
        for time, cutoff in last_cutoffs.items()
    }
    most = max(patience, _TIMES_THE_USUAL * median_low(missed.values() or [0]))
    return [each for each in results if each.has_model and missed[each.model_time] <= most]


def recent(results: Sequence[Result], method: Method, kind: Kind, window: int) -> Recent:
    """Sum up the results that speak of the domain's present method, whatever their order."""
    own = [each for each in sorted(results) if each.method in (method.name, fallback(kind).name)]
    patience = method.patience * kept_for(window)
    counted = _with_a_model(own, patience) if learns(method, kind) else own
    rows = {name: np.array([getattr(each, name) for each in counted]) for name in _NUMBERS}
    cutoffs = np.array([each.cutoff for each in counted])
    rows |= {
        "count": np.ones(len(counted)),
        "period": np.sort(cutoffs).searchsorted(cutoffs) * _PERIODS // max(len(counted), 1),
        "series": Directory().codes_of([each.series for each in counted]),
    }
    kept, absurd = sound(rows | suspects(rows, rows["size"]))
    intervals = rows["intervals"].sum()
    return Recent(
        questions=len(counted),
        without_model=len(own) - len(counted),
        absurd=absurd,
        loss_vs_mean=ratio(kept, "mean_loss"),
        loss_vs_median=ratio(kept, "median_loss"),
        coverage_90=float(rows["covered_90"].sum() / intervals) if intervals else None,
    )

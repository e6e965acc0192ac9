"""Reading a book as a sample: the standing forecasts for a consensus, or all for scoring."""

from collections.abc import Sequence
from math import inf, nan

from stream_agg.engine.alignment import align_options, align_quantiles
from stream_agg.engine.forecasts import Forecasts
from stream_agg.engine.question import QuestionState
from stream_agg.engine.sample import Sample
from stream_agg.events.valid import Labels, pack_values

_FOREVER = pack_values([inf])


def standing_sample(state: QuestionState) -> tuple[Sample | None, float]:
    """The forecasts that stand, if any, and the time of the newest event that shaped them."""
    counted = state.counted()
    _, standing, _, newest = _lives(counted)
    rows = counted.only(standing)
    return (_sample(state, rows, rows, None) if standing else None), newest


def scored_sample(state: QuestionState) -> Sample | None:
    """The whole life of a resolved question, or None if there is nothing to score."""
    resolution, estimate = state.resolution, state.estimate
    if state.status != "resolved" or not (resolution and estimate and estimate.values):
        return None
    counted = state.counted()
    places, standing, until, _ = _lives(counted)
    sample = _sample(state, counted.only(places), counted.only(standing), until)
    if isinstance(sample.labels, tuple):
        if str(resolution.outcome) not in sample.labels:
            return None
        sample.outcome = float(sample.labels.index(str(resolution.outcome)))
    else:
        assert resolution.outcome is not None
        sample.outcome = float(resolution.outcome)
    sample.cutoff, sample.resolved, sample.estimate = state.cutoff, resolution.time, estimate
    sample.baseline, sample.scale = estimate.baseline, estimate.scale
    return sample


def _lives(counted: Forecasts) -> tuple[Sequence[int], Sequence[int], list[float] | None, float]:
    """The places of all forecasts, and of those that stand; when each forecast ended (None if
    none did); and the time of the newest change.
    """
    authors, forms, times = counted.forecasters, counted.forms, counted.times()
    if len(forms) == 1 and forms[0].kind and len(set(authors)) == len(authors):
        return range(len(authors)), range(len(authors)), None, times[-1]
    until: dict[int, float] = {}
    current: dict[str, int] = {}
    newest = -inf
    for place, (author, time, form) in enumerate(
        zip(authors, times, counted.each_form(), strict=True)
    ):
        if (previous := current.pop(author, None)) is not None:
            until[previous] = newest = time
        if form.kind:
            current[author], until[place], newest = place, inf, time
    return list(until), list(current.values()), list(until.values()), newest


def _sample(
    state: QuestionState, rows: Forecasts, standing: Forecasts, until: list[float] | None
) -> Sample:
    definition = state.definition
    assert state.kind
    labels: Labels = b""
    if state.kind == "choice":
        labels = definition.options(state.cutoff)
        values = align_options(rows, standing, definition, labels)
    elif state.kind == "quantile":
        values, labels = align_quantiles(rows, standing)
    else:
        values = bytes(rows.values)
    return Sample(
        state.question,
        state.kind,
        labels,
        rows.forecasters.copy(),
        values,
        rows.times().tobytes(),
        pack_values(until) if until else _FOREVER * len(rows),
        rows.crowd_probabilities().tobytes(),
        definition.series or "",
        _or_nan(definition.baseline),
        _or_nan(definition.prior),
        _or_nan(definition.lower_bound),
        _or_nan(definition.upper_bound),
        inf if definition.closes is None else definition.closes,
    )


def _or_nan(value: float | None) -> float:
    return nan if value is None else value

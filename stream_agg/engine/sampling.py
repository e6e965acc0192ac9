"""Making a `Sample` from a question's state, either to compute its consensus or to score it."""

from collections.abc import Sequence
from math import inf, nan

from stream_agg.engine.alignment import align_options, align_quantiles
from stream_agg.engine.forecasts import Forecasts
from stream_agg.engine.question import QuestionState
from stream_agg.engine.sample import Sample
from stream_agg.events.valid import Labels, pack_values

_FOREVER = pack_values([inf])


def standing_sample(state: QuestionState) -> tuple[Sample | None, float]:
    """The forecasts that stand, or None if none does, and when they last changed.

    That time is the one of the newest forecast, or of a later withdrawal that ended one.
    """
    counted = state.counted()
    _, standing, _, newest = _lifetimes(counted)
    rows = counted.only(standing)
    return (_sample(state, rows, rows, None) if standing else None), newest


def scored_sample(state: QuestionState) -> Sample | None:
    """A resolved question with its outcome, its consensus and every forecast that counted.

    Revised and withdrawn forecasts are included, with the times at which they ended. Returns None
    if the question is not resolved, no forecast stands, or the outcome is not among its options.
    """
    resolution, estimate = state.resolution, state.estimate
    if state.status != "resolved" or not (resolution and estimate and estimate.values):
        return None
    counted = state.counted()
    places, standing, until, _ = _lifetimes(counted)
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


def _lifetimes(
    counted: Forecasts,
) -> tuple[Sequence[int], Sequence[int], list[float] | None, float]:
    """Work out how long each forecast stood. Returns, in this order:

    - the places of all forecasts, without the withdrawals;
    - the places of those that still stand;
    - when each of the former ended (infinite if it stands), or None as a shortcut if all stand;
    - the time of the newest change to what stands.
    """
    forecasters, forms, times = counted.forecasters, counted.forms, counted.times()
    if len(forms) == 1 and forms[0].kind and len(set(forecasters)) == len(forecasters):
        return range(len(forecasters)), range(len(forecasters)), None, times[-1]
    until: dict[int, float] = {}
    current: dict[str, int] = {}
    newest = -inf
    for place, (forecaster, time, form) in enumerate(
        zip(forecasters, times, counted.each_form(), strict=True)
    ):
        if (previous := current.pop(forecaster, None)) is not None:
            until[previous] = newest = time
        if form.kind:
            current[forecaster], until[place], newest = place, inf, time
    return list(until), list(current.values()), list(until.values()), newest


def _sample(
    state: QuestionState, rows: Forecasts, standing: Forecasts, until: list[float] | None
) -> Sample:
    """A sample of the forecasts in `rows`, in the columns that the `standing` ones decide."""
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

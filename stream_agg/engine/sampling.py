"""Making a `Sample` from a question's state, either to compute its consensus or to score it."""

from collections.abc import Sequence
from math import inf, nan

import numpy as np
from msgspec.structs import replace

from stream_agg.engine.alignment import align_options, align_quantiles, at_levels
from stream_agg.engine.forecasts import Forecasts
from stream_agg.engine.question import QuestionState
from stream_agg.engine.sample import Estimate, Sample
from stream_agg.events.valid import Labels, pack_values

_FOREVER = pack_values([inf])


def standing_sample(state: QuestionState) -> tuple[Sample | None, float]:
    """The forecasts that stand, or None if none does, and when they last changed.

    That time is the one of the newest forecast, or of a later withdrawal that ended one. The
    forecasters in `state.excluded` are left out, and so are options that they alone have named.
    """
    counted = state.counted()
    _, standing, _, newest = _lifetimes(counted)
    options = None
    if state.excluded:
        counted = counted.without(state.excluded)
        standing = _lifetimes(counted)[1]
        options = _options_among(state, counted) if state.kind == "choice" else None
    rows = counted.only(standing)
    return (_sample(state, rows, rows, None, options) if standing else None), newest


def scored_sample(state: QuestionState) -> Sample | None:
    """A resolved question with its outcome, its consensus and every forecast that counted.

    Revised and withdrawn forecasts are included, with the times at which they ended, and so are
    those of excluded forecasters. Returns None if the question is not resolved, no forecast stands,
    or the outcome is not among its options.
    """
    resolution, estimate = state.resolution, state.estimate
    if state.status != "resolved" or not (resolution and estimate):
        return None
    counted = state.counted()
    places, standing, until, _ = _lifetimes(counted)
    if not standing:
        return None
    sample = _sample(state, counted.only(places), counted.only(standing), until)
    sample.excluded = state.excluded
    if state.excluded and state.kind == "choice":
        sample.values = _unswayed_by_excluded(state, counted, sample)
    if estimate.values and estimate.labels != sample.labels:
        estimate = _in_same_columns(sample, estimate)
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


def _options_among(state: QuestionState, admitted: Forecasts) -> tuple[str, ...]:
    """A choice's options if these were all its forecasts."""
    if state.definition.declared:
        return state.definition.options(state.cutoff)
    return tuple(sorted({str(name) for form in admitted.forms for name in form.labels}))


def _unswayed_by_excluded(state: QuestionState, counted: Forecasts, sample: Sample) -> bytes:
    """A choice's values, with everybody who is not excluded just as the consensus took them.

    Otherwise an excluded forecaster would fill in the options that the others left out.
    """
    admitted = counted.without(state.excluded)
    places, standing, _, _ = _lifetimes(admitted)
    if not standing:
        return sample.values
    options = _options_among(state, admitted)
    own = align_options(admitted.only(places), admitted.only(standing), state.definition, options)
    table = np.frombuffer(sample.values).reshape(-1, sample.width).copy()
    rows = [at for at, name in enumerate(sample.forecasters) if name not in state.excluded]
    columns = [at for at, option in enumerate(sample.labels) if option in options]
    table[rows] = 0
    table[np.ix_(rows, columns)] = np.frombuffer(own).reshape(len(rows), -1)
    return table.tobytes()


def _in_same_columns(sample: Sample, estimate: Estimate) -> Estimate:
    """Match a sample to a consensus of other forecasters, as after an exclusion or an erasure.

    The forecasts take the consensus's levels, or the consensus takes the sample's options.
    """
    if isinstance(estimate.labels, bytes):
        sample.values = at_levels(sample.values, sample.labels, estimate.labels)
        sample.labels = estimate.labels
        return estimate
    given = dict(zip(estimate.labels, estimate.values, strict=True))
    values = [given.get(str(option), 0.0) for option in sample.labels]
    return replace(estimate, labels=sample.labels, values=values)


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
    state: QuestionState,
    rows: Forecasts,
    standing: Forecasts,
    until: list[float] | None,
    options: tuple[str, ...] | None = None,
) -> Sample:
    """A sample of the forecasts in `rows`, in the columns that the `standing` ones decide."""
    definition = state.definition
    assert state.kind
    labels: Labels = b""
    if state.kind == "choice":
        labels = options or definition.options(state.cutoff)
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

"""Making a `Sample` from a question's state, either to compute its consensus or to score it."""

from collections.abc import Callable, Collection, Sequence
from math import inf, nan

import numpy as np
from msgspec.structs import asdict, replace

from stream_agg.engine.alignment import align_options, align_quantiles, at_levels, by_form
from stream_agg.engine.forecasts import Forecasts, Places
from stream_agg.engine.profiles import NEWCOMER, Profiles, Traits
from stream_agg.engine.question import QuestionState
from stream_agg.engine.sample import DistributionSample, Estimate, Sample
from stream_agg.events.kinds import NUMBER_KINDS
from stream_agg.events.valid import Labels, WholeForm, pack_values
from stream_agg.methods.distributions import Distributions
from stream_agg.views import EVERYONE, Recipe, ViewSettings

_FOREVER = pack_values([inf])
_PLAIN: Traits = (NEWCOMER.tags, NEWCOMER.weight)

Sampler = Callable[[QuestionState], tuple[Sample | None, float]]
"""`standing_sample`, or something that remembers its results."""


def standing_sample(
    state: QuestionState, left_out: Collection[str] | None = None
) -> tuple[Sample | None, float]:
    """The forecasts that stand, or None if none does, and when they last changed.

    That time is the one of the newest forecast, or of a later withdrawal or expiry that ended one.
    The forecasters in `left_out`, or else in `state.excluded`, have no part in any of it.
    """
    left_out = state.excluded if left_out is None else left_out
    forecasts, counted = state.indexed(), state.counted_places()
    standing = state.standing(counted, but=left_out)
    newest = _last_change(state, counted, left_out)
    if not len(standing):
        return None, newest
    options = None
    if left_out and state.kind == "choice":
        options = _options_among(state, state.counted().without(left_out))
    forecasters, until = forecasts.forecasters_at(standing), _FOREVER * len(standing)
    sample = _sample(state, forecasters, standing, standing, until, options)
    for form in forecasts.forms:
        if type(form.labels) is WholeForm or state.definition.thresholds:
            return _with_distributions(state, sample, standing), newest
    return sample, newest


def sample_by(
    recipe: Recipe, state: QuestionState, profiles: Profiles, sampler: Sampler = standing_sample
) -> tuple[Sample | None, float]:
    """The `standing_sample` of a view. `sampler` serves for the main one."""
    if recipe.crowd is EVERYONE:
        sample, time = sampler(state)
    else:
        sample, time = standing_sample(state, left_out_of(recipe.crowd, state, profiles))
    if sample and recipe.method.takes_given_weights:
        traits = profiles.traits(sample.forecasters) if state.status == "open" else state.traits
        weights = [(traits or {}).get(name, _PLAIN)[1] for name in sample.forecasters]
        sample = replace(sample, given_weights=pack_values(weights))
    return sample, time


def left_out_of(crowd: ViewSettings, state: QuestionState, profiles: Profiles) -> set[str]:
    """Those of a question's forecasters who are not in a view: now, or when the question ended."""
    names = state.forecasts.forecasters
    if state.status == "open":
        return profiles.left_out(crowd, names)
    traits = state.traits or {}
    return {x for x in set(names) if not crowd.admits(traits.get(x, _PLAIN)[0])}.union(
        state.excluded
    )


def scored_sample(state: QuestionState) -> Sample | None:
    """The `resolved_sample` of a question that has a consensus, with that consensus."""
    if state.estimate and (sample := resolved_sample(state)):
        add_consensus(sample, state.estimate)
        return sample
    return None


def resolved_sample(state: QuestionState) -> Sample | None:
    """A resolved question with its outcome and every forecast that counted.

    Revised and withdrawn forecasts are included, with the times at which they ended, and so are
    those of excluded forecasters. Returns None if the question is not resolved, no forecast stands,
    or the outcome is not among its options.
    """
    resolution, forecasts = state.resolution, state.forecasts
    if state.status != "resolved" or not resolution:
        return None
    counted = state.counted_places()
    standing = state.standing(counted)
    if not len(standing):
        return None
    if len(standing) == len(counted):
        places, until = standing, _FOREVER * len(standing)
    else:
        ends, _ = _lifetimes(state, counted)
        places, until = list(ends), pack_values(list(ends.values()))
    sample = _sample(state, list(forecasts.forecasters_at(places)), places, standing, until)
    if isinstance(sample.labels, tuple):
        if state.excluded:
            sample.values = _unswayed_by_excluded(state, sample)
        if str(resolution.outcome) not in sample.labels:
            return None
        sample.outcome = float(sample.labels.index(str(resolution.outcome)))
    else:
        assert resolution.outcome is not None
        sample.outcome = float(resolution.outcome)
    sample.cutoff, sample.resolved, sample.excluded = state.cutoff, resolution.time, state.excluded
    sample.is_rated = True
    return sample


def add_consensus(sample: Sample, estimate: Estimate) -> None:
    """Complete a `resolved_sample` with the consensus that is scored along with it."""
    if estimate.values and estimate.labels != sample.labels:
        estimate = _in_same_columns(sample, estimate)
    # These are not scored, and would only take room in the training window.
    estimate = replace(estimate, cdf=[], explanation=None)
    sample.estimate, sample.baseline, sample.scale = estimate, estimate.baseline, estimate.scale


def add_view(sample: Sample, recipe: str, estimate: Estimate) -> None:
    """Add what a view's scores and refits need of its consensus to a `resolved_sample`."""
    if estimate.values:
        kept = replace(estimate, band=[], quartiles=[], cdf=[], explanation=None)
        sample.views = (sample.views or {}) | {recipe: kept}


def seen_by(recipe: Recipe, sample: Sample, profiles: Profiles) -> Sample | None:
    """A training sample as it would be, had only a view's present forecasters forecast."""
    rest = sample.without(profiles.left_out(recipe.crowd, [*sample.forecasters, *sample.excluded]))
    if rest and (estimate := (sample.views or {}).get(recipe.id)):
        rest = replace(rest)
        add_consensus(rest, estimate)
    return rest


def _with_distributions(state: QuestionState, sample: Sample, standing: Places) -> Sample:
    """Add the forecasts as they were given, if any is a whole distribution or a CDF is wanted."""
    rows, definition = state.forecasts.only(standing), state.definition
    is_whole = any(type(form.labels) is WholeForm for form in rows.forms)
    if state.kind not in NUMBER_KINDS or not (is_whole or definition.thresholds):
        return sample
    forms = [form for _, form in by_form(rows, definition)] if state.kind == "quantile" else []
    distributions = Distributions(forms, np.array(definition.thresholds))
    return DistributionSample(**asdict(sample), distributions=distributions)


def _options_among(state: QuestionState, admitted: Forecasts) -> tuple[str, ...]:
    """A choice's options if these were all its forecasts."""
    if state.definition.declared:
        return state.definition.options(state.counts_until)
    return tuple(sorted({name for form in admitted.forms for name in form.options}))


def _unswayed_by_excluded(state: QuestionState, sample: Sample) -> bytes:
    """A choice's values, with everybody who is not excluded just as the consensus took them.

    Otherwise an excluded forecaster would fill in the options that the others left out.
    """
    counted, forecasts = state.counted_places(), state.forecasts
    if not len(standing := state.standing(counted, but=state.excluded)):
        return sample.values
    admitted = state.counted().without(state.excluded)
    options, places = (
        _options_among(state, admitted),
        admitted.without_withdrawals(range(len(admitted))),
    )
    own = align_options(admitted.only(places), forecasts.only(standing), state.definition, options)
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


def _last_change(state: QuestionState, counted: Places, left_out: Collection[str]) -> float:
    """The time of the newest forecast that counts, or of what later ended one."""
    forecasts = state.forecasts
    for last in map(int, reversed(counted)) if state.expired_by is None else ():
        if forecasts.forecasters[last] not in left_out:
            if forecasts.form_at(last).kind or state.withdraws_something(last):
                return forecasts.time_at(last)
            break
    return _lifetimes(state, [x for x in counted if forecasts.forecasters[x] not in left_out])[1]


def _lifetimes(state: QuestionState, counted: Places) -> tuple[dict[int, float], float]:
    """When each forecast ended, by its place, and the time of the newest change to what stands.

    A forecast that stands ends at infinity. Withdrawals are left out.
    """
    forecasts = state.forecasts
    times, forms = forecasts.times(), list(forecasts.each_form())
    until: dict[int, float] = {}
    current: dict[str, int] = {}
    for place in map(int, counted):
        forecaster = forecasts.forecasters[place]
        if (previous := current.pop(forecaster, None)) is not None:
            until[previous] = times[place]
        if forms[place].kind:
            current[forecaster], until[place] = place, inf
    if state.expired_by is not None:
        for place, expires in zip(until, forecasts.expiries(list(until)).tolist(), strict=True):
            if expires <= state.expired_by:
                until[place] = min(until[place], max(expires, times[place]))
    changes = (times[place] if end == inf else end for place, end in until.items())
    return until, max(changes, default=-inf)


def _sample(
    state: QuestionState,
    forecasters: Sequence[str],
    places: Places,
    standing: Places,
    until: bytes,
    options: tuple[str, ...] | None = None,
) -> Sample:
    """A sample of the forecasts at `places`, in the columns that the `standing` ones decide."""
    forecasts, definition = state.forecasts, state.definition
    assert state.kind
    values, times, crowd_probabilities = forecasts.columns_at(places)
    labels: Labels = b""
    if state.kind == "choice":
        labels = options or definition.options(state.counts_until)
        values = align_options(*_taken(forecasts, places, standing), definition, labels)
    elif state.kind == "quantile":
        first = forecasts.forms[0].labels
        if len(forecasts.forms) == 1 and type(first) is bytes:
            labels = first
        else:
            values, labels = align_quantiles(*_taken(forecasts, places, standing), definition)
    return Sample(
        state.question,
        state.kind,
        labels,
        forecasters,
        values,
        times,
        until,
        crowd_probabilities,
        definition.series or "",
        nan if definition.baseline is None else definition.baseline,
        nan if definition.prior is None else definition.prior,
        nan if definition.lower_bound is None else definition.lower_bound,
        nan if definition.upper_bound is None else definition.upper_bound,
        inf if definition.closes is None else definition.closes,
    )


def _taken(forecasts: Forecasts, places: Places, standing: Places) -> tuple[Forecasts, Forecasts]:
    rows = forecasts.only(places)
    return rows, rows if len(standing) == len(places) else forecasts.take(standing)

"""The API's answer on one question, in the main consensus or in a view."""

from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate
from operator import sub
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from stream_agg.engine.alignment import PERCENTILES, by_form
from stream_agg.engine.consensus import estimates
from stream_agg.engine.explanation import explanation_from
from stream_agg.engine.leaderboard import cards_of
from stream_agg.engine.presenting import as_of, consensus_at, consensus_event
from stream_agg.engine.profiles import Profiles
from stream_agg.engine.question import QuestionState
from stream_agg.engine.refits import aggregator_of
from stream_agg.engine.sample import Estimate, Explanation
from stream_agg.engine.sampling import left_out_of, sample_by
from stream_agg.events.restating import as_event
from stream_agg.events.times import format_time
from stream_agg.events.valid import Forecast, WholeForm, label_names, pack_levels, unpack_levels
from stream_agg.store.overview import Overview, fit_behind
from stream_agg.views import MAIN
from stream_agg.web.requests import QuestionQuery, RequestError

Json = dict[str, Any]

PAGE_NUMBERS = 100_000
"""A page of forecasts holds at most this many numbers of `samples` and `cdf`."""
MAX_RATIONALES = 1000


def labels(state: QuestionState) -> Json:
    """Those that the question has of a title, tags, a series and the end of a blind round."""
    known = state.definition
    reveals = state.hidden_from is not None and format_time(known.reveals)
    given = {"title": known.title, "tags": known.tags, "series": known.series, "reveals": reveals}
    return {name: each for name, each in given.items() if each}


def result_of(row: np.void) -> Json:
    """From a forecaster's row in a scorecard."""
    contribution = float(row["gain"] / row["base"]) if row["base"] else None
    return {"loss": float(row["loss"]), "contribution": contribution}


def answer_on(
    stored: Overview, state: QuestionState, query: QuestionQuery, *, names_nobody: bool
) -> Json:
    """The view must have a consensus. With `names_nobody`, nothing is said of any forecaster."""
    view, time = query.view or MAIN, query.time()
    if not (then := as_of(state, view, time)):
        message = f"the question has no consensus on record by {format_time(time)}"
        raise RequestError("not_found", message)
    recipe = stored.settings.recipe(state.domain, view)
    needs_profiles = view or recipe.method.takes_given_weights
    profiles = stored.profiles(state.domain) if needs_profiles else Profiles()
    estimate = state.estimate_in(view)
    assert estimate
    explanation = Explanation([])
    if then.estimate_in(view) is estimate and estimate.values and not estimate.lacks_quorum:
        explanation = estimate.explanation or _worked_out(stored, state, view, profiles)
    views = MAIN, *stored.settings.views_of(state.domain)
    answer = {
        "consensus": consensus_event(then, view),
        "history": list(_history(state, view, time)),
        "explanation": list(_steps(explanation, estimate)),
        "views": list(filter(None, (consensus_at(state, each, time) for each in views))),
        **labels(then),
    }
    if names_nobody:
        return answer | {"rationales": [], "forecasts": [], "next": None}
    outsiders = left_out_of(recipe.crowd, state, profiles) if view else set()
    return answer | _forecasts(then, query, explanation.weight_by_name(), outsiders)


def _forecasts(
    state: QuestionState, query: QuestionQuery, weights: dict[str, float], outsiders: set[str]
) -> Json:
    stands = state.standing(state.counted_places())
    standing = {(state.forecasts.time_at(at), state.forecasts.forecasters[at]) for at in stands}
    counted = list(state.counted().without(outsiders))
    counted.sort(key=lambda each: (-each.time, each.forecaster))
    sort_keys = [(-each.time, each.forecaster) for each in counted]
    page, cursor = query.page_of(sort_keys)
    if query.as_quantiles:
        counted[page] = as_percentiles(state, counted[page])
    else:
        page, cursor = replace(query, limit=_fitting_a_page(counted[page])).page_of(sort_keys)
    forecasts = [
        _described(
            state,
            each,
            standing=(each.time, each.forecaster) in standing,
            weight=weights.get(each.forecaster),
        )
        for each in counted[page]
    ]
    for card in cards_of([state]):
        rows = dict(zip(card.forecasters, card.table(), strict=True))
        for each in forecasts:
            each |= result_of(rows[each["forecaster"]]) if each["standing"] else {}
    rationales = [] if query.cursor else _rationales(counted, standing, state.excluded)
    return {"rationales": rationales, "forecasts": forecasts, "next": cursor}


def _rationales(
    newest_first: Sequence[Forecast], standing: Collection[tuple[float, str]], excluded: list[str]
) -> list[str]:
    """In alphabetical order, which tells nothing of who gave which."""
    given = [
        each.note.rationale
        for each in newest_first
        if each.note
        and (each.time, each.forecaster) in standing
        and each.forecaster not in excluded
    ]
    return sorted([each for each in given if each][:MAX_RATIONALES])


def _history(state: QuestionState, view: str, until: float) -> Iterator[Json]:
    """The outlines of the question's consensus up to a time, oldest first."""
    own = state.of_view(view)
    assert own.estimate
    options = label_names(own.estimate.labels)
    for moment, *values in own.history.all_outlines(own.estimate):
        if moment > until:
            return
        point: Json = {"time": format_time(moment)}
        # A point of another length dates from before a late event changed the question's kind.
        match state.kind, values:
            case "binary", [probability] if 0 <= probability <= 1:
                yield point | {"probability": probability}
            case "choice", _ if len(values) == len(options):
                yield point | {"probabilities": dict(zip(options, values, strict=True))}
            case "numeric", [value]:
                yield point | {"value": value}
            case "numeric" | "quantile", [value, lower, upper]:
                yield point | {"value": value, "lower": lower, "upper": upper}


def _worked_out(
    stored: Overview, state: QuestionState, view: str, profiles: Profiles
) -> Explanation:
    """Explain a consensus by computing it again, with the model that it used."""
    recipe, published = stored.settings.recipe(state.domain, view), state.estimate_in(view)
    assert published
    (sample, time), fit = sample_by(recipe, state, profiles), fit_behind(stored, state, view)
    fit = fit if fit and fit.method == recipe.method.name else None
    aggregator = aggregator_of(recipe.method, fit)
    again = next(estimates(aggregator, fit, [sample], [time], explained=[0])) if sample else None
    return explanation_from(again, published)


def _steps(explanation: Explanation, estimate: Estimate) -> Iterator[Json]:
    def shown(figure: list[float]) -> float | dict[str, float]:
        options = estimate.labels
        return dict(zip(options, figure, strict=True)) if isinstance(options, tuple) else figure[0]

    before = None
    for step, figure in explanation.steps:
        change = shown(list(map(sub, figure, before))) if before else None
        yield {"step": step, "value": shown(figure), "change": change}
        before = figure


def _fitting_a_page(forecasts: Sequence[Forecast]) -> int:
    """How many of the first forecasts fit on one page."""
    sizes = (len(each.values) // 8 * isinstance(each.labels, WholeForm) for each in forecasts)
    return sum(total <= PAGE_NUMBERS for total in accumulate(sizes))


def as_percentiles(state: QuestionState, forecasts: Sequence[Forecast]) -> list[Forecast]:
    """The forecasts, with each whole distribution replaced by its percentiles."""
    result, labels = list(forecasts), pack_levels(list(PERCENTILES))
    whole = [at for at, each in enumerate(forecasts) if isinstance(each.labels, WholeForm)]
    for places, form in by_form((forecasts[at] for at in whole), state.definition):
        for place, row in zip(places, form.at(np.array(unpack_levels(labels))), strict=True):
            at = whole[place]
            result[at] = replace(forecasts[at], values=row.tobytes(), labels=labels)
    return result


def _described(
    state: QuestionState, forecast: Forecast, *, standing: bool, weight: float | None
) -> Json:
    """A forecast as its input event without question and rationale, plus `standing` and `weight`.

    It also has `excluded`, if the consensus left its forecaster out.
    """
    event = msgspec.to_builtins(as_event(state.domain, state.question, forecast))
    own = {
        name: event[name]
        for name in event
        if name not in ("type", "domain", "question", "rationale")
    }
    own |= {"standing": standing, "weight": weight if standing else None}
    return own | {"excluded": True} if forecast.forecaster in state.excluded else own

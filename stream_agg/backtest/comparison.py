"""Running every method on every domain, and ranking the methods for each kind of question.

The same runs show whether `auto` does better with a season or without, and whether forecasters
improved by revising, as the Delphi method expects them to.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec
import numpy as np

from stream_agg.backtest.archive import EventArchive
from stream_agg.backtest.example import Example, example_of
from stream_agg.backtest.history import DomainHistory
from stream_agg.backtest.losses import Bootstrap, LossScale, loss_ratio, summarise
from stream_agg.backtest.recommendation import benchmark_of, recommend
from stream_agg.backtest.results import (
    DomainResult,
    ForecasterResult,
    KindResult,
    MethodResult,
    Ratio,
    Revisions,
    SeasonResult,
    Skipped,
    finite,
)
from stream_agg.backtest.walk_forward import (
    MethodRun,
    Scoresheet,
    fit_on_everything,
    panels,
    walk_forward,
)
from stream_agg.backtest.wording import on_choice
from stream_agg.engine.sample import Sample
from stream_agg.errors import StreamAggError
from stream_agg.events.kinds import KINDS, NUMBER_KINDS, Kind
from stream_agg.methods import (
    Aggregator,
    Model,
    Panel,
    UnservedKindError,
    available,
    create,
    scores,
)
from stream_agg.methods.aggregator import fallback
from stream_agg.methods.arrays import Floats, Ints
from stream_agg.methods.auto import Auto
from stream_agg.methods.auto.numbers.ageing import DAY
from stream_agg.methods.auto.numbers.seasons import season_of
from stream_agg.settings import DomainSettings, Settings

REFERENCES = ("mean", "median")
"""The methods that every other is compared with. They always run."""
EXPLAINED = ("auto", "lvbc", "partial_information")
"""The methods whose final model is described in the results."""
REFIT_BUDGET, FEWEST_REFITS, MOST_REFITS = 160, 8, 60
"""By default the domains share a budget of refits, and each gets between these two limits."""

USUAL_SEASONS = (364.0, 7.0)
"""The lengths in days that are tried in a domain that declares none: 52 weeks, and one week."""
MIN_SEASONS = 1.5
"""A length is tried if the cutoffs span this many seasons."""
MIN_CUTOFFS = 3
"""A season must also hold this many distinct cutoffs, on average."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What the user asked to compare, and how."""

    settings: Settings
    methods: Sequence[str] = ()
    """The names of the methods. If it is empty, all that serve the data are compared."""
    refits: int | None = None
    """The most refits of a method in a domain. None shares out `REFIT_BUDGET`."""
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result for one kind of question, with the data that its charts are drawn from."""

    result: KindResult
    scale: LossScale
    sheets: Mapping[str, Scoresheet]
    models: Mapping[str, Mapping[str, Model]]
    """The final models of the `EXPLAINED` methods, by domain and then by method."""
    example: Example | None


def compare(
    archive: EventArchive,
    plan: Plan,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[Comparison]:
    """Run the backtest, and return a comparison for each kind of question in the archive.

    `progress` is called with the number of questions done and their total. Raises `StreamAggError`
    if there is nothing to compare.
    """
    histories = archive.histories()
    _check(histories, plan)
    shared = min(max(REFIT_BUDGET // len(histories), FEWEST_REFITS), MOST_REFITS)
    refits = plan.refits or shared
    done, total = 0, sum(len(history.cases) for history in histories)
    by_kind: dict[Kind, dict[DomainHistory, dict[str, MethodRun]]] = {kind: {} for kind in KINDS}
    seasonal: dict[DomainHistory, dict[float, MethodRun]] = {}
    for history in histories:
        runs = by_kind[history.kind][history] = _method_runs(history, plan)
        window = plan.settings.window_for(history.domain)
        seasonal[history] = season_runs(history, runs.get("auto"))
        distinct = list(dict.fromkeys([*runs.values(), *seasonal[history].values()]))
        for count in walk_forward(history, distinct, window, refits):
            progress(done := done + count, total)
        fit_on_everything(history, [runs[n] for n in EXPLAINED if n in runs], window)
    found = {kind: by_domain for kind, by_domain in by_kind.items() if by_domain}
    return [
        _rank(kind, by_domain, seasonal, archive, plan, refits, len(found))
        for kind, by_domain in found.items()
    ]


def _check(histories: Sequence[DomainHistory], plan: Plan) -> None:
    if not histories:
        raise StreamAggError(
            "there is nothing to backtest: no question has both a forecast and an outcome; "
            "give the file of resolutions too"
        )
    named = [create(name) for name in plan.methods]
    if named and not any(each.kind in method.kinds for each in histories for method in named):
        causes = "; ".join(str(UnservedKindError(method, histories[0].kind)) for method in named)
        raise StreamAggError(f"{causes}; `stream-agg methods` lists the kinds that each serves")


def _method_runs(history: DomainHistory, plan: Plan) -> dict[str, MethodRun]:
    """A run for each method that serves the history's kind, with the settings of its domain."""
    general = plan.settings.methods
    own = plan.settings.domains.get(history.domain, DomainSettings()).methods
    return {
        name: MethodRun(
            Aggregator(create(name, **general.get(name, {}) | own.get(name, {}))),
            Scoresheet.blank(len(history.cases)),
        )
        for name in dict.fromkeys([*REFERENCES, *(plan.methods or available())])
        if history.kind in available()[name].kinds
    }


def _rank(
    kind: Kind,
    by_domain: Mapping[DomainHistory, Mapping[str, MethodRun]],
    seasonal: Mapping[DomainHistory, Mapping[float, MethodRun]],
    archive: EventArchive,
    plan: Plan,
    refits: int,
    kinds: int,
) -> Comparison:
    """Combine the finished runs of all domains into the comparison for one of `kinds` kinds."""
    skipped = _skipped(kind, by_domain, plan)
    names = [name for name in next(iter(by_domain.values())) if name not in skipped]
    scales = {history: LossScale.of(history) for history in by_domain}
    benchmark = benchmark_of(kind, names)
    domains, models, apart = [], {}, {}
    for history, runs in by_domain.items():
        fitted = {name: runs[name].aggregator.model for name in EXPLAINED if name in names}
        models[history.domain] = own = {name: model for name, model in fitted.items() if model}
        sheets = {name: runs[name].sheet for name in names}
        losses, cutoffs = _losses(sheets, scales[history]), scales[history].cutoff
        if len(by_domain) > 1:
            apart[history.domain] = partial(Bootstrap, losses, cutoffs, plan.seed)
        totals = dict(zip(names, losses.sum(axis=0), strict=True))
        plain = {name: _plain_ratio(totals[name], totals[benchmark]) for name in names}
        domains.append(
            DomainResult(
                domain=history.domain,
                questions=len(history.cases),
                methods=_table(kind, sheets, scales[history], None, plain, raw=True),
                forecasters=_ranking(archive, history, own.get("lvbc", Model())),
                models={name: _explanation(model) for name, model in own.items()},
            )
        )
    scale = LossScale.join(list(scales.values()))
    sheets = {
        name: Scoresheet.join([each[name].sheet for each in by_domain.values()]) for name in names
    }
    bootstrap = Bootstrap(_losses(sheets, scale), scale.cutoff, plan.seed)
    recommendation, ratios = recommend(names, benchmark, bootstrap, apart, kinds)
    series = {(each.domain, case.asked.series) for each in by_domain for case in each.cases}
    answered = [case.answered for history in by_domain for case in history.cases]
    result = KindResult(
        kind=kind,
        questions=len(answered),
        series=len(series),
        refits=refits,
        resampled=bootstrap.resampled,
        methods=_table(kind, sheets, scale, bootstrap, ratios, raw=len(by_domain) == 1),
        skipped=list(skipped.values()),
        revisions=revisions(answered, scale, plan.seed),
        domains=domains,
        seasons=season_results(seasonal, by_domain, scales, plan.seed),
        recommendation=recommendation,
    )
    recommendation.sentence = on_choice(result, kinds)
    return Comparison(result, scale, sheets, models, example_of(by_domain, names))


def _skipped(
    kind: Kind, by_domain: Mapping[DomainHistory, Mapping[str, MethodRun]], plan: Plan
) -> dict[str, Skipped]:
    """The methods to leave out, with the reasons.

    A method that failed in one domain is left out of all, so that every row covers the same
    questions.
    """
    skipped = {
        name: Skipped(name, "not_served", str(UnservedKindError(create(name), kind)))
        for name in plan.methods
        if kind not in available()[name].kinds
    }
    for history, runs in by_domain.items():
        for name, run in runs.items():
            if run.fault is not None:
                detail = f"{name} failed in the domain {history.domain}: {run.fault}"
                if name in REFERENCES:
                    raise StreamAggError(detail)
                skipped.setdefault(name, Skipped(name, "failed", detail))
    return skipped


def _losses(sheets: Mapping[str, Scoresheet], scale: LossScale) -> Floats:
    """The scaled losses, as questions × methods. The first columns are the `REFERENCES`."""
    return np.stack([scale.scaled(sheet.loss) for sheet in sheets.values()], axis=1)


def _table(
    kind: Kind,
    sheets: Mapping[str, Scoresheet],
    scale: LossScale,
    bootstrap: Bootstrap | None,
    vs_benchmark: Mapping[str, Ratio],
    *,
    raw: bool,
) -> list[MethodResult]:
    """A row for each method, best first. Without a bootstrap, the ratios have no intervals."""
    totals = _losses(sheets, scale).sum(axis=0)

    def ratio(column: int, reference: int) -> Ratio:
        if bootstrap:
            return bootstrap.ratio(column, reference)
        return _plain_ratio(totals[column], totals[reference])

    rows = [
        MethodResult(
            method=name,
            loss_vs_mean=ratio(column, 0),
            loss_vs_median=ratio(column, 1),
            ready=float(sheet.ready.mean()),
            capped=int((sheet.loss > scale.ceiling).sum()),
            scores=summarise(kind, sheet, scale, raw=raw),
            loss_vs_benchmark=vs_benchmark[name],
        )
        for column, (name, sheet) in enumerate(sheets.items())
    ]
    return [rows[at] for at in totals.argsort(kind="stable")]


def _plain_ratio(loss: Floats, reference: Floats) -> Ratio:
    return Ratio(finite(loss_ratio(loss, reference)), None, None)


def _ranking(archive: EventArchive, history: DomainHistory, lvbc: Model) -> list[ForecasterResult]:
    """The domain's forecasters, the best rated first."""
    described = lvbc.describe_forecasters()
    return [
        ForecasterResult(
            forecaster=record.forecaster,
            resolved=record.resolved,
            skill=record.skill,
            loss=next((x for x in (record.brier, record.wis, record.mae) if x is not None), None),
            group=described.get(record.forecaster, {}).get("group"),
            rating=record.rating,
            rating_low=record.rating_low,
            rating_high=record.rating_high,
        )
        for record in archive.ranking(history)
    ]


def _explanation(model: Model) -> dict[str, Any]:
    """The model's explanation in plain values, with null for NaN as in a `metrics` event."""
    return msgspec.json.decode(msgspec.json.encode(model.explain(), enc_hook=lambda x: x.tolist()))


def season_runs(history: DomainHistory, auto: MethodRun | None) -> dict[float, MethodRun]:
    """A run of `auto` for each season worth trying, by its length, and under 0 a run with none.

    `auto` is the run with the domain's own settings, which stands for the season that it uses. The
    result is empty if there is nothing to try.
    """
    method = auto.aggregator.method if auto else None
    if not (auto and isinstance(method, Auto) and history.kind in NUMBER_KINDS):
        return {}
    cutoffs = np.unique([case.answered.cutoff for case in history.cases])
    span = np.ptp(cutoffs) / DAY
    usual = [d for d in USUAL_SEASONS if MIN_SEASONS <= span / d <= len(cutoffs) / MIN_CUTOFFS]
    own = _own_season(history, method)
    tried = [own] if method.season_days else usual
    return {
        days: auto
        if days == own
        else MethodRun(Aggregator(Auto(season_days=days)), Scoresheet.blank(len(history.cases)))
        for days in ([0.0, *tried] if tried else ())
    }


def _own_season(history: DomainHistory, method: Auto) -> float:
    """The length of the season that the domain declares, or else that `auto` chooses for it."""
    if method.season_days is not None:
        return method.season_days
    samples = [case.answered for case in history.cases]
    series = np.array([sample.series for sample in samples], object)
    return season_of(series, np.array([sample.cutoff for sample in samples]))


def season_results(
    seasonal: Mapping[DomainHistory, Mapping[float, MethodRun]],
    methods: Mapping[DomainHistory, Mapping[str, MethodRun]],
    scales: Mapping[DomainHistory, LossScale],
    seed: int,
) -> list[SeasonResult]:
    """Compare each length of season with none, over the domains in which it was tried."""
    by_domain, results = {history: seasonal[history] for history in methods}, []
    for days in sorted({days for runs in by_domain.values() for days in runs if days}):
        losses = {
            history: scales[history].scaled(np.array([runs[days].sheet.loss, runs[0].sheet.loss])).T
            for history, runs in by_domain.items()
            if days in runs and runs[days].fault is None and runs[0].fault is None
        }
        if losses:
            cutoffs = np.concatenate([scales[history].cutoff for history in losses])
            ratio = Bootstrap(np.vstack(list(losses.values())), cutoffs, seed).ratio(0, 1)
            domains = {h.domain: finite(loss_ratio(*x.sum(axis=0))) for h, x in losses.items()}
            in_use = all(by_domain[h][days] is methods[h]["auto"] for h in losses)
            results.append(SeasonResult(days, ratio, domains, in_use))
    return results


def revisions(samples: Sequence[Sample], scale: LossScale, seed: int) -> Revisions | None:
    """Compare the pool of forecasters' first forecasts with that of their last ones.

    Only forecasters whose forecast stood at the cutoff count. None means that nobody revised.
    """
    pool = Aggregator(fallback(samples[0].kind))
    pooled, has_revision = np.zeros((2, len(samples))), np.zeros(len(samples), bool)
    gains = []
    for places, lives in panels(samples):
        first, last = _first_and_last(lives)
        changed = (lives.values[first] != lives.values[last]).any(axis=1)
        has_revision[places[lives.segments.owner[last[changed]]]] = True
        truth = lives.segments.spread(lives.outcome)
        losses = scores.loss(lives.kind, lives.values, truth, lives.levels)
        gains.append((losses[first] - losses[last])[changed])
        for at, rows in enumerate((first, last)):
            panel = lives.keep(np.isin(np.arange(len(losses)), rows))
            values = pool.predict(panel).values
            pooled[at, places] = scores.loss(lives.kind, values, lives.outcome, lives.levels)
    if not has_revision.any():
        return None
    gain = np.concatenate(gains)
    scaled = scale.scaled(pooled).T[has_revision]
    return Revisions(
        questions=int(has_revision.sum()),
        revised=len(gain),
        improved=int((gain > 0).sum()),
        worsened=int((gain < 0).sum()),
        pool=pool.method.name,
        last_vs_first=Bootstrap(scaled, scale.cutoff[has_revision], seed).ratio(1, 0),
    )


def _first_and_last(lives: Panel) -> tuple[Ints, Ints]:
    """For each standing forecast, the row of its forecaster's first forecast and its own row."""
    author = lives.segments.owner * len(lives.names) + lives.forecaster
    _, first, author = np.unique(author, return_index=True, return_inverse=True)
    last = np.flatnonzero(np.isinf(lives.until))
    return first[author[last]], last

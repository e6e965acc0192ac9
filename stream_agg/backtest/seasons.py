"""Whether `auto` would do better with `season_days` set. It is run both with and without."""

from collections.abc import Mapping

import numpy as np

from stream_agg.backtest.bootstrap import Bootstrap, loss_ratio
from stream_agg.backtest.history import DomainHistory
from stream_agg.backtest.loss_scale import LossScale
from stream_agg.backtest.results import SeasonResult, finite
from stream_agg.backtest.scoresheet import Scoresheet
from stream_agg.backtest.walk_forward import MethodRun
from stream_agg.events.kinds import NUMBER_KINDS
from stream_agg.methods import Aggregator
from stream_agg.methods.auto import Auto
from stream_agg.methods.auto.numbers.stack import DAY

USUAL_SEASONS = (364.0, 7.0)
"""The lengths in days that are tried in a domain that declares none: 52 weeks, and one week."""
MIN_SEASONS = 1.5
"""A length is tried if the cutoffs span this many seasons."""
MIN_CUTOFFS = 3
"""A season must also hold this many distinct cutoffs, on average."""


def season_runs(history: DomainHistory, auto: MethodRun | None) -> dict[float, MethodRun]:
    """A run of `auto` for each season worth trying, by its length, and under 0 a run with none.

    `auto` is the run with the domain's own settings, which is one of them. The result is empty if
    there is nothing to try.
    """
    method = auto.aggregator.method if auto else None
    if not (auto and isinstance(method, Auto) and history.kind in NUMBER_KINDS):
        return {}
    cutoffs = np.unique([case.answered.cutoff for case in history.cases])
    span = np.ptp(cutoffs) / DAY
    usual = [d for d in USUAL_SEASONS if MIN_SEASONS <= span / d <= len(cutoffs) / MIN_CUTOFFS]
    others = {
        days: MethodRun(Aggregator(Auto(season_days=days)), Scoresheet.blank(len(history.cases)))
        for days in ([0.0] if method.season_days else usual)
    }
    return {method.season_days: auto} | others if others else {}


def season_results(
    by_domain: Mapping[DomainHistory, Mapping[float, MethodRun]],
    scales: Mapping[DomainHistory, LossScale],
    seed: int,
) -> list[SeasonResult]:
    """Compare each length of season with none, over the domains in which it was tried."""
    results = []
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
            results.append(SeasonResult(days, ratio, domains))
    return results

"""Making score and metrics events from a domain's track records and models."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import isfinite
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from stream_agg.engine.domain import DomainSummary
from stream_agg.engine.leaderboard import Leaderboard
from stream_agg.engine.log import FittedModel, digests_in
from stream_agg.engine.ratios import Columns, parse_row, ratio, sound
from stream_agg.engine.recent import Result, recent
from stream_agg.engine.refits import EvidenceSource, aggregator_of
from stream_agg.engine.sample import Sample, training_panel
from stream_agg.engine.scores import Prior, Sums, means, standing
from stream_agg.engine.sums import ExactSums
from stream_agg.engine.track_records import BY_FORECASTER, Table, as_pools
from stream_agg.events.kinds import KINDS, Kind
from stream_agg.events.output import (
    CalibrationBin,
    KindMetrics,
    MethodScores,
    MetricsEvent,
    Refit,
    ScoreEvent,
    ViewMetrics,
)
from stream_agg.events.times import format_time
from stream_agg.methods.auto import Auto
from stream_agg.methods.base import Method, Model
from stream_agg.methods.evidence import Evidence
from stream_agg.methods.peer_assessment import PeerSsr
from stream_agg.methods.pools import Mean
from stream_agg.settings import MAX_SHARDS
from stream_agg.views import MAIN, Recipe

_DESCRIBED = ("weight", "group", "information", "peer_score")
"""The fields of a score event that come from a model, and not from the track record."""


@dataclass(frozen=True)
class DomainReport:
    """A domain's track records and newest models, and the events that publish them.

    `summaries` has one entry for each shard that knows the domain. The tables are already summed
    over those shards.
    """

    domain: str
    recipes: Mapping[str, Recipe]
    """By view."""
    summaries: Sequence[DomainSummary]
    track_record_tables: Mapping[tuple[Kind, Table], ExactSums]
    fits: Mapping[Kind, FittedModel]
    excluded: Collection[str] = ()
    model_versions: Sequence[int] | None = None
    """The highest version used for each kind, which is that of its fit unless that was dropped."""
    erased: Collection[str] = ()
    """The digests of erased ids that the fits may still describe, as after an older backup."""
    unscored: Sequence[Sequence[Sample]] = ()
    """From `unscored_samples`."""

    @property
    def method(self) -> Method:
        return self.recipes[MAIN].method

    @property
    def version(self) -> int:
        versions = self.model_versions or [fit.version for fit in self.fits.values()]
        return report_version(self.summaries, versions)

    @property
    def time(self) -> str:
        watermark = max(summary.watermark for summary in self.summaries)
        # A domain that has had only forecaster events has no watermark.
        return format_time(watermark if isfinite(watermark) else 0)

    def score_events(self) -> list[ScoreEvent]:
        """An event for each forecaster who is scored, described by a model or excluded, by name.

        Where the models of several kinds give the same field, the one fitted on most questions
        wins.
        """
        described: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        for samples in self.unscored:
            model = PeerSsr().fit(Evidence(training_panel(samples)), None) if samples else None
            for name, fields in model.describe_forecasters().items() if model else ():
                described[name] |= fields
        for kind in sorted(self.fits, key=lambda kind: (self.fits[kind].questions, kind)):
            for name, fields in self._model(kind).describe_forecasters().items():
                if self.erased and any(d in self.erased for d in digests_in(self.domain, name)):
                    continue
                usable = (field for field in _DESCRIBED if _is_number(fields.get(field)))
                described[name] |= {field: _plain(fields[field]) for field in usable}
        for name in self.excluded:
            described[name] = {"excluded": True}
        sums: defaultdict[str, dict[Kind, Sums]] = defaultdict(dict)
        for kind, table in product(KINDS, BY_FORECASTER):
            for name, row in self._rows(kind, table):
                sums[name].setdefault(kind, {}).update(row)
        prior = Prior.of(sums[name] for name in sorted(sums) if name not in self.excluded)
        common: dict[str, Any] = {"domain": self.domain, "time": self.time, "version": self.version}
        return [
            ScoreEvent(
                forecaster=name,
                **common | means(sums[name]) | standing(sums[name], prior) | described[name],
            )
            for name in sorted({*sums, *described})
        ]

    def blank_score(self) -> ScoreEvent:
        return ScoreEvent(
            domain=self.domain, forecaster="", time=self.time, version=self.version, resolved=0
        )

    def leaderboard(self, sort: str) -> Leaderboard:
        """Over all time."""
        return Leaderboard.of(self.score_events(), sort, self._resolved(), None)

    def metrics_event(
        self, newest: Callable[[str, Kind], Iterable[Result | None]], window: int
    ) -> MetricsEvent:
        """How the consensus has scored, for each kind of question that has had a forecast.

        `newest` gives the results of a domain's `RECENT_QUESTIONS`. `window` is its setting
        `training_window`.
        """
        seen = {kind for summary in self.summaries for kind in summary.forecasts}
        return MetricsEvent(
            domain=self.domain,
            time=self.time,
            version=self.version,
            method=self.method.name,
            resolved=self._resolved(),
            late_forecasts=sum(summary.late for summary in self.summaries),
            kinds={
                kind: self._kind_metrics(
                    kind, list(filter(None, newest(self.domain, kind))), window
                )
                for kind in KINDS
                if kind in seen
            },
            views={view: self._view_metrics(view) for view in self.recipes if view}
            or msgspec.UNSET,
        )

    def _resolved(self) -> int:
        pools = (self._graded_rows(kind, "methods").get(Mean.name) for kind in KINDS)
        return int(sum(rows["count"].sum() for rows in pools if rows))

    def _view_metrics(self, view: str) -> dict[Kind, ViewMetrics]:
        found = {
            kind: self._graded_rows(kind, "views").get(self.recipes[view].id) for kind in KINDS
        }
        return {kind: _view_metrics(rows) for kind, rows in found.items() if rows}

    def _kind_metrics(self, kind: Kind, newest: Sequence[Result], window: int) -> KindMetrics:
        by_method = self._graded_rows(kind, "methods")
        methods = {name: _method_scores(kind, rows) for name, rows in by_method.items()}
        calibration = [
            CalibrationBin(int(count), row["probability"] / count, row["happened"] / count)
            for _, row in sorted(self._rows(kind, "calibration"))
            if (count := row["count"])
        ]
        refit = None
        if fit := self.fits.get(kind):
            explanation = msgspec.to_builtins(self._model(kind).explain(), enc_hook=_plain)
            refit = Refit(
                fit.method, fit.version, format_time(fit.time), fit.questions, explanation
            )
        lately = recent(newest, self.method, kind, window)
        return KindMetrics(
            methods=methods, calibration=calibration, last_refit=refit, recent=lately
        )

    def _model(self, kind: Kind) -> Model:
        return aggregator_of(self.method, self.fits[kind]).model or Model()

    def _rows(self, kind: Kind, table: Table) -> Iterator[tuple[str, Sums]]:
        """Each name in a table with its sums, leaving out the moments, which only refits use."""
        if records := self.track_record_tables.get((kind, table)):
            columns = {
                name: x.tolist() for name, x in records.sums().items() if "moment" not in name
            }
            for name, *row in zip(records.names, *columns.values(), strict=True):
                yield name, dict(zip(columns, row, strict=True))

    def _graded_rows(self, kind: Kind, table: Table) -> dict[str, Columns]:
        """The rows of each method or view, in an order that does not depend on the shards."""
        by_owner: defaultdict[str, list[Sums]] = defaultdict(list)
        for name, row in sorted(self._rows(kind, table)):
            if row["count"]:
                owner, tags = parse_row(name)
                by_owner[owner].append(row | tags)
        return {
            owner: {column: np.array([row[column] for row in rows]) for column in rows[0]}
            for owner, rows in by_owner.items()
        }


def _method_scores(kind: Kind, rows: Columns) -> MethodScores:
    kept, absurd = sound(rows)
    loss, mean, median = (float(kept[name].sum()) for name in ("loss", "mean_loss", "median_loss"))
    return MethodScores(
        **means({kind: {name: float(column.sum()) for name, column in rows.items()}}),
        loss_vs_mean=loss / mean if mean else None,
        loss_vs_median=loss / median if median else None,
        absurd=absurd,
    )


def _view_metrics(rows: Columns) -> ViewMetrics:
    kept, absurd = sound({**rows, **as_pools(rows["loss"], rows["main_loss"])})
    return ViewMetrics(int(rows["count"].sum()), ratio(kept, "main_loss"), absurd)


def wants_peer_scores(method: Method, kind: Kind, summaries: Iterable[DomainSummary]) -> bool:
    """`auto` learns from outcomes. Until there is one, forecasters are judged by each other."""
    is_served = method.name == Auto.name and kind in PeerSsr.kinds
    return is_served and not any(summary.outcomes.get(kind) for summary in summaries)


def unscored_samples(source: EvidenceSource, domain: str) -> list[list[Sample]]:
    """For each kind that `wants_peer_scores`, the forecasts that stand, but for the excluded."""
    method, summaries = source.settings.method_for(domain), source.summaries_of(domain)
    seen = {kind for summary in summaries for kind in summary.forecasts}
    kinds = [kind for kind in sorted(seen) if wants_peer_scores(method, kind, summaries)]
    excluded = source.profiles(domain).excluded if kinds else ()
    found = (
        sorted(source.unresolved_samples(domain, x), key=attrgetter("question")) for x in kinds
    )
    return [[rest for each in samples if (rest := each.without(excluded))] for samples in found]


def report_version(summaries: Sequence[DomainSummary], model_versions: Sequence[int]) -> int:
    """A number that grows whenever a domain's scores or models change.

    It adds up the shards' revisions. Their floor counts as if there were `MAX_SHARDS` shards, so
    the number also grows from one log to the next, however many shards each has.
    """
    above_floor = sum(summary.revision - summary.floor for summary in summaries)
    floor = max((summary.floor for summary in summaries), default=0)
    return MAX_SHARDS * floor + above_floor + sum(model_versions)


def _is_number(value: Any) -> bool:
    return value is not None and isfinite(value)


def _plain(value: Any) -> Any:
    """A numpy number or array as plain Python, which can be encoded as JSON."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value

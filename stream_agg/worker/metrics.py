"""Every Prometheus metric. No label holds a question or a forecaster."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from msgspec.structs import asdict
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from stream_agg.engine.domain import DomainSummary
from stream_agg.engine.log import Packet
from stream_agg.engine.shard import Changes
from stream_agg.events.output import MetricsEvent, Ratio
from stream_agg.events.rejection import REASONS, Rejection
from stream_agg.kafka.partitions import Partition
from stream_agg.views import split_scope

M = TypeVar("M", Counter, Gauge, Histogram)

REFIT_RESULTS = ("fitted", "too_little_evidence", "failed", "timed_out")

_LATENCY_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600)
_REFIT_BUCKETS = (0.01, 0.05, 0.25, 1, 5, 30, 120)
_ACCURACY = ["domain", "kind", "method"]
_VIEW = ["domain", "kind", "view"]

_Series = tuple[Gauge, tuple[str, ...]]
_Reading = tuple[Gauge, tuple[str, ...], float | None]


class _Lag(Collector):
    """Reads the lag at each scrape, so the series follow the worker's partitions."""

    def __init__(self, lag: Callable[[], Mapping[Partition, int]]) -> None:
        self._lag = lag

    def collect(self) -> Iterator[GaugeMetricFamily]:
        family = GaugeMetricFamily(
            "stream_agg_lag_records", "Records not yet processed.", labels=["topic", "partition"]
        )
        for (topic, number), lag in self._lag().items():
            family.add_metric([topic, str(number)], lag)
        yield family


class Metrics:
    def __init__(self, lag: Callable[[], Mapping[Partition, int]] = dict) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.registry.register(_Lag(lag))

        def make(kind: type[M], name: str, text: str, *labels: str, **options: Any) -> M:
            return kind(f"stream_agg_{name}", text, labels, registry=self.registry, **options)

        self.records = make(Counter, "records_total", "Input records read.")
        self.input_lost = make(
            Counter, "input_lost_total", "Input records that retention removed unread."
        )
        self.events = make(Counter, "events_total", "Events that reached their question.")
        self.rejected = make(Counter, "rejected_total", "Events dead-lettered.", "reason")
        self.late = make(
            Counter, "late_forecasts_total", "Forecasts dated after the close or the resolution."
        )
        self.ahead = make(
            Counter, "events_ahead_total", "Accepted events dated over a minute ahead of the clock."
        )
        self.published = make(Counter, "consensus_published_total", "Consensus events delivered.")
        self.latency = make(
            Histogram,
            "latency_seconds",
            "From intake reading a batch to the delivery of its consensus events.",
            buckets=_LATENCY_BUCKETS,
        )
        self.shards = make(Gauge, "shards_owned", "Shards that this worker holds.")
        self.fenced = make(Counter, "fenced_total", "Times that a shard was lost and reloaded.")
        self.checkpoints = make(
            Counter, "checkpoints_total", "Checkpoints of shards and models tried.", "result"
        )
        self.ready = make(Gauge, "ready", "1 while /readyz answers 200.")
        self.settings_differ = make(
            Gauge, "settings_differ", "1 while another worker has other settings than this one."
        )
        self.refits = make(Counter, "refits_total", "Refits tried.", "result")
        self.refit_duration = make(
            Histogram, "refit_duration_seconds", "Time that refits took.", buckets=_REFIT_BUCKETS
        )
        self.refit_success = make(
            Gauge,
            "refit_last_success_timestamp_seconds",
            "When a model was last fitted, by any worker.",
            "domain",
            "kind",
        )
        self.model_version = make(
            Gauge, "model_version", "The newest model in use, or 0 for none.", "domain", "kind"
        )
        self.resolved = make(Gauge, "resolved_questions", "Questions scored.", *_ACCURACY)
        self.loss = make(
            Gauge, "loss", "Mean Brier score, absolute error or WIS, out of sample.", *_ACCURACY
        )
        self.loss_ratio = make(
            Gauge, "loss_ratio", "Loss over a pool's on the same questions.", *_ACCURACY, "pool"
        )
        self.coverage = make(
            Gauge, "coverage_90_ratio", "Share of outcomes in the 90% interval.", *_ACCURACY
        )
        self.recent_questions = make(
            Gauge, "recent_questions", "Those of the newest 500 questions that count.", *_ACCURACY
        )
        self.recent_without_model = make(
            Gauge, "recent_questions_without_model", "Those left out for want of one.", *_ACCURACY
        )
        self.recent_absurd = make(
            Gauge, "recent_questions_absurd", "Those whose absurd loss was left out.", *_ACCURACY
        )
        self.recent_loss_ratio = make(
            Gauge,
            "recent_loss_ratio",
            "Loss over a pool's on the recent questions, with a 95% interval.",
            *(*_ACCURACY, "pool", "estimate"),
        )
        self.recent_coverage = make(
            Gauge, "recent_coverage_90_ratio", "Recent outcomes in the 90% interval.", *_ACCURACY
        )
        self.forecasts = make(Gauge, "domain_forecasts", "Forecasts ever taken in.", "domain")
        self.domain_late = make(
            Gauge, "domain_late_forecasts", "Those of them that are dated too late.", "domain"
        )
        self._domains: set[str] = set()
        self.view_questions = make(
            Gauge, "view_questions", "Questions that a view was compared on.", *_VIEW
        )
        self.view_loss_ratio = make(
            Gauge, "view_loss_ratio", "A view's loss over the consensus's.", *_VIEW, "estimate"
        )
        self._accuracy: dict[str, set[_Series]] = {}
        """For each domain, the series that show its last metrics event."""
        for reason in REASONS:
            self.rejected.labels(reason)
        for result in REFIT_RESULTS:
            self.refits.labels(result)
        for result in ("written", "failed"):
            self.checkpoints.labels(result)

    def count_rejections(self, rejections: Iterable[Rejection]) -> None:
        for rejection in rejections:
            self.rejected.labels(rejection.reason).inc()

    def count_batch(self, stored: Sequence[Changes], packets: Sequence[Packet]) -> None:
        for changes in stored:
            self.events.inc(changes.events)
            self.late.inc(changes.late)
            self.count_rejections(changes.rejections)
        now = time.time()
        for received in {packet.received for packet in packets if packet.events}:
            self.latency.observe(max(now - received, 0))

    def show_domains(self, by_scope: Mapping[str, Sequence[DomainSummary]]) -> None:
        """Show the counts of all domains, and remove every series of one that was dropped."""
        domains = {scope for scope in by_scope if not split_scope(scope)[1]}
        for domain in domains:
            summaries = by_scope[domain]
            self.forecasts.labels(domain).set(sum(sum(s.forecasts.values()) for s in summaries))
            self.domain_late.labels(domain).set(sum(each.late for each in summaries))
            for kind in {kind for summary in summaries for kind in summary.forecasts}:
                self.model_version.labels(domain, kind)
        for domain in self._domains - domains:
            for gauge in (self.forecasts, self.domain_late, self.refit_success, self.model_version):
                gauge.remove_by_labels({"domain": domain})
            for gauge, labels in self._accuracy.pop(domain, ()):
                gauge.remove(*labels)
        self._domains = domains

    def show_accuracy(self, event: MetricsEvent) -> None:
        """A figure that the event no longer has goes, so that no alert rests on an old one."""
        shown = set()
        for gauge, labels, value in self._readings(event):
            if value is not None:
                gauge.labels(*labels).set(value)
                shown.add((gauge, labels))
        for gauge, labels in self._accuracy.get(event.domain, set()) - shown:
            gauge.remove(*labels)
        self._accuracy[event.domain] = shown

    def _readings(self, event: MetricsEvent) -> Iterator[_Reading]:
        for kind, metrics in event.kinds.items():
            for method, scores in metrics.methods.items():
                labels = (event.domain, kind, method)
                losses = (scores.brier, scores.mae, scores.wis)
                yield self.resolved, labels, scores.resolved
                yield self.loss, labels, next(loss for loss in losses if loss is not None)
                yield self.loss_ratio, (*labels, "mean"), scores.loss_vs_mean
                yield self.loss_ratio, (*labels, "median"), scores.loss_vs_median
                yield self.coverage, labels, scores.coverage_90
            if recent := metrics.recent:
                labels = (event.domain, kind, event.method)
                yield self.recent_questions, labels, recent.questions
                yield self.recent_without_model, labels, recent.without_model
                yield self.recent_absurd, labels, recent.absurd
                yield from _ends(self.recent_loss_ratio, (*labels, "mean"), recent.loss_vs_mean)
                yield from _ends(self.recent_loss_ratio, (*labels, "median"), recent.loss_vs_median)
                yield self.recent_coverage, labels, recent.coverage_90
        for view, kinds in (event.views or {}).items():
            for kind, each in kinds.items():
                labels = (event.domain, kind, view)
                yield self.view_questions, labels, each.questions
                yield from _ends(self.view_loss_ratio, labels, each.loss_vs_consensus)


def _ends(gauge: Gauge, labels: tuple[str, ...], ratio: Ratio | None) -> Iterator[_Reading]:
    for estimate, value in asdict(ratio).items() if ratio else ():
        yield gauge, (*labels, estimate), value

"""Deciding when to refit and to report. Every worker looks; a lease picks the one that acts."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import msgspec

from stream_agg.engine.log import FittedModel
from stream_agg.engine.refitting import RefitStatus, is_refit_due
from stream_agg.engine.reporting import report_version
from stream_agg.events.kinds import KINDS, Kind
from stream_agg.events.output import MetricsEvent
from stream_agg.kafka.publisher import AbandonedError, Publisher, RefusedByKafkaError
from stream_agg.kafka.shard_writer import ShardWriter
from stream_agg.settings import Settings
from stream_agg.store.connection import UNAVAILABLE
from stream_agg.store.models import Lease
from stream_agg.store.view import View
from stream_agg.worker.background import Background, JobFailedError, JobTimedOutError
from stream_agg.worker.jobs import Jobs
from stream_agg.worker.metrics import Metrics

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_REST_FACTOR = 4
"""A job rests this many times its processor time, so one busy domain takes a fifth of a core."""
_REPORT_REST_SECONDS = 1.0
_REST_PER_QUESTION = 0.003
"""A new model republishes every open question. This keeps that to a few percent of a worker."""
_LONGEST_REST = 60
_PAUSE_PER_QUESTION = 0.004
_LONGEST_PAUSE = 0.5

Job = tuple[str, Kind | None]
"""A domain, and the kind to refit or None to report."""


class Scheduler:
    def __init__(self, settings: Settings, view: View, metrics: Metrics) -> None:
        self._settings, self._view, self._metrics = settings, view, metrics
        self._models = view.models
        self.publisher = Publisher(settings)
        self._writer = ShardWriter(self.publisher, settings.topic("shards"))
        self._stopping = threading.Event()
        self._rest_until: dict[Job, float] = {}
        self._failures: dict[Job, int] = {}
        self._shown: dict[str, int] = {}

    def run(self) -> None:
        """Work until `stop`."""
        self._background = Background(self._settings, len(self._view.keys))
        try:
            while not self._stopping.wait(_POLL_SECONDS):
                try:
                    for job, work in self._due():
                        if not self._stopping.is_set():
                            self._attempt(job, work)
                except UNAVAILABLE:
                    self._stopping.wait(1)  # The aggregate agent reports the outage.
        except AbandonedError:
            pass
        finally:
            self._background.close()

    def stop(self) -> None:
        self._stopping.set()
        self.publisher.abandon.set()

    def _due(self) -> Iterator[tuple[Job, Callable[[Lease], None]]]:
        """Each job that is due, with the function that does it under the domain's lease."""
        statuses, reported = self._models.refit_statuses(), self._models.reported()
        self._show(statuses, reported)
        for domain, summaries in self._view.summaries().items():
            by_kind = {kind: statuses.get((domain, kind), RefitStatus()) for kind in KINDS}
            for kind, status in by_kind.items():
                is_due = is_refit_due(self._settings, domain, kind, status, summaries, time.time())
                if is_due or not status.announced:
                    yield (domain, kind), partial(self._refit, kind)
            model_versions = [status.fitted for status in by_kind.values()]
            if reported.get(domain) != report_version(summaries, model_versions):
                yield (domain, None), self._report

    def _attempt(self, job: Job, work: Callable[[Lease], None]) -> None:
        is_resting = time.monotonic() < self._rest_until.get(job, 0)
        if is_resting or not (lease := self._models.acquire(job[0])):
            return
        spent = self._background.cpu_seconds
        try:
            work(lease)
            self._failures.pop(job, None)
            rest = 0.0 if job[1] else _REPORT_REST_SECONDS
        except (JobFailedError, RefusedByKafkaError) as error:
            if self._stopping.is_set():
                return
            failures = self._failures[job] = self._failures.get(job, 0) + 1
            rest = min(2.0 ** min(failures, 20), self._settings.refit_seconds)
            what = "a refit failed, and the last model stays" if job[1] else "a report failed"
            log.error("%s: %s", what, error, extra={"domain": job[0]})
            if job[1]:
                timed_out = isinstance(error, JobTimedOutError)
                self._metrics.refits.labels("timed_out" if timed_out else "failed").inc()
        finally:
            self._models.release(lease)
        cost = self._background.cpu_seconds - spent
        self._rest(job, max(rest, min(_REST_FACTOR * cost, _LONGEST_REST)))

    def _refit(self, kind: Kind, lease: Lease) -> None:
        """Refit if that is still due, then announce the stored model if nobody has yet."""
        domain = lease.domain
        # Another worker may have refitted between `_due` and the taking of the lease.
        status, summaries = self._models.refit_status(domain, kind), self._view.summaries_of(domain)
        if is_refit_due(self._settings, domain, kind, status, summaries, time.time()):
            with self._metrics.refit_duration.time():
                fitted = self._background.run(partial(self._hold, lease), Jobs.refit, lease, kind)
            self._metrics.refits.labels("fitted" if fitted else "too_little_evidence").inc()
            status = self._models.refit_status(domain, kind)
        if not status.announced and (fit := self._models.fit(domain, kind)):
            self._announce(fit, lease)
            self._models.save(lease, kind, msgspec.structs.replace(status, announced=True))
            log.debug("announced a model", extra={"domain": domain, "version": fit.version})

    def _announce(self, fit: FittedModel, lease: Lease) -> None:
        """One shard at a time: each recomputes its open questions, and events wait meanwhile."""
        sizes = self._view.each_shard(lambda redis, keys: redis.zcard(keys.unresolved(fit.domain)))
        for shard, size in enumerate(sizes):
            self._writer.write_model(fit, shard)
            self._stopping.wait(min(size * _PAUSE_PER_QUESTION, _LONGEST_PAUSE))
            self._models.renew(lease)
        self._rest((fit.domain, fit.kind), min(sum(sizes) * _REST_PER_QUESTION, _LONGEST_REST))

    def _rest(self, job: Job, seconds: float) -> None:
        self._rest_until[job] = max(self._rest_until.get(job, 0), time.monotonic() + seconds)

    def _report(self, lease: Lease) -> None:
        delivered = self._models.reported().get(lease.domain)
        hold = partial(self._hold, lease)
        report = self._background.run(hold, Jobs.report, lease.domain, delivered)
        for key, event in report.scores:
            self.publisher.send(self._settings.topic("scores"), key, event)
        self.publisher.send(self._settings.topic("metrics"), *report.metrics)
        self.publisher.flush()
        self._models.mark_reported(lease, report.version, report.metrics[1])

    def _hold(self, lease: Lease) -> bool:
        return not self._stopping.is_set() and self._models.renew(lease)

    def _show(
        self, statuses: Mapping[tuple[str, Kind], RefitStatus], reported: dict[str, int]
    ) -> None:
        """Mirror in Prometheus the models that every shard has, and what any worker reported."""
        for labels, status in statuses.items():
            if status.fitted and status.announced:
                self._metrics.refit_success.labels(*labels).set(status.succeeded_at)
                self._metrics.model_version.labels(*labels).set(status.fitted)
        for domain, version in reported.items():
            if self._shown.get(domain) != version and (event := self._models.metrics(domain)):
                self._metrics.show_accuracy(msgspec.json.decode(event, type=MetricsEvent))
        self._shown = reported

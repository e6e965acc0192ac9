"""Deciding when to refit and to report. Every worker looks; a lease picks the one that acts."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from math import inf

import msgspec
from msgspec.structs import replace

from stream_agg.engine.domain import DomainSummary, by_scope
from stream_agg.engine.log import FittedModel
from stream_agg.engine.refits import RefitStatus, is_refit_due, learns, newest_announced
from stream_agg.engine.reporting import report_version
from stream_agg.events.kinds import KINDS, Kind
from stream_agg.events.output import MetricsEvent
from stream_agg.kafka.publisher import Publisher, RefusedByKafkaError
from stream_agg.kafka.shard_writer import ShardWriter
from stream_agg.kafka.topics import Topic
from stream_agg.outputs.sinks.scores import ScoreSinks
from stream_agg.settings import Settings, pack_settings, with_settings_of
from stream_agg.store.connection import UNAVAILABLE
from stream_agg.store.keys import SharedKeys
from stream_agg.store.models import Lease
from stream_agg.store.overview import Overview
from stream_agg.views import split_scope
from stream_agg.waiting import Wait
from stream_agg.worker.catch_up import CatchUp
from stream_agg.worker.checkpoints import FAILURES, ModelCheckpointer
from stream_agg.worker.jobs import Background, JobFailedError, Jobs, JobTimedOutError
from stream_agg.worker.metrics import Metrics

log = logging.getLogger(__name__)

_POLL_SECONDS, _LONGEST_POLL = 0.25, 2.0
_POLL_FACTOR = 400
"""With many shards or domains, polls are spaced by this many times their processor time."""
_BACKOFF_FACTOR = 4
"""A job backs off for so many times its processor time, so a domain takes a fifth of a core."""
_REPORT_BACKOFF_SECONDS = 1.0
_HURRIED_FAILURES = 3
_PACED_REPORT_SECONDS = 4.0
"""Is added to the backoff of a report while a sender keeps pace, since refits wait behind it."""
_BACKOFF_PER_QUESTION = 0.003
"""A new model republishes every open question. This keeps that to a few percent of a worker."""
_LONGEST_BACKOFF = 60
_CHECKPOINT_LEASE_SECONDS = 20
_ANNOUNCED_AT_ONCE = 4 * 2**20
"""The lease is renewed after about this many bytes of a model's copies."""

Job = tuple[str, Kind | None]
"""A scope and the kind to refit, or a domain and None to report."""
Summaries = Mapping[str, list[DomainSummary]]
Statuses = Mapping[tuple[str, Kind], RefitStatus]


def _naming(scope: str) -> dict[str, object]:
    """The fields of a log line."""
    domain, view = split_scope(scope)
    return {"domain": domain, "view": view} if view else {"domain": domain}


class Scheduler:
    """`outputs` has the `identities` of the topics that it writes to."""

    def __init__(
        self,
        settings: Settings,
        overview: Overview,
        metrics: Metrics,
        checkpoints: Topic | None,
        outputs: Mapping[str, str],
        stopping: threading.Event,
    ) -> None:
        self._settings, self._overview, self._metrics = settings, overview, metrics
        self._models, self._stopping = overview.models, stopping
        self.publisher = Publisher(settings, stopping)
        self._writer = ShardWriter(self.publisher, settings.topic("shards"))
        self._sinks = ScoreSinks(settings, overview.client, self.publisher)
        self._catch_up = CatchUp(settings, overview)
        self._checkpointer = checkpoints and ModelCheckpointer(
            settings, checkpoints, overview.models, self.publisher
        )
        self._checkpoint_at = self._poll_at = 0.0
        self._backoff_until: dict[Job, float] = {}
        self._failures: dict[Job, int] = {}
        self._failed_at: dict[Job, float] = {}
        self._hurried: dict[tuple[str, Kind], None] = {}
        self.wakeup = threading.Event()
        self.paced_until: dict[str, float] = {}
        """Until then a domain is refitted only by `hurry`, and so never on half of a step."""
        self._shown: dict[str, int] = {}
        self._seen: object = None
        self._own_settings, self._unchecked = settings, dict(outputs)
        self._in_force = pack_settings(settings)
        self.working = Wait()
        """Runs from the last sign of life."""
        self.reporting = Wait()
        """Runs while scores and metrics are due and cannot be delivered."""

    def run(self) -> None:
        self._background = Background(self._settings, len(self._overview.keys))
        try:
            poll_at = time.monotonic() + _POLL_SECONDS
            while not self._stopping.is_set():
                self.wakeup.wait(poll_at - time.monotonic())
                self.wakeup.clear()
                try:
                    self._show_life()
                    self._refit_hurried()
                    if time.monotonic() >= poll_at:
                        pause = min(max(self._do_due_jobs(), _POLL_SECONDS), _LONGEST_POLL)
                        poll_at = time.monotonic() + pause
                except UNAVAILABLE:
                    poll_at = time.monotonic() + 1  # The aggregate agent reports the outage.
        finally:
            self._background.close()

    def hurry(self, refits: Iterable[tuple[str, Kind]], since: float) -> int:
        """From another thread: have these refits made with no backoff. Return how many will be.

        Nobody is to wait for one that has failed here since that time, or that keeps failing.
        """
        wanted = [
            job
            for job in refits
            if self._failed_at.get(job, -inf) < since
            and self._failures.get(job, 0) < _HURRIED_FAILURES
        ]
        if wanted:
            self._hurried.update(dict.fromkeys(wanted))
            self.wakeup.set()
        return len(wanted)

    def _refit_hurried(self) -> None:
        """The models are checkpointed later, since most are replaced in a moment."""
        for job in list(self._hurried) if self._hurried and self._is_caught_up() else ():
            self._attempt(job, partial(self._refit, job[1], may_save=False))
            del self._hurried[job]

    def _do_due_jobs(self) -> float:
        """Return the seconds to leave before the next poll."""
        self._refill_new_topics()
        began = time.thread_time()
        due = self._poll()
        pause = _POLL_FACTOR * (time.thread_time() - began)
        for job, work in due:
            if not self._is_too_soon(job):
                self._attempt(job, work)
                self._refit_hurried()
        return pause

    def _is_too_soon(self, job: Job) -> bool:
        (scope, kind), now = job, time.monotonic()
        until = self._backoff_until.get(job, 0)
        if now < self.paced_until.get(split_scope(scope)[0], 0) and job not in self._failures:
            return bool(kind) or now < until + _PACED_REPORT_SECONDS
        return now < until

    def _poll(self) -> list[tuple[Job, Callable[[Lease], None]]]:
        """Bring the metrics up to date, and return the jobs that are due."""
        is_caught_up, can_report = self._is_caught_up(), self._sinks.is_ready()
        if not can_report:
            self.reporting.begin()
        statuses, reported = self._models.refit_statuses(), self._models.reported()
        positions = self._catch_up.positions
        seen = (is_caught_up, can_report, self._can_save(), positions, statuses, reported)
        if seen == self._seen and time.time() < self._poll_at:
            return []
        self._show(statuses, reported)
        summaries = by_scope(self._overview.summaries()) if is_caught_up else {}
        if is_caught_up:
            self._metrics.show_domains(summaries)
        jobs = self._due(summaries, statuses, reported)
        due = [(job, work) for job, work in jobs if job[1] or can_report]
        if can_report and all(kind for (_, kind), _ in due):
            self.reporting.end()
        self._seen, self._poll_at = seen, 0 if due else self._next_refit_at(summaries, statuses)
        return due

    def _is_caught_up(self) -> bool:
        """Whether all shards have, on the same settings. Jobs and the API then take on those."""
        if not self._catch_up.is_caught_up():
            return False
        packed, *others = {position.settings for position in self._catch_up.positions}
        if others or not packed:
            return False
        if packed != self._in_force:
            if not (settings := with_settings_of(self._own_settings, packed)):
                return False
            self._in_force, self._settings, self._overview.settings = packed, settings, settings
            self._background.close()
            self._background = Background(settings, len(self._overview.keys))
        return True

    def _refill_new_topics(self) -> None:
        """Have everything sent again to each topic that is not the one it was last sent to."""
        client, key = self._overview.client, SharedKeys(self._settings.prefix).filled
        for role, identity in list(self._unchecked.items()):
            if (before := client.hget(key, role)) != identity.encode():
                if role in ("scores", "metrics"):
                    self._models.forget_reports()
                if role == "checkpoints" and not self._forget_checkpoints():
                    continue
                if before:
                    topic = self._settings.topic(role)
                    log.warning("filling a topic that is new or changed", extra={"topic": topic})
                client.hset(key, role, identity)
            del self._unchecked[role]

    def _forget_checkpoints(self) -> bool:
        """Have every model saved again. Return False to be called once more."""
        for domain, kind in self._models.refit_statuses():
            with self._models.leased(domain) as lease:
                status = replace(self._models.refit_status(domain, kind), checkpointed=False)
                if not (lease and self._models.save(lease, kind, status)):
                    return False
        return True

    def _next_refit_at(self, by_domain: Summaries, statuses: Statuses) -> float:
        """When time alone will make a refit due. Until then, only a change calls for a poll."""
        waiting_since = (
            status.attempted_at
            for (domain, kind), status in statuses.items()
            if domain in by_domain
            and is_refit_due(self._settings, domain, kind, status, by_domain[domain], now=inf)
        )
        return min(waiting_since, default=inf) + self._settings.refit_seconds

    def _due(
        self, by_domain: Summaries, statuses: Statuses, reported: Mapping[str, int]
    ) -> Iterator[tuple[Job, Callable[[Lease], None]]]:
        """Each job that is due, with the function that does it under the domain's lease."""
        now, blank = time.time(), RefitStatus()
        for domain, summaries in by_domain.items():
            by_kind = {kind: statuses.get((domain, kind), blank) for kind in KINDS}
            lost = [k for k in KINDS if newest_announced(k, summaries) > by_kind[k].version]
            for kind, status in by_kind.items():
                is_due = is_refit_due(self._settings, domain, kind, status, summaries, now)
                if is_due or kind in lost or not status.announced or self._is_unsaved(status):
                    yield (domain, kind), partial(self._refit, kind)
            version = report_version(summaries, [status.version for status in by_kind.values()])
            if reported.get(domain) != version and not (lost or split_scope(domain)[1]):
                yield (domain, None), self._report

    def _attempt(self, job: Job, work: Callable[[Lease], None]) -> None:
        if self._stopping.is_set() or not (lease := self._models.acquire(job[0])):
            return
        self._show_life()
        spent = self._background.cpu_seconds
        try:
            work(lease)
            self._failures.pop(job, None)
            backoff = 0.0 if job[1] else _REPORT_BACKOFF_SECONDS
        except (JobFailedError, RefusedByKafkaError) as error:
            if self._stopping.is_set():
                return
            failures = self._failures[job] = self._failures.get(job, 0) + 1
            self._failed_at[job] = time.monotonic()
            backoff = min(2.0 ** min(failures, 20), self._settings.refit_seconds)
            what = "a refit failed, and the last model stays" if job[1] else "a report failed"
            log.error("%s: %s", what, error, extra=_naming(job[0]))
            if job[1]:
                timed_out = isinstance(error, JobTimedOutError)
                self._metrics.refits.labels("timed_out" if timed_out else "failed").inc()
            else:
                self.reporting.begin(certain=True)
        finally:
            self._models.release(lease)
        cost = self._background.cpu_seconds - spent
        self._back_off(job, max(backoff, min(_BACKOFF_FACTOR * cost, _LONGEST_BACKOFF)))

    def _refit(self, kind: Kind, lease: Lease, *, may_save: bool = True) -> None:
        """Refit if that is still due. Then checkpoint and announce the model, if nobody has yet."""
        domain, models = lease.domain, self._models
        # Another worker may have refitted between `_due` and the taking of the lease.
        summaries = self._overview.summaries_of(domain)
        announced = newest_announced(kind, summaries)
        if announced > models.refit_status(domain, kind).version:
            self._recover(lease, kind, announced)
        status = models.refit_status(domain, kind)
        if is_refit_due(self._settings, domain, kind, status, summaries, time.time()):
            with self._metrics.refit_duration.time():
                fitted = self._background.run(partial(self._hold, lease), Jobs.refit, lease, kind)
            self._metrics.refits.labels("fitted" if fitted else "too_little_evidence").inc()
        saver = self._checkpointer if self._is_unsaved(models.refit_status(domain, kind)) else None
        if saver and may_save and self._with_checkpoints(saver.save, lease, kind):
            self._metrics.checkpoints.labels("written").inc()
        status = models.refit_status(domain, kind)
        if not status.announced and (fit := models.fit(domain, kind)) and models.renew(lease):
            self._announce(fit, lease)
            models.save(lease, kind, replace(status, announced=True))
            log.debug("announced a model", extra=_naming(domain) | {"version": fit.version})

    def _recover(self, lease: Lease, kind: Kind, announced: int) -> None:
        """Redis has lost a model that the shards have. A method that learns can fit another."""
        if self._checkpointer:
            self._with_checkpoints(self._checkpointer.recover, lease, kind)
        status = self._models.refit_status(lease.domain, kind)
        if status.version < announced and not learns(self._settings.method_for(lease.domain), kind):
            self._models.save(lease, kind, RefitStatus(version=announced + 1))

    def _is_unsaved(self, status: RefitStatus) -> bool:
        return bool(status.version) and not status.checkpointed and self._can_save()

    def _can_save(self) -> bool:
        return bool(self._checkpointer) and time.monotonic() >= self._checkpoint_at

    def _with_checkpoints(
        self, act: Callable[[Lease, Kind], None], lease: Lease, kind: Kind
    ) -> bool:
        """Return whether it worked. Trouble with that topic must not keep a model from use."""
        try:
            if is_held := self._models.renew(lease, _CHECKPOINT_LEASE_SECONDS):
                act(lease, kind)
            return is_held
        except FAILURES as error:
            log.error("a model's checkpoint failed: %s", error, extra=_naming(lease.domain))
            self._metrics.checkpoints.labels("failed").inc()
            self._checkpoint_at = time.monotonic() + self._settings.checkpoint_seconds
            return False

    def _announce(self, fit: FittedModel, lease: Lease) -> None:
        domain, _ = split_scope(fit.domain)
        sizes = self._overview.each_shard(lambda redis, keys: redis.zcard(keys.unresolved(domain)))
        shards, step = range(len(sizes)), 1 + _ANNOUNCED_AT_ONCE // (len(fit.model) + 1)
        for first in shards[::step]:
            self._writer.write_model(fit, shards[first : first + step])
            self._models.renew(lease)
        self._back_off(
            (fit.domain, fit.kind), min(sum(sizes) * _BACKOFF_PER_QUESTION, _LONGEST_BACKOFF)
        )

    def _back_off(self, job: Job, seconds: float) -> None:
        self._backoff_until[job] = max(self._backoff_until.get(job, 0), time.monotonic() + seconds)

    def _report(self, lease: Lease) -> None:
        if not self._overview.summaries_of(lease.domain):  # It was dropped since the poll.
            return
        delivered = self._models.reported().get(lease.domain)
        hold = partial(self._hold, lease)
        report = self._background.run(hold, Jobs.report, lease.domain, delivered)
        if not self._catch_up.is_caught_up():
            return
        topic = self._settings.topic("scores")
        for key, event in report.scores:
            self.publisher.send(topic, key, event)
        self._sinks.publish(event for _, event in report.scores)
        self.publisher.send(self._settings.topic("metrics"), *report.metrics)
        self.publisher.flush()
        self._models.mark_reported(lease, report.version, report.metrics[1])
        self.reporting.end()

    def _hold(self, lease: Lease) -> bool:
        self._show_life()
        return not self._stopping.is_set() and self._models.renew(lease)

    def _show_life(self) -> None:
        self.working.end()
        self.working.begin()

    def _show(self, statuses: Statuses, reported: dict[str, int]) -> None:
        """Mirror in Prometheus the models that every shard has, and what any worker reported."""
        for labels, status in statuses.items():
            if status.announced and not split_scope(labels[0])[1]:
                self._metrics.model_version.labels(*labels).set(status.fitted)
                if status.fitted:
                    self._metrics.refit_success.labels(*labels).set(status.succeeded_at)
        for domain, version in reported.items():
            if self._shown.get(domain) != version and (event := self._models.metrics(domain)):
                self._metrics.show_accuracy(msgspec.json.decode(event, type=MetricsEvent))
        self._shown = reported

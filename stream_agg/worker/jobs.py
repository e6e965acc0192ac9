"""Refits and reports, and the second process in which they can crash or hang without harm.

It is one child on one pipe, and both are replaced after any fault. A process pool such as Pebble's
shares a pipe and its locks among successive children, so a child that is killed while it replies,
as when memory runs out, leaves the next job waiting for good.
"""

import logging
import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, Concatenate, ParamSpec, TypeVar

import msgspec
from msgspec.structs import replace

from stream_agg.engine.refits import refit
from stream_agg.errors import StreamAggError
from stream_agg.events.kinds import Kind
from stream_agg.events.output import encode
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.storage import dump_model, load_model
from stream_agg.settings import Settings
from stream_agg.store.connection import UNAVAILABLE, connect
from stream_agg.store.models import Lease
from stream_agg.store.overview import Overview
from stream_agg.store.recent import RecentResults
from stream_agg.worker.logs import configure_logging

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

_NICENESS = 15


@dataclass(frozen=True)
class Report:
    """One domain's score and metrics events, each as the key and value of a Kafka record."""

    version: int
    scores: list[tuple[bytes, bytes]]
    metrics: tuple[bytes, bytes]


class Jobs:
    """One instance lives as long as the background process, and runs one job at a time."""

    def __init__(self, overview: Overview) -> None:
        self._overview = overview
        self._recent = RecentResults(overview)
        self._last_reports: dict[str, tuple[int, set[int]]] = {}
        """For each domain, the version of the last report made here and a hash of each score."""

    def refit(self, lease: Lease, kind: Kind) -> bool:
        """Refit on what Redis holds now, and store the result if the lease still holds.

        Returns whether a new model was stored. An unsound model raises like any other fault of the
        method and stores nothing, so the refit stays due and is tried again.
        """
        models, domain = self._overview.models, lease.domain
        previous, status = self._previous(domain, kind), models.refit_status(domain, kind)
        result = refit(self._overview, domain, kind, previous, status, time.time)
        self._overview.require_keys(domain)
        if result.unsound:
            raise result.unsound
        if result.fit is None:
            models.save(lease, kind, result.status)
            return False
        assert result.aggregator.model
        whole_model = dump_model(result.aggregator.model)
        return models.save(lease, kind, result.status, (result.fit, whole_model))

    def report(self, domain: str, delivered: int | None) -> Report:
        """The domain's metrics, and those of its scores that need publishing.

        `delivered` is the version of the last report known to have reached Kafka. If this process
        made that report, the scores that have not changed since are left out.
        """
        report = self._overview.domain_report(domain)
        last_version, last_hashes = self._last_reports.get(domain, (None, set()))
        published = last_hashes if last_version == delivered else set()
        events = {
            hash(encode(replace(event, time="", version=0))): event
            for event in report.score_events()
        }
        self._last_reports[domain] = (report.version, set(events))
        changed = [event for digest, event in events.items() if digest not in published]
        window = self._overview.settings.window_for(report.domain)
        metrics = report.metrics_event(self._recent.newest_results, window)
        scores = [(event.key(), encode(event)) for event in changed]
        return Report(report.version, scores, (metrics.key(), encode(metrics)))

    def _previous(self, domain: str, kind: Kind) -> Aggregator:
        """The domain's method with its last whole model, if one is stored and still loads."""
        method, models = self._overview.settings.method_for(domain), self._overview.models
        fit, stored = models.fit(domain, kind), models.model(domain, kind)
        if fit and stored and fit.method == method.name:
            try:
                return Aggregator(method, load_model(stored, method.model_type))
            except (msgspec.DecodeError, ValueError, TypeError):
                log.warning("the stored %s model does not load; fitting afresh", method.name)
        return Aggregator(method)


class JobFailedError(Exception):
    """The job raised, or its process died. The last model or report stays in use."""


class JobTimedOutError(JobFailedError):
    """The job ran out of time or was called off, and its process was killed."""


class Background:
    """Runs methods of `Jobs` in a child process of low priority, one at a time.

    The child keeps one `Jobs`, with its Redis connection, from job to job. If the child dies or is
    killed, the next job starts a new one. The settings reach it through a pipe, so no secret shows
    on its command line.
    """

    def __init__(self, settings: Settings, shards: int) -> None:
        self._settings, self._shards = settings, shards
        self.cpu_seconds = 0.0
        """The processor time of all jobs that returned or raised."""
        self._start()

    def run(
        self,
        may_go_on: Callable[[], bool],
        job: Callable[Concatenate[Jobs, P], T],
        *arguments: P.args,
        **options: P.kwargs,
    ) -> T:
        """Run a job in the child and return its result.

        `may_go_on` is asked twice a second while the job runs. If it says no, or the job takes
        longer than `refit_timeout_seconds`, the child is killed and `JobTimedOutError` is raised.
        If the job raises or the child dies, `JobFailedError` carries the traceback or the exit
        code.
        """
        if not self._process.is_alive():
            self.close()
            self._start()
        limit = self._settings.refit_timeout_seconds
        try:
            self._pipe.send((job, arguments, options))
            deadline = float("inf")  # Starting the process does not count against the job.
            while True:
                if self._pipe.poll(0.5):
                    state, result, cost = self._pipe.recv()
                    self.cpu_seconds += cost
                    if state != "started":
                        break
                    deadline = time.monotonic() + limit
                elif time.monotonic() > deadline:
                    raise JobTimedOutError(f"it took over {limit:g} s (refit_timeout_seconds)")
                elif not may_go_on():
                    raise JobTimedOutError("it was called off")
        except (EOFError, OSError):
            self.close()
            raise JobFailedError(f"its process died (exit code {self._process.exitcode})") from None
        except BaseException:
            self.close()
            raise
        if state == "failed":
            raise JobFailedError(result)
        return result

    def close(self) -> None:
        """Kill the child at once, whatever it is doing."""
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, child_end = context.Pipe()
        arguments = (child_end, msgspec.msgpack.encode(self._settings), self._shards)
        self._process = context.Process(target=_serve, args=arguments, daemon=True)
        self._process.start()
        child_end.close()


def _serve(pipe: Connection, packed_settings: bytes, shards: int) -> None:
    """The child's main loop: run each job that comes down the pipe.

    A job gets two replies of (state, result, processor time): "started", then "done" or "failed".
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the worker, which then ends this.
    os.nice(_NICENESS)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    settings = msgspec.msgpack.decode(packed_settings, type=Settings)
    configure_logging(settings)
    jobs: Jobs | None = None
    while True:
        try:
            job, arguments, options = pipe.recv()
        except EOFError:
            return
        pipe.send(("started", None, 0.0))
        started = time.process_time()
        reply: tuple[str, Any]
        try:
            jobs = jobs or Jobs(Overview(connect(settings), settings, shards))
            reply = ("done", job(jobs, *arguments, **options))
        except UNAVAILABLE as error:  # An outage is no bug, so a traceback would only mislead.
            reply = ("failed", f"Redis is unavailable: {error}")
        except StreamAggError as error:
            reply = ("failed", str(error))
        except Exception:
            reply = ("failed", traceback.format_exc())
        pipe.send((*reply, time.process_time() - started))


def _exit_with_parent() -> None:
    """End the child when the worker is gone, even by SIGKILL and in the middle of a job."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)

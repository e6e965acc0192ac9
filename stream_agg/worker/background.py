"""A second process for slow work, which can crash or hang without harm to the worker.

It is one child on one pipe, and both are replaced after any fault. A process pool such as Pebble's
shares a pipe and its locks among successive children, so a child that is killed while it replies,
as when memory runs out, leaves the next job waiting for good.
"""

import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, Concatenate, ParamSpec, TypeVar

import msgspec

from stream_agg.errors import StreamAggError
from stream_agg.settings import Settings
from stream_agg.store.connection import UNAVAILABLE, connect
from stream_agg.store.view import View
from stream_agg.worker.jobs import Jobs
from stream_agg.worker.logs import configure_logging

P = ParamSpec("P")
T = TypeVar("T")

_NICENESS = 15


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
            jobs = jobs or Jobs(View(connect(settings), settings, shards))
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

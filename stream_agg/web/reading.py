"""Reading Redis for HTTP clients, off the event loop and without starving the stream."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from stream_agg.store.connection import UNAVAILABLE
from stream_agg.web.problems import RequestError

T = TypeVar("T")

MAX_WAITING = 64
TIMEOUT_SECONDS = 8
_BURST_SECONDS = 0.25
"""The CPU time that a rested reader may spend at full speed."""
_MAX_SLOWDOWN = 4
"""Waiting for Redis looks like a slow core too, and must not earn a long rest."""


class Reader:
    """One thread that rests enough to take only `share` of the CPU time that the worker can get.

    All threads of a worker take turns on one interpreter, so a thread alone would protect nothing.
    """

    def __init__(self, share: float) -> None:
        self._share = share
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="stream-agg-http")
        self._closed = threading.Event()
        self._waiting = 0
        self._rested_at = 0.0

    async def run(self, read: Callable[[], T]) -> T:
        if self._waiting >= MAX_WAITING:
            raise RequestError("busy", f"{MAX_WAITING} requests are waiting already; try again")
        self._waiting += 1
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                return await asyncio.wrap_future(self._thread.submit(self._paced, read))
        except TimeoutError:
            message = f"no answer in {TIMEOUT_SECONDS} s: Redis or the worker is slow; try again"
            raise RequestError("unavailable", message) from None
        except UNAVAILABLE:
            raise RequestError("unavailable", "Redis cannot be reached; try again") from None
        finally:
            self._waiting -= 1

    def close(self) -> None:
        self._closed.set()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _paced(self, read: Callable[[], T]) -> T:
        self._closed.wait(self._rested_at - _BURST_SECONDS / self._share - time.monotonic())
        started, own, whole = time.monotonic(), time.thread_time(), time.process_time()
        try:
            return read()
        finally:
            own, whole = time.thread_time() - own, time.process_time() - whole
            # CPU time costs more where the worker gets only part of a core, as under a quota.
            slowdown = (time.monotonic() - started) / whole if whole else 1
            cost = own * min(max(slowdown, 1), _MAX_SLOWDOWN)
            self._rested_at = max(self._rested_at, started) + cost / self._share

"""Which of the two agents gets the interpreter."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Priority:
    """Intake gives way while aggregate computes, and so fills its waits for Redis and Kafka.

    Left to take turns, the two would compute at the same time and then wait at the same time.
    """

    def __init__(self) -> None:
        self._is_free = threading.Event()
        self._is_free.set()
        self.computing_seconds = 0.0
        """How long aggregate last took to compute."""

    @contextmanager
    def taken(self) -> Iterator[None]:
        self._is_free.clear()
        began = time.monotonic()
        try:
            yield
        finally:
            self.computing_seconds = time.monotonic() - began
            self._is_free.set()

    def give_way(self) -> None:
        self._is_free.wait()

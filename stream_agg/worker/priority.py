"""Which of the two agents gets the interpreter."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Priority:
    """Intake gives way while aggregate computes, and so fills its waits for Redis and Kafka.

    Left to take turns, the two would compute at the same time and then wait at the same time.
    """

    def __init__(self) -> None:
        self._is_free = threading.Event()
        self._is_free.set()

    @contextmanager
    def taken(self) -> Iterator[None]:
        self._is_free.clear()
        try:
            yield
        finally:
            self._is_free.set()

    def give_way(self) -> None:
        self._is_free.wait()

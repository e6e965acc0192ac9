"""How the two agents of one worker take turns."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import inf

LONGEST_LEAD = 0.1
"""This many seconds after intake began a batch, it may begin another whatever aggregate does."""


class Turns:
    """Keeps intake and aggregate in step, so that each works while the other waits for a server.

    They share one interpreter. Left alone, they would compute at the same time and then wait at the
    same time, and events that just missed one of aggregate's batches would wait for all of it.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._is_computing = self._is_writing = False
        self._began_writing_at = -inf
        self._written: Mapping[int, int] = {}
        """For each shard, the offset after the last record that intake has written."""
        self._stored: Mapping[int, int] = {}
        """For each shard that aggregate holds, the offset that it has reached."""

    # Intake's side.

    def await_stored(self) -> None:
        """Wait until aggregate has stored the last batch, since it could not take another yet."""
        left = self._began_writing_at + LONGEST_LEAD - time.monotonic()
        with self._changed:
            self._changed.wait_for(self._is_all_stored, max(left, 0))

    def give_way(self) -> None:
        """Wait while aggregate computes."""
        with self._changed:
            self._changed.wait_for(lambda: not self._is_computing)

    def begin_writing(self) -> None:
        self._is_writing, self._began_writing_at = True, time.monotonic()

    def end_writing(self, ends: Mapping[int, int]) -> None:
        with self._changed:
            self._is_writing, self._written = False, dict(ends)
            self._changed.notify_all()

    # Aggregate's side.

    def await_written(self, seconds: float) -> Mapping[int, int]:
        """Wait for the batch that intake has in hand, if any. Return where its records end."""
        with self._changed:
            self._changed.wait_for(lambda: not self._is_writing, seconds)
            return self._written

    @contextmanager
    def computing(self) -> Iterator[None]:
        self._is_computing = True
        try:
            yield
        finally:
            with self._changed:
                self._is_computing = False
                self._changed.notify_all()

    def note_stored(self, offsets: Mapping[int, int]) -> None:
        with self._changed:
            self._stored = offsets
            self._changed.notify_all()

    def _is_all_stored(self) -> bool:
        return all(self._written.get(shard, 0) <= at for shard, at in self._stored.items())

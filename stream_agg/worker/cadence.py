"""How soon one batch of input may follow another."""

from math import inf

LONGEST_PAUSE = 0.07
_RECORDS_WORTH_A_BATCH = 14
_MEMORY = 0.75
"""The weight that earlier batches keep with each new one."""


class Cadence:
    """Weighs a batch's fixed cost against the time that its records wait.

    The pause is as long as a small batch takes to fill lately, up to `LONGEST_PAUSE`. So a trickle
    shares batches, and a stream that fills them anyway does not wait.
    """

    def __init__(self) -> None:
        self._last_batch_at = -inf
        self._records = self._seconds = 0.0
        """Weighted sums over the last batches. A silence counts as no more than one pause."""

    def note_batch(self, records: int, now: float) -> None:
        if records:
            self._records = _MEMORY * self._records + records
            self._seconds = _MEMORY * self._seconds + min(now - self._last_batch_at, LONGEST_PAUSE)
            self._last_batch_at = now

    def pause(self, now: float) -> float:
        """How long to wait before reading."""
        filling_seconds = _RECORDS_WORTH_A_BATCH * self._seconds / max(self._records, 1)
        return max(self._last_batch_at + min(filling_seconds, LONGEST_PAUSE) - now, 0)

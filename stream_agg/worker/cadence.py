"""How soon one batch of input may follow another."""

from math import exp

LONGEST_PAUSE = 0.05
_RECORDS_WORTH_A_BATCH = 50
_MEMORY_SECONDS = 0.5


class Cadence:
    """Weighs a batch's fixed cost against the time that its records wait.

    The pause is as long as some dozens of records take to come lately, up to `LONGEST_PAUSE`. So
    a trickle shares batches, and a stream that fills them anyway does not wait.
    """

    def __init__(self) -> None:
        self._last_batch_at = 0.0
        self._rate = 0.0
        """Records a second, as an exponentially weighted mean."""

    def note_batch(self, records: int, now: float) -> None:
        if not records:
            return
        kept = exp((self._last_batch_at - now) / _MEMORY_SECONDS)
        self._rate, self._last_batch_at = kept * self._rate + records / _MEMORY_SECONDS, now

    def pause(self, now: float, computing_seconds: float) -> float:
        """How long to wait before reading, given the time that aggregate last took to compute.

        Batches that came faster than that would not be applied any sooner.
        """
        filling_seconds = _RECORDS_WORTH_A_BATCH / self._rate if self._rate else 0
        gap = min(max(filling_seconds, computing_seconds), LONGEST_PAUSE)
        return max(self._last_batch_at + gap - now, 0)

"""Knowing whether what Redis holds is fit to refit and to report on."""

from stream_agg.engine.configuration import pack_settings
from stream_agg.kafka.reading import shard_bounds
from stream_agg.settings import Settings
from stream_agg.store.view import ShardPosition, View


class Currency:
    """Redis may have gone back to an earlier state whenever a shard has been claimed anew.

    A report made then would carry an older version than one already published. So after a claim,
    the state counts as current only once each shard has reached what was then the end of its log.
    """

    def __init__(self, settings: Settings, view: View) -> None:
        self._settings, self._view = settings, view
        self._packed = pack_settings(settings)
        self.positions: list[ShardPosition] = []
        """As of the last check."""
        self._ends: dict[int, int] = {}

    def check(self) -> bool:
        """Whether the shards are current, and run on this worker's own settings."""
        before, now = self.positions, self._view.positions()
        self.positions = now
        for number, (old, new) in enumerate(zip(before, now, strict=False)):
            if old.owner != new.owner or new.offset < old.offset:
                self._ends.pop(number, None)
        if not all(each.owner and each.settings == self._packed for each in now):
            return False
        if unknown := [number for number in range(len(now)) if number not in self._ends]:
            bounds = shard_bounds(self._settings, unknown)
            self._ends |= {number: end for number, (_, end) in bounds.items()}
        ends = self._ends
        return len(ends) == len(now) and all(now[number].offset >= ends[number] for number in ends)

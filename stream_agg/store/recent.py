"""Scoring a deployment's newest resolved questions for report after report, each of them once."""

from stream_agg.engine.recent import RECENT_QUESTIONS, Result, results_of
from stream_agg.events.kinds import Kind
from stream_agg.store.overview import Overview
from stream_agg.store.windows import decode_sample

_WINDOWS_KEPT = 64
"""At about 200 KB each. Beyond that, the one that was reported longest ago is scored again."""
_BYTES_AT_ONCE = 2**20


class RecentResults:
    """A result is found by a hash of its stored sample, so no change to that can be missed."""

    def __init__(self, overview: Overview) -> None:
        self._overview = overview
        self._known: dict[tuple[str, Kind], dict[int, Result | None]] = {}

    def newest_results(self, domain: str, kind: Kind) -> list[Result | None]:
        known, found = self._known.pop((domain, kind), {}), dict[int, Result | None]()
        new, size = dict[int, bytes](), 0
        for stored in self._overview.newest_samples(domain, kind, RECENT_QUESTIONS):
            if (digest := hash(stored)) in known:
                found[digest] = known[digest]
                continue
            new[digest], size = stored, size + len(stored)
            if size > _BYTES_AT_ONCE:
                found |= _scored(new)
                new, size = {}, 0
        found |= _scored(new)
        self._known[domain, kind] = found
        if len(self._known) > _WINDOWS_KEPT:
            del self._known[next(iter(self._known))]
        return list(found.values())


def _scored(stored: dict[int, bytes]) -> dict[int, Result | None]:
    return dict(zip(stored, results_of(list(map(decode_sample, stored.values()))), strict=True))

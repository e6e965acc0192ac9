"""Ranking a domain's forecasters by skill, with a cache, since it reads every track record."""

import time
from dataclasses import dataclass

from stream_agg.events.output import ScoreEvent
from stream_agg.store.browsing import SortKey, domain_report_version
from stream_agg.store.view import View

PRIOR_QUESTIONS = 10
"""Ranking adds this many questions of no skill to each record, so one lucky guess does not win."""
_KEPT_DOMAINS = 16
_REUSE_FACTOR = 20
"""A ranking is reused, even if out of date, for this many times the processor time it took."""


@dataclass(frozen=True)
class Ranking:
    """A domain's score events, best first, at one version of its report."""

    version: int
    scores: list[ScoreEvent]
    sort_keys: list[SortKey]
    reused_until: float


class Rankings:
    """The rankings of the domains that were asked for most recently. Not thread-safe."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._kept: dict[str, Ranking] = {}

    def of(self, domain: str) -> Ranking:
        """The domain's ranking, made again if its scores have changed and it is old enough."""
        version, ranking = domain_report_version(self._view, domain), self._kept.pop(domain, None)
        if not ranking or (ranking.version != version and ranking.reused_until < time.monotonic()):
            started = time.thread_time()
            scores = sorted(self._view.domain_report(domain).score_events(), key=_sort_key)
            until = time.monotonic() + _REUSE_FACTOR * (time.thread_time() - started)
            ranking = Ranking(version, scores, list(map(_sort_key, scores)), until)
        self._kept[domain] = ranking
        if len(self._kept) > _KEPT_DOMAINS:
            del self._kept[next(iter(self._kept))]
        return ranking


def _sort_key(score: ScoreEvent) -> SortKey:
    """Best first. Skill lies between −1 and 1, so a key of 2 puts those without one last."""
    if score.skill is None:
        return 2.0, score.forecaster
    return -score.skill * score.resolved / (score.resolved + PRIOR_QUESTIONS), score.forecaster

"""A domain's forecasters in order of merit, kept until the track records change."""

import time
from dataclasses import dataclass

from stream_agg.events.output import ScoreEvent
from stream_agg.store.browsing import Place, domain_report_version
from stream_agg.store.view import View

PRIOR_QUESTIONS = 10
"""Ranking adds this many questions of no skill to each record, so one lucky guess does not win."""
_KEPT_DOMAINS = 16
_REUSE_FACTOR = 20
"""A ranking serves this many times the CPU time that it took, even if it is out of date."""


@dataclass(frozen=True)
class Ranking:
    version: int
    scores: list[ScoreEvent]
    places: list[Place]
    serves_until: float


class Rankings:
    """Not for use by several threads."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._kept: dict[str, Ranking] = {}

    def of(self, domain: str) -> Ranking:
        version, ranking = domain_report_version(self._view, domain), self._kept.pop(domain, None)
        if not ranking or (ranking.version != version and ranking.serves_until < time.monotonic()):
            started = time.thread_time()
            scores = sorted(self._view.domain_report(domain).score_events(), key=_place)
            until = time.monotonic() + _REUSE_FACTOR * (time.thread_time() - started)
            ranking = Ranking(version, scores, list(map(_place, scores)), until)
        self._kept[domain] = ranking
        if len(self._kept) > _KEPT_DOMAINS:
            del self._kept[next(iter(self._kept))]
        return ranking


def _place(score: ScoreEvent) -> Place:
    """Skill lies between −1 and 1, so those who have none yet come last."""
    if score.skill is None:
        return 2.0, score.forecaster
    return -score.skill * score.resolved / (score.resolved + PRIOR_QUESTIONS), score.forecaster

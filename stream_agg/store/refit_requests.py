"""Asking the workers for a refit now, and learning what came of it."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from stream_agg.engine.refitting import RefitStatus, evidence_count, learns
from stream_agg.errors import StreamAggError
from stream_agg.events.kinds import KINDS, Kind
from stream_agg.store.view import View

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Request:
    domain: str
    kind: Kind
    before: RefitStatus

    def is_answered_by(self, refit_status: RefitStatus) -> bool:
        return refit_status.attempted_at != self.before.attempted_at and refit_status.announced


def request_refits(view: View, domain: str, deadline: float) -> list[Request]:
    """Forget the last attempt for each kind that has evidence, which makes a refit due."""
    method, summaries = view.settings.method_for(domain), view.summaries_of(domain)
    kinds = [k for k in KINDS if learns(method, k) and evidence_count(method, k, summaries)]
    requests: list[Request] = []
    while kinds:
        if lease := view.models.acquire(domain):
            try:
                refit_status = view.models.refit_status(domain, kinds[0])
                if view.models.save(lease, kinds[0], refit_status.made_due()):
                    requests.append(Request(domain, kinds.pop(0), refit_status))
            finally:
                view.models.release(lease)
        elif time.monotonic() > deadline:
            raise StreamAggError(f"a worker is still busy with {domain!r}; give a longer --wait")
        else:
            time.sleep(_POLL_SECONDS)
    return requests


def answers(
    view: View, requests: list[Request], deadline: float
) -> Iterator[tuple[Request, RefitStatus | None]]:
    """Each request with the learner that it led to, or with None once time has run out."""
    pending = list(requests)
    while pending and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        refit_statuses = view.models.refit_statuses()
        for request in list(pending):
            refit_status = refit_statuses.get((request.domain, request.kind), request.before)
            if request.is_answered_by(refit_status):
                pending.remove(request)
                yield request, refit_status
    for request in pending:
        yield request, None

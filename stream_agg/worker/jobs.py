"""The work done in the background process: refits, and computing scores and metrics."""

import logging
import time
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from stream_agg.engine.fitting import RefitAttempt, evidence_count, evidence_size, refit
from stream_agg.engine.sums import ExactSums
from stream_agg.engine.track_records import layout
from stream_agg.events.kinds import NUMBER_KINDS, Kind
from stream_agg.events.output import encode
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.storage import dump_model, load_model
from stream_agg.store.models import Lease, RefitStatus
from stream_agg.store.view import View

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Report:
    version: int
    scores: list[tuple[bytes, bytes]]
    metrics: tuple[bytes, bytes]


class Jobs:
    def __init__(self, view: View) -> None:
        self._view = view
        self._sent: dict[str, tuple[int, set[int]]] = {}

    def refit(self, lease: Lease, kind: Kind) -> bool:
        """Fit on what Redis holds now and store the result. Say whether there is a new model."""
        view, domain = self._view, lease.domain
        method = view.settings.method_for(domain)
        refit_status, summaries = view.models.refit_status(domain, kind), view.summaries_of(domain)
        samples = view.resolved_samples(domain, kind)
        if method.learns_from == "forecasts":
            resolved = {sample.question for sample in samples}
            samples += [
                s for s in view.unresolved_samples(domain, kind) if s.question not in resolved
            ]
        records = ExactSums(layout("forecasters", kind))
        if kind in NUMBER_KINDS:
            records = view.track_records(domain, kind, "forecasters")
        # After Redis has lost state, the shards' logs may know of later versions than it does.
        version = max(
            [refit_status.version, *(summary.models.get(kind, 0) for summary in summaries)]
        )
        result = refit(self._previous(domain, kind), domain, version + 1, samples, records)

        count = evidence_count(method, kind, summaries)
        attempt, now = RefitAttempt(method.name, count, evidence_size(method, samples)), time.time()
        if result is None:
            unchanged = replace(refit_status, attempt=attempt, attempted_at=now, version=version)
            view.models.save(lease, kind, unchanged)
            return False
        aggregator, fit = result
        assert aggregator.model
        advanced = RefitStatus(attempt, now, now, fit.version, fit.version, announced=False)
        return view.models.save(lease, kind, advanced, (fit, dump_model(aggregator.model)))

    def report(self, domain: str, delivered: int | None) -> Report:
        """The domain's metrics, and the scores that differ from the report last `delivered`."""
        domain_report = self._view.domain_report(domain)
        version, known = self._sent.get(domain, (None, set()))
        events = {
            hash(encode(replace(event, time="", version=0))): event
            for event in domain_report.score_events()
        }
        self._sent[domain] = (domain_report.version, set(events))
        changed = [e for digest, e in events.items() if version != delivered or digest not in known]
        metrics = domain_report.metrics_event()
        scores = [(event.key(), encode(event)) for event in changed]
        return Report(domain_report.version, scores, (metrics.key(), encode(metrics)))

    def _previous(self, domain: str, kind: Kind) -> Aggregator:
        method, models = self._view.settings.method_for(domain), self._view.models
        fit, stored = models.fit(domain, kind), models.model(domain, kind)
        if fit and stored and fit.method == method.name:
            try:
                return Aggregator(method, load_model(stored, method.model_type))
            except (msgspec.DecodeError, ValueError, TypeError):
                log.warning("the stored %s model does not load; fitting afresh", method.name)
        return Aggregator(method)

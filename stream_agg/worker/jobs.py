"""The slow work that runs in the background process: refits, and score and metrics reports."""

import logging
import time
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from stream_agg.engine.refitting import refit
from stream_agg.events.kinds import Kind
from stream_agg.events.output import encode
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.storage import dump_model, load_model
from stream_agg.store.models import Lease
from stream_agg.store.view import View

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Report:
    """One domain's score and metrics events, each as the key and value of a Kafka record."""

    version: int
    scores: list[tuple[bytes, bytes]]
    metrics: tuple[bytes, bytes]


class Jobs:
    """One instance lives as long as the background process, and runs one job at a time."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._last_reports: dict[str, tuple[int, set[int]]] = {}
        """For each domain, the version of the last report made here and a hash of each score."""

    def refit(self, lease: Lease, kind: Kind) -> bool:
        """Refit on what Redis holds now, and store the result if the lease still holds.

        Returns whether a new model was stored. An unsound model raises like any other fault of the
        method and stores nothing, so the refit stays due and is tried again.
        """
        models, domain = self._view.models, lease.domain
        previous, status = self._previous(domain, kind), models.refit_status(domain, kind)
        result = refit(self._view, domain, kind, previous, status, time.time)
        if result.unsound:
            raise result.unsound
        if result.fit is None:
            models.save(lease, kind, result.status)
            return False
        assert result.aggregator.model
        whole_model = dump_model(result.aggregator.model)
        return models.save(lease, kind, result.status, (result.fit, whole_model))

    def report(self, domain: str, delivered: int | None) -> Report:
        """The domain's metrics, and those of its scores that need publishing.

        `delivered` is the version of the last report known to have reached Kafka. If this process
        made that report, the scores that have not changed since are left out.
        """
        report = self._view.domain_report(domain)
        last_version, last_hashes = self._last_reports.get(domain, (None, set()))
        published = last_hashes if last_version == delivered else set()
        events = {
            hash(encode(replace(event, time="", version=0))): event
            for event in report.score_events()
        }
        self._last_reports[domain] = (report.version, set(events))
        changed = [event for digest, event in events.items() if digest not in published]
        metrics = report.metrics_event()
        scores = [(event.key(), encode(event)) for event in changed]
        return Report(report.version, scores, (metrics.key(), encode(metrics)))

    def _previous(self, domain: str, kind: Kind) -> Aggregator:
        """The domain's method with its last whole model, if one is stored and still loads."""
        method, models = self._view.settings.method_for(domain), self._view.models
        fit, stored = models.fit(domain, kind), models.model(domain, kind)
        if fit and stored and fit.method == method.name:
            try:
                return Aggregator(method, load_model(stored, method.model_type))
            except (msgspec.DecodeError, ValueError, TypeError):
                log.warning("the stored %s model does not load; fitting afresh", method.name)
        return Aggregator(method)

"""The engine driven in one process: one shard, and refits in step with the events."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from stream_agg.engine.fitting import (
    RefitAttempt,
    UnsoundModelError,
    evidence_count,
    evidence_size,
    learns,
    refit,
    training_window,
)
from stream_agg.engine.log import FittedModel, Packet
from stream_agg.engine.question import QuestionState
from stream_agg.engine.recomputing import recompute
from stream_agg.engine.reporting import DomainReport
from stream_agg.engine.sample import Sample
from stream_agg.engine.sampling import standing_sample
from stream_agg.engine.shard import Changes, Shard
from stream_agg.events.kinds import Kind
from stream_agg.events.output import MetricsEvent, ScoreEvent
from stream_agg.methods.aggregator import Aggregator
from stream_agg.settings import Settings

log = logging.getLogger(__name__)


@dataclass
class _Learner:
    aggregator: Aggregator
    attempt: RefitAttempt = field(default_factory=RefitAttempt)
    fit: FittedModel | None = None


class Replay:
    """Takes the events of one moment at a time. It cannot know what comes later."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.shard = Shard(settings)
        self._resolved: defaultdict[tuple[str, Kind], dict[str, Sample]] = defaultdict(dict)
        self._unresolved: defaultdict[str, dict[str, QuestionState]] = defaultdict(dict)
        self._learners: dict[tuple[str, Kind], _Learner] = {}

    def step(self, packet: Packet) -> Changes:
        """Apply a packet and make the refits that fall due."""
        shard, version = self.shard, self.shard.version + 1
        shard.apply(packet, version)
        recompute([shard])
        self._remember(shard.changes)
        for domain in packet.clocks.keys() & shard.summaries.keys():
            for kind in shard.summaries[domain].forecasts:
                if fit := self._refit_if_due(domain, kind):
                    shard.announce(fit, version)
        if shard.touched:
            recompute([shard])
        changes = shard.take_changes()
        changes.consensus = dict(sorted(changes.consensus.items()))
        return changes

    def reports(self) -> Iterator[ScoreEvent | MetricsEvent]:
        """The score and metrics events as they stand now."""
        for domain in sorted(self.shard.summaries):
            domain_report = self.domain_report(domain)
            yield from domain_report.score_events()
            yield domain_report.metrics_event()

    def domain_report(self, domain: str) -> DomainReport:
        shard = self.shard
        track_record_tables = {
            key[1:]: track_records
            for key, track_records in shard.track_record_tables.items()
            if key[0] == domain
        }
        fits = {kind: fits[-1] for (owner, kind), fits in shard.fits.items() if owner == domain}
        method = self.settings.method_for(domain)
        return DomainReport(domain, method, [shard.summaries[domain]], track_record_tables, fits)

    def _remember(self, changes: Changes) -> None:
        for key, samples in changes.samples.items():
            for question, sample in samples.items():
                self._resolved[key].pop(question, None)
                if sample:
                    self._resolved[key][question] = sample
        for (domain, question), state in changes.states.items():
            self._unresolved[domain].pop(question, None)
            if state.is_unresolved:
                self._unresolved[domain][question] = state

    def _refit_if_due(self, domain: str, kind: Kind) -> FittedModel | None:
        method = self.settings.method_for(domain)
        if not learns(method, kind):
            return None
        if (domain, kind) not in self._learners:
            self._learners[domain, kind] = _Learner(Aggregator(method))
        refit_status = self._learners[domain, kind]
        count = evidence_count(method, kind, [self.shard.summaries[domain]])
        if not refit_status.attempt.is_outgrown(method, count):
            return None
        samples = self._window(domain, kind, unresolved=method.learns_from == "forecasts")
        refit_status.attempt = RefitAttempt(method.name, count, evidence_size(method, samples))
        version = refit_status.fit.version + 1 if refit_status.fit else 1
        records = self.shard.track_records(domain, kind, "forecasters")
        try:
            result = refit(refit_status.aggregator, domain, version, samples, records)
        except UnsoundModelError as error:
            log.info("%s; the last model stays", error)
            return None
        if result:
            refit_status.aggregator, refit_status.fit = result
        return refit_status.fit if result else None

    def _window(self, domain: str, kind: Kind, *, unresolved: bool) -> list[Sample]:
        size = self.settings.window_for(domain)
        samples = training_window(self._resolved[domain, kind].values(), size)
        self._resolved[domain, kind] = {sample.question: sample for sample in samples}
        if unresolved:
            states = [state for state in self._unresolved[domain].values() if state.kind == kind]
            samples += [sample for state in states[-size:] if (sample := standing_sample(state)[0])]
        return samples

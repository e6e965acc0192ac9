"""The engine run in one process with no services, for `stream-agg replay`.

All questions are in one shard. A refit that falls due is made at once, before the next event, so
the output depends on the input alone and not on how long anything takes.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from typing import Literal

from stream_agg.engine import packets
from stream_agg.engine.applying import announce, follow
from stream_agg.engine.consensus import Recomputation
from stream_agg.engine.domain import DomainSummary
from stream_agg.engine.leaderboard import ALL_TIME, Leaderboard, Selection, cards_of
from stream_agg.engine.log import FittedModel, Packet, watermarks_of
from stream_agg.engine.profiles import Profiles
from stream_agg.engine.question import QuestionState
from stream_agg.engine.recent import RECENT_QUESTIONS, Result, kept_for, results_of
from stream_agg.engine.refits import RefitStatus, is_refit_due, refit, training_window
from stream_agg.engine.reporting import DomainReport, unscored_samples
from stream_agg.engine.sample import Sample
from stream_agg.engine.sampling import standing_sample
from stream_agg.engine.shard import Changes, Key, Shard
from stream_agg.engine.sums import ExactSums
from stream_agg.engine.track_records import Table
from stream_agg.errors import StreamAggError
from stream_agg.events.batch import EventBatch
from stream_agg.events.kinds import Kind
from stream_agg.events.output import MetricsEvent, ScoreEvent
from stream_agg.events.rejection import Rejection
from stream_agg.events.valid import Description, Event
from stream_agg.methods.aggregator import Aggregator
from stream_agg.settings import Settings
from stream_agg.views import scope_of, split_scope

log = logging.getLogger(__name__)

Answers = Literal["live", "every", "last"]

_MOMENTS_AT_ONCE = 500
_BYTES_AT_ONCE = 4_000_000
"""Waiting moments are computed once there are this many, or they have so much of forecasts."""
_PACKET_BYTES = 8_000_000
"""A moment with more JSON than this is applied in parts, so that it is never all in memory."""


class _Part(Packet, gc=False):
    """The start of a moment that goes on in the next packet."""


class Replay:
    """Takes the events of one moment at a time, so no consensus can depend on a later event.

    `step` answers each moment at once. `submit` gives the same answers several times as fast, but
    later: it notes what the moment's questions stand at, and computes many moments in one pass.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.shard = Shard(settings)
        self.evidence = _EvidenceInMemory(self.shard)
        self.statuses: defaultdict[tuple[str, Kind], RefitStatus] = defaultdict(RefitStatus)
        self.aggregators: dict[tuple[str, Kind], Aggregator] = {}
        self._recomputation = Recomputation()
        self._waiting: list[Changes] = []

    def step(self, entry: Packet | Description) -> Changes:
        """Apply an entry and make the refits that fall due. Return all that this changed.

        After `submit`, call `flush` first.
        """
        [changes] = self.submit(entry) or self.flush()
        return changes

    def submit(self, entry: Packet | Description, *, may_refit: bool = True) -> list[Changes]:
        """Like `step`, but return the changes of those entries that have now been computed.

        That is mostly none, and now and then all that were waiting, in order. `flush` gives the
        rest. Only the `states` of a `Changes` may show later entries too. Without `may_refit`,
        refits wait for a later entry that names their domain.
        """
        shard, version = self.shard, self.shard.version + 1
        if isinstance(entry, Packet):
            packets.apply(shard, entry, version)
            self._recomputation.take(shard)
        else:
            self._recomputation.take(shard)
            self._recomputation.finish()
            follow(shard, entry, version)
        self.evidence.update(shard.changes)
        for domain in list(shard.changes.domains) if may_refit else ():
            kinds = shard.summaries[domain].forecasts
            for view, kind in product(self.settings.recipes(domain), kinds):
                if fit := self._refit_if_due(scope_of(domain, view), kind):
                    announce(shard, fit, self.evidence.standing_sample)
        self._waiting.append(shard.take_changes())
        is_full = (
            len(self._waiting) >= _MOMENTS_AT_ONCE or self._recomputation.size > _BYTES_AT_ONCE
        )
        return self.flush() if is_full or not self._recomputation.size else []

    def flush(self) -> list[Changes]:
        """Compute the entries that are waiting, and return the changes of each, in order."""
        self._recomputation.finish()
        finished, self._waiting = self._waiting, []
        for changes in finished:
            if len(changes.consensus) > 1:
                changes.consensus = dict(sorted(changes.consensus.items()))
            if len(changes.views) > 1:
                changes.views = dict(sorted(changes.views.items()))
        return finished

    def run(
        self,
        topic: str,
        batches: Iterable[EventBatch],
        answer: Answers = "every",
    ) -> Iterator[Changes]:
        """All that a file's events lead to, in order.

        With "live", each moment is answered before the next is read. With "last", the caller wants
        only each question's final consensus. Where the method learns nothing, no earlier one bears
        on that, so none is computed.
        """

        @cache
        def is_plain(domain: str) -> bool:
            recipes = self.settings.recipes(domain).values()
            return all(recipe.method.learns_from == "nothing" for recipe in recipes)

        try:
            for item in moments(topic, batches):
                if isinstance(item, Rejection):
                    self.shard.changes.rejections.append(item)
                elif isinstance(item, Packet) and (
                    type(item) is _Part
                    or (answer == "last" and all(map(is_plain, item.watermarks)))
                ):
                    packets.apply(self.shard, item, self.shard.version + 1)
                else:
                    yield from [self.step(item)] if answer == "live" else self.submit(item)
                if rejections := self.shard.changes.rejections:
                    self.shard.changes.rejections = []
                    yield from self.flush()
                    yield Changes(rejections=rejections)
        except StreamAggError:
            yield from self._rest()  # What came before a file's fault still counts.
            raise
        yield from self._rest()

    def _rest(self) -> list[Changes]:
        if self.shard.touched or self.shard.touched_views:
            self._recomputation.take(self.shard)
            self._waiting.append(self.shard.take_changes())
        return self.flush()

    def reports(self) -> Iterator[ScoreEvent | MetricsEvent]:
        """The score and metrics events of every domain, as they stand now."""
        for domain in sorted(self.shard.summaries):
            report = self.domain_report(domain)
            yield from report.score_events()
            yield report.metrics_event(
                self.evidence.newest_results, self.settings.window_for(report.domain)
            )

    def domain_report(self, domain: str) -> DomainReport:
        shard = self.shard
        self._recomputation.finish()
        tables = {
            (kind, table): sums
            for (owner, kind, table), sums in shard.track_record_tables.items()
            if owner == domain
        }
        fits = {kind: fits[-1] for (owner, kind), fits in shard.fits.items() if owner == domain}
        recipes, excluded = self.settings.recipes(domain), shard.profiles[domain].excluded
        summaries, unscored = [shard.summaries[domain]], unscored_samples(self.evidence, domain)
        return DomainReport(domain, recipes, summaries, tables, fits, excluded, unscored=unscored)

    def leaderboard(self, domain: str, selection: Selection, sort: str) -> Leaderboard:
        report = self.domain_report(domain)
        if selection == ALL_TIME:
            return report.leaderboard(sort)
        states = (state for state in self.shard.states.values() if state.domain == domain)
        cards = cards_of(filter(selection.holds, states))
        return Leaderboard.of_cards(cards, sort, report.blank_score(), report.excluded)

    def _refit_if_due(self, scope: str, kind: Kind) -> FittedModel | None:
        key, summaries = (scope, kind), self.evidence.summaries_of(scope)
        status = self.statuses[key]
        if not is_refit_due(self.settings, scope, kind, status, summaries, _stopped_clock()):
            return None
        self._recomputation.finish()  # The evidence includes consensuses and track records.
        previous = self.aggregators.get(key) or Aggregator(self.settings.method_for(scope))
        result = refit(self.evidence, scope, kind, previous, status, _stopped_clock)
        # The attempt counts even if its model was unsound: the same evidence would fail again.
        self.statuses[key], self.aggregators[key] = result.status, result.aggregator
        if result.unsound:
            log.info("%s; the last model stays", result.unsound)
        return result.fit


def moments(
    topic: str, batches: Iterable[EventBatch]
) -> Iterator[Packet | Description | Rejection]:
    """A packet for each run of a file's events that have one time, and the file's rejections.

    A `forecaster` event ends the run, and is yielded in its place in the file.
    """
    run: list[Event] = []
    size = 0

    def packet(kind: type[Packet] = Packet) -> Packet:
        return kind(topic, "", 0, 0.0, run, watermarks_of(run))

    for batch in batches:
        assert batch.columns is None
        yield from batch.rejections
        for event in batch.events:
            is_ended = run and (
                isinstance(event, Description) or event.body.time != run[0].body.time
            )
            if is_ended or size > _PACKET_BYTES:
                yield packet(Packet if is_ended else _Part)
                run, size = [], 0
            if isinstance(event, Description):
                yield event
            else:
                run.append(event)
                size += len(event.raw)
    if run:
        yield packet()


class _EvidenceInMemory:
    """The `EvidenceSource` of a single shard. It keeps what a worker would write to Redis."""

    def __init__(self, shard: Shard) -> None:
        self._shard, self.settings = shard, shard.settings
        self.resolved: defaultdict[tuple[str, Kind], dict[str, Sample]] = defaultdict(dict)
        self.unresolved: defaultdict[str, dict[str, QuestionState]] = defaultdict(dict)
        """For each domain, in order of last change."""
        self._standing: dict[Key, tuple[Sample | None, float]] = {}

    def update(self, changes: Changes) -> None:
        for key, samples in changes.samples.items():
            for question, sample in samples.items():
                self.resolved[key].pop(question, None)
                if sample:
                    self.resolved[key][question] = sample
        for (domain, question), state in changes.states.items():
            self._standing.pop((domain, question), None)
            self.unresolved[domain].pop(question, None)
            if state.is_unresolved:
                self.unresolved[domain][question] = state

    def standing_sample(self, state: QuestionState) -> tuple[Sample | None, float]:
        """Remembered until the question changes, since most stay the same from model to model."""
        key = (state.domain, state.question)
        if not (found := self._standing.get(key)):
            found = self._standing[key] = standing_sample(state)
        return found

    def summaries_of(self, scope: str) -> list[DomainSummary]:
        domain, view = split_scope(scope)
        return [self._shard.summaries[domain].of_view(view)]

    def resolved_samples(self, domain: str, kind: Kind) -> list[Sample]:
        return self._kept(domain, kind)[-self._shard.settings.window_for(domain) :]

    def newest_results(self, domain: str, kind: Kind) -> list[Result | None]:
        return results_of(self._kept(domain, kind)[-RECENT_QUESTIONS:])

    def _kept(self, domain: str, kind: Kind) -> list[Sample]:
        """The newest samples, oldest first. The others are dropped for good."""
        size = kept_for(self._shard.settings.window_for(domain))
        samples = training_window(self.resolved[domain, kind].values(), size)
        self.resolved[domain, kind] = {sample.question: sample for sample in samples}
        return samples

    def unresolved_samples(self, domain: str, kind: Kind) -> list[Sample]:
        size = self._shard.settings.window_for(domain)
        states = [state for state in self.unresolved[domain].values() if state.kind == kind]
        return [sample for state in states[-size:] if (sample := self.standing_sample(state)[0])]

    def track_records(self, domain: str, kind: Kind, table: Table) -> ExactSums:
        return self._shard.track_records(domain, kind, table)

    def profiles(self, domain: str) -> Profiles:
        return self._shard.profiles[domain]


def _stopped_clock() -> float:
    """No time passes in a replay, so `refit_seconds` never makes a refit due."""
    return 0.0

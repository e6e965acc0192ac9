"""One shard's state in memory, and how each entry of the shard's log changes it."""

from collections import defaultdict
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import islice
from math import inf

from msgspec import Struct

from stream_agg.engine.log import FittedModel, Packet, Run
from stream_agg.engine.question import Misfit, QuestionState
from stream_agg.engine.sample import Sample
from stream_agg.engine.sums import ExactSums
from stream_agg.engine.track_records import Table, columns_of
from stream_agg.events.kinds import Kind
from stream_agg.events.output import ConsensusEvent
from stream_agg.events.rejection import Origin, RefusedError, Rejection
from stream_agg.events.restating import restate
from stream_agg.events.valid import Declaration, Event, Forecast, Resolution
from stream_agg.settings import Settings

Key = tuple[str, str]
"""A domain and a question."""

KEPT_FITS = 4
"""How many models a shard keeps for each domain and kind. A late event on a closed question needs
one that knows nothing dated after the close.
"""
_DAY = 86_400


class DomainSummary(Struct, array_like=True, gc=False):
    """One shard's running counts for one domain. They tell when a refit or a report is due."""

    clock: float = -inf
    """The newest event time in the domain. A question closes once this passes its close."""
    revision: int = 0
    """The version at which a track record or the count of late forecasts last changed."""
    late: int = 0
    """How many forecasts are dated after their question's cutoff."""
    forecasts: dict[Kind, int] = {}
    """How many forecasts have ever come in."""
    outcomes: dict[Kind, int] = {}
    """How many times a question has been scored, scored again or taken out of the scores."""
    models: dict[Kind, int] = {}
    """The version of the newest model announced."""


@dataclass
class Changes:
    """What has changed since the last `Shard.take_changes`, for the caller to store and publish."""

    states: dict[Key, QuestionState] = field(default_factory=dict)
    domains: set[str] = field(default_factory=set)
    """With the next two fields, keys into the shard's `summaries`, `fits` and track records."""
    fits: set[tuple[str, Kind]] = field(default_factory=set)
    track_record_tables: set[tuple[str, Kind, Table]] = field(default_factory=set)
    samples: dict[tuple[str, Kind], dict[str, Sample | None]] = field(default_factory=dict)
    """Updates to the training windows, by question. None removes the question from its window."""
    consensus: dict[Key, ConsensusEvent] = field(default_factory=dict)
    rejections: list[Rejection] = field(default_factory=list)
    events: int = 0
    """How many events were applied or refused."""
    late: int = 0
    """How many forecasts turned out to be dated after their cutoff."""


class Shard:
    """The questions, domain summaries, models and track records that one log has led to.

    `apply` and `announce` take in log entries, and collect in `touched` the questions that need a
    new consensus event. `recomputing.recompute` then computes those, and `take_changes` hands over
    the results.

    Not every question has to be in memory. Before applying an entry, the caller must `adopt` every
    open question, and every other stored question that the entry names.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.version = 0
        """The version of the entry being applied, which the questions it touches take."""
        self.received = 0.0
        """The newest `Packet.received` so far, which is the clock by which questions expire."""
        self.states: dict[Key, QuestionState] = {}
        self.summaries: dict[str, DomainSummary] = {}
        self.fits: dict[tuple[str, Kind], list[FittedModel]] = {}
        self.track_record_tables: dict[tuple[str, Kind, Table], ExactSums] = {}
        self.touched: dict[Key, QuestionState] = {}
        self.changes = Changes()
        self._open: defaultdict[str, dict[str, QuestionState]] = defaultdict(dict)
        self._retention = {
            **dict.fromkeys(("open", "closed"), settings.abandoned_retention_days * _DAY),
            **dict.fromkeys(("resolved", "void"), settings.resolved_retention_days * _DAY),
        }
        self._ended: set[Key] = set()
        """Questions that were found not to be open, for `release_ended`."""
        self._closings: defaultdict[str, list[tuple[float, str]]] = defaultdict(list)
        """For each domain, a heap of closing times and questions. Entries may be out of date."""

    def adopt(self, state: QuestionState) -> None:
        """Take in a question's state that was loaded from storage."""
        self.states[state.domain, state.question] = state
        self._index(state)

    def forget(self, key: Key) -> None:
        """Drop a question from memory. What it added to the track records stays."""
        self.states.pop(key, None)
        self._open[key[0]].pop(key[1], None)

    def release_ended(self) -> None:
        """Drop from memory the questions that are not open. Call it only once they are stored."""
        for key in self._ended:
            if key[1] not in self._open[key[0]]:
                self.states.pop(key, None)
        self._ended.clear()

    def track_records(self, domain: str, kind: Kind, table: Table) -> ExactSums:
        """This shard's part of one table of track records, which starts empty."""
        if (domain, kind, table) not in self.track_record_tables:
            self.track_record_tables[domain, kind, table] = ExactSums(columns_of(table, kind))
        return self.track_record_tables[domain, kind, table]

    def take_changes(self) -> Changes:
        """Return the changes so far, and start collecting anew."""
        changes, self.changes = self.changes, Changes()
        return changes

    def apply(self, packet: Packet, version: int) -> None:
        """Apply a packet's events, then close the questions whose close its clocks have passed.

        An event that cannot be used goes to `changes.rejections`, and stops nothing.
        """
        self.version, self.received = version, max(self.received, packet.received)
        for domain in packet.clocks:
            if domain not in self.summaries and len(self.summaries) < self.settings.max_domains:
                self.summaries[domain] = DomainSummary()
        self.changes.events += packet.count()
        for lead in packet.events:
            self._apply_or_reject(lead, packet)
            if run := packet.runs.get(lead.position):
                self._apply_run(lead, run, packet)
        for domain, clock in packet.clocks.items():
            if domain in self.summaries:
                self._advance_clock(domain, clock)

    def announce(self, fit: FittedModel, version: int) -> None:
        """Take in a new model, and mark the open questions of its domain and kind for recomputing.

        A model no newer than the last is ignored. Recompute before calling this, or a question that
        has closed with its estimate still pending could be given the new model.
        """
        self.version = version
        fits = self.fits.setdefault((fit.domain, fit.kind), [])
        if fits and fit.version <= fits[-1].version:
            return
        fits[:] = [*fits, fit][-KEPT_FITS:]
        self.summaries.setdefault(fit.domain, DomainSummary()).models[fit.kind] = fit.version
        self.changes.fits.add((fit.domain, fit.kind))
        self.changes.domains.add(fit.domain)
        for state in self._open[fit.domain].values():
            if state.kind == fit.kind and state.expires >= self.received:
                state.outdate()
                self._touch(state)

    def _apply_run(self, lead: Event, run: Run, packet: Packet) -> None:
        """Apply the run of forecasts that follows the event `lead`.

        If this packet has already touched the question, most forecasts need no further checks and
        are merged in bulk. Any that remain are applied one by one.
        """
        state, merged = self.states.get((lead.domain, lead.question)), 0
        if state and state.version == self.version:
            merged = state.merge(run.forecasts)
        if state and state.kind and merged:
            self.summaries[state.domain].forecasts[state.kind] += merged
        if merged < len(run.forecasts):
            for event in islice(run.events(lead), merged, None):
                self._apply_or_reject(event, packet)

    def _apply_or_reject(self, event: Event, packet: Packet) -> None:
        try:
            self._apply(event, packet)
        except RefusedError as refusal:
            self._reject(refusal, packet.origin_of(event))

    def _apply(self, event: Event, packet: Packet) -> None:
        """Apply one event to its question, which starts afresh if it is unknown or has expired."""
        summary = self.summaries.get(event.domain)
        if summary is None:
            detail = f"there are already {self.settings.max_domains} domains (max_domains)"
            raise RefusedError("limit", detail)
        key = (event.domain, event.question)
        state = self.states.get(key)
        if state is None or state.expires < self.received:
            self.forget(key)
            state = self.states[key] = QuestionState(*key)
            self._index(state)
        self.changes.states[key] = state
        body = event.body
        try:
            if isinstance(body, Forecast):
                self._apply_forecast(state, body, summary, event, packet)
            elif isinstance(body, Declaration):
                is_newest = body.time > state.definition.time
                moves_estimate = state.definition.declare(body)
                if moves_estimate or is_newest:
                    self._review(state, summary, event, packet, moves_estimate=moves_estimate)
                    self._touch(state)
            else:
                body.origin = packet.origin_of(event)
                if state.resolve(body):
                    self._review(state, summary, event, packet, moves_estimate=False)
        finally:
            state.expires = self.received + self._retention[state.status]

    def _apply_forecast(
        self,
        state: QuestionState,
        forecast: Forecast,
        summary: DomainSummary,
        event: Event,
        packet: Packet,
    ) -> None:
        """Apply a forecast or a withdrawal. The usual one needs no review of the whole question."""
        inserted = state.insert(forecast, self.settings.max_forecasters)
        if inserted is None:
            return
        (place, replaced), kind = inserted, forecast.kind
        if kind:
            summary.forecasts[kind] = summary.forecasts.get(kind, 0) + 1
        in_time = forecast.time <= state.cutoff
        if not (in_time or replaced):
            self._count_late(summary, 1)
        form = state.forecasts.form_at(place)
        if replaced or state.misfit(form) or (kind == "choice" and state.resolutions):
            # The question's kind or options, and so what else fits it, may have changed.
            moves_estimate = bool(replaced and in_time and not replaced.refused)
            was_refused = form.refused
            if moves_estimate:
                state.replaced_at = forecast.time
            self._review(
                state, summary, event, packet, moves_estimate=moves_estimate, new_place=place
            )
            if was_refused and (refusal := state.misfit(form)):
                raise refusal  # The review does not report a form that was refused before.
        elif in_time and (kind or state.withdraws_something(place)):
            if state.status == "open" or state.affects_consensus(place):
                state.outdate()
            # A faster `_touch`: the question is known to have a forecast and to be in `changes`.
            state.version, state.is_shown = self.version, True
            self.touched[state.domain, state.question] = state

    def _review(
        self,
        state: QuestionState,
        summary: DomainSummary,
        event: Event,
        packet: Packet,
        *,
        moves_estimate: bool,
        new_place: int = -1,
    ) -> None:
        """Work out a question's kind, cutoff and status again, and act on what has changed.

        What no longer fits is rejected, the count of late forecasts is corrected, and the question
        is touched if its consensus event may differ. `moves_estimate` says that the caller already
        knows the estimate to be affected. If the event was a forecast, `new_place` is where it was
        inserted.
        """
        inputs = (state.kind, [place for place in state.counted_places() if place != new_place])
        status, resolution, cutoff = state.status, state.resolution, state.cutoff
        in_time = state.count_in_time()
        for misfit in state.review(summary.clock):
            self._reject(misfit[1], _origin_of_misfit(misfit, event, packet))
        self._count_late(summary, in_time - state.count_in_time())
        self._index(state)
        moves_estimate = moves_estimate or inputs != (state.kind, [*state.counted_places()])
        moves_estimate = moves_estimate or status != state.status == "open"
        if moves_estimate:
            state.outdate()
        if (
            moves_estimate
            or (status, cutoff) != (state.status, state.cutoff)
            or resolution is not state.resolution
        ):
            self._touch(state)

    def _advance_clock(self, domain: str, clock: float) -> None:
        """Move a domain's clock forward, and close the questions whose close it has passed."""
        summary, closings = self.summaries[domain], self._closings[domain]
        summary.clock = max(summary.clock, clock)
        self.changes.domains.add(domain)
        while closings and closings[0][0] < summary.clock:
            closes, question = heappop(closings)
            state = self._open[domain].get(question)
            if state and state.definition.closes == closes and state.expires >= self.received:
                state.status = "closed"
                self._index(state)
                self._touch(state)

    def _index(self, state: QuestionState) -> None:
        """Bring `_open`, `_ended` and `_closings` into line with a question's status and close."""
        if state.status != "open":
            self._open[state.domain].pop(state.question, None)
            self._ended.add((state.domain, state.question))
            return
        self._open[state.domain][state.question] = state
        closings = self._closings[state.domain]
        if state.definition.closes is not None:
            heappush(closings, (state.definition.closes, state.question))
        if len(closings) > 4 * len(self._open[state.domain]) + 64:
            # Questions that resolve long before their close would otherwise pile up here.
            pending = (
                (each.definition.closes, name) for name, each in self._open[state.domain].items()
            )
            closings[:] = sorted((closes, name) for closes, name in pending if closes is not None)

    def _touch(self, state: QuestionState) -> None:
        """Mark a question to be stored and, if it has a consensus to show, to be published."""
        key = (state.domain, state.question)
        self.changes.states[key] = state
        if state.kind and not state.is_shown:
            state.is_shown = not state.is_unresolved or any(
                form.kind for form in state.counted().forms
            )
            state.outdate()
        if state.is_shown:
            state.version, self.touched[key] = self.version, state

    def _count_late(self, summary: DomainSummary, count: int) -> None:
        if count:
            summary.late += count
            summary.revision = self.version
            self.changes.late += max(count, 0)

    def _reject(self, refusal: RefusedError, origin: Origin) -> None:
        self.changes.rejections.append(Rejection(refusal.reason, refusal.detail, origin))


def _origin_of_misfit(misfit: Misfit, cause: Event, packet: Packet) -> Origin:
    """What to put in the dead letter for a forecast or resolution that does not fit.

    A question's state does not keep the original bytes of forecasts. So an earlier forecast, which
    `cause` has made a misfit, is written out as an event again and given the offset of `cause`.
    """
    refused = misfit[0]
    if isinstance(refused, Resolution):
        assert refused.origin
        return refused.origin
    origin = packet.origin_of(cause)
    if refused == cause.body:
        return origin
    restated = restate(cause.domain, cause.question, refused)
    return Origin(origin.topic, origin.partition, origin.offset, None, restated, refused.stamp)

"""The state that one log leads to: books, clocks, models and track records."""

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
from stream_agg.engine.track_records import Table, layout
from stream_agg.events.kinds import Kind
from stream_agg.events.output import ConsensusEvent
from stream_agg.events.rejection import Origin, RefusedError, Rejection
from stream_agg.events.restating import restate
from stream_agg.events.valid import Declaration, Event, Forecast, Resolution
from stream_agg.settings import Settings

Key = tuple[str, str]
"""A domain and a question."""

KEPT_FITS = 4
"""Older models serve late events on questions that closed before the newest was fitted."""
_DAY = 86_400


class DomainSummary(Struct, array_like=True, gc=False):
    """One shard's running counts for one domain. They tell when a refit or a report is due."""

    clock: float = -inf
    revision: int = 0
    """The version at which a track record or the count of late forecasts last changed."""
    late: int = 0
    forecasts: dict[Kind, int] = {}
    outcomes: dict[Kind, int] = {}
    models: dict[Kind, int] = {}
    """The version of the newest model announced."""


@dataclass
class Changes:
    """What a driver has to store and publish."""

    states: dict[Key, QuestionState] = field(default_factory=dict)
    domains: set[str] = field(default_factory=set)
    fits: set[tuple[str, Kind]] = field(default_factory=set)
    track_record_tables: set[tuple[str, Kind, Table]] = field(default_factory=set)
    samples: dict[tuple[str, Kind], dict[str, Sample | None]] = field(default_factory=dict)
    """For the training windows; None takes a question out."""
    consensus: dict[Key, ConsensusEvent] = field(default_factory=dict)
    rejections: list[Rejection] = field(default_factory=list)
    events: int = 0
    late: int = 0


class Shard:
    """Applies log entries in memory. `settling.settle` then computes what they touched.

    `books` must hold every open book, and any other that exists and that an entry names.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.version = 0
        """The version of the entry being applied, which the questions it touches take."""
        self.received = 0.0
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
        self._closings: defaultdict[str, list[tuple[float, str]]] = defaultdict(list)

    def adopt(self, state: QuestionState) -> None:
        """Take in a stored book."""
        self.states[state.domain, state.question] = state
        self._index(state)

    def forget(self, key: Key) -> None:
        self.states.pop(key, None)
        self._open[key[0]].pop(key[1], None)

    def release_ended(self) -> None:
        """Drop the books that are not open from memory, once they are stored."""
        for key in self._ended:
            if key[1] not in self._open[key[0]]:
                self.states.pop(key, None)
        self._ended.clear()

    def track_records(self, domain: str, kind: Kind, table: Table) -> ExactSums:
        if (domain, kind, table) not in self.track_record_tables:
            self.track_record_tables[domain, kind, table] = ExactSums(layout(table, kind))
        return self.track_record_tables[domain, kind, table]

    def take_changes(self) -> Changes:
        changes, self.changes = self.changes, Changes()
        return changes

    def apply(self, packet: Packet, version: int) -> None:
        """Apply the events, then close the questions that the clocks have passed."""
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
                self._advance(domain, clock)

    def announce(self, fit: FittedModel, version: int) -> None:
        """Give the open questions a new model. Settle first, so that closed ones keep theirs."""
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
        """Most of a run joins a book that its lead has touched, and needs no second look."""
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
                self._forecast(state, body, summary, event, packet)
            elif isinstance(body, Declaration):
                is_newest = body.time > state.definition.time
                moves = state.definition.declare(body)
                if moves or is_newest:
                    self._review(state, summary, event, packet, moves=moves)
                    self._touch(state)
            else:
                body.origin = packet.origin_of(event)
                if state.resolve(body):
                    self._review(state, summary, event, packet, moves=False)
        finally:
            state.expires = self.received + self._retention[state.status]

    def _forecast(
        self,
        state: QuestionState,
        forecast: Forecast,
        summary: DomainSummary,
        event: Event,
        packet: Packet,
    ) -> None:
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
            moves, was_refused = bool(replaced and in_time and not replaced.refused), form.refused
            if moves:
                state.replaced_at = forecast.time
            self._review(state, summary, event, packet, moves=moves, new_place=place)
            if was_refused and (refusal := state.misfit(form)):
                raise refusal  # The review reports only the forms that it refuses anew.
        elif in_time and (kind or state.withdraws_something(place)):
            if state.status == "open" or state.decides(place):
                state.outdate()
            # This is `_touch`, for a book that is known to have a forecast and to be in `changes`.
            state.version, state.is_shown = self.version, True
            self.touched[state.domain, state.question] = state

    def _review(
        self,
        state: QuestionState,
        summary: DomainSummary,
        event: Event,
        packet: Packet,
        *,
        moves: bool,
        new_place: int = -1,
    ) -> None:
        """Reconsider a whole book. `moves` says that the estimate is known to be affected.

        `new_place` is that of the forecast that the event has just added, if it is one.
        """
        inputs = (state.kind, [place for place in state.counted_places() if place != new_place])
        status, resolution, cutoff, in_time = (
            state.status,
            state.resolution,
            state.cutoff,
            state.in_time(),
        )
        for misfit in state.review(summary.clock):
            self._reject(misfit[1], _origin_of_misfit(misfit, event, packet))
        self._count_late(summary, in_time - state.in_time())
        self._index(state)
        moves = moves or inputs != (state.kind, [*state.counted_places()])
        moves = moves or status != state.status == "open"
        if moves:
            state.outdate()
        if (
            moves
            or (status, cutoff) != (state.status, state.cutoff)
            or resolution is not state.resolution
        ):
            self._touch(state)

    def _advance(self, domain: str, clock: float) -> None:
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
    """Books do not keep forecasts' bytes, so an earlier one is restated, at its cause's offset."""
    refused = misfit[0]
    if isinstance(refused, Resolution):
        assert refused.origin
        return refused.origin
    origin = packet.origin_of(cause)
    if refused == cause.body:
        return origin
    restated = restate(cause.domain, cause.question, refused)
    return Origin(origin.topic, origin.partition, origin.offset, None, restated, refused.stamp)

"""The state that one log leads to: books, clocks, models and track records."""

from collections import defaultdict
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import islice
from math import inf

from msgspec import Struct

from stream_agg.engine.book import Book, Misfit
from stream_agg.engine.ledger import Ledger
from stream_agg.engine.log import Fit, Packet, Run
from stream_agg.engine.records import Table, layout
from stream_agg.engine.sample import Sample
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


class Tally(Struct, array_like=True, gc=False):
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

    books: dict[Key, Book] = field(default_factory=dict)
    domains: set[str] = field(default_factory=set)
    fits: set[tuple[str, Kind]] = field(default_factory=set)
    ledgers: set[tuple[str, Kind, Table]] = field(default_factory=set)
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
        self.books: dict[Key, Book] = {}
        self.tallies: dict[str, Tally] = {}
        self.fits: dict[tuple[str, Kind], list[Fit]] = {}
        self.ledgers: dict[tuple[str, Kind, Table], Ledger] = {}
        self.touched: dict[Key, Book] = {}
        self.changes = Changes()
        self._open: defaultdict[str, dict[str, Book]] = defaultdict(dict)
        self._retention = {
            **dict.fromkeys(("open", "closed"), settings.abandoned_retention_days * _DAY),
            **dict.fromkeys(("resolved", "void"), settings.resolved_retention_days * _DAY),
        }
        self._settled: set[Key] = set()
        self._closings: defaultdict[str, list[tuple[float, str]]] = defaultdict(list)

    def adopt(self, book: Book) -> None:
        """Take in a stored book."""
        self.books[book.domain, book.question] = book
        self._index(book)

    def forget(self, key: Key) -> None:
        self.books.pop(key, None)
        self._open[key[0]].pop(key[1], None)

    def release_settled(self) -> None:
        """Drop the books that are not open from memory, once they are stored."""
        for key in self._settled:
            if key[1] not in self._open[key[0]]:
                self.books.pop(key, None)
        self._settled.clear()

    def ledger(self, domain: str, kind: Kind, table: Table) -> Ledger:
        if (domain, kind, table) not in self.ledgers:
            self.ledgers[domain, kind, table] = Ledger(layout(table, kind))
        return self.ledgers[domain, kind, table]

    def take_changes(self) -> Changes:
        changes, self.changes = self.changes, Changes()
        return changes

    def apply(self, packet: Packet, version: int) -> None:
        """Apply the events, then close the questions that the clocks have passed."""
        self.version, self.received = version, max(self.received, packet.received)
        for domain in packet.clocks:
            if domain not in self.tallies and len(self.tallies) < self.settings.max_domains:
                self.tallies[domain] = Tally()
        self.changes.events += packet.count()
        for lead in packet.events:
            self._apply_or_reject(lead, packet)
            if run := packet.runs.get(lead.position):
                self._apply_run(lead, run, packet)
        for domain, clock in packet.clocks.items():
            if domain in self.tallies:
                self._advance(domain, clock)

    def announce(self, fit: Fit, version: int) -> None:
        """Give the open questions a new model. Settle first, so that closed ones keep theirs."""
        self.version = version
        fits = self.fits.setdefault((fit.domain, fit.kind), [])
        if fits and fit.version <= fits[-1].version:
            return
        fits[:] = [*fits, fit][-KEPT_FITS:]
        self.tallies.setdefault(fit.domain, Tally()).models[fit.kind] = fit.version
        self.changes.fits.add((fit.domain, fit.kind))
        self.changes.domains.add(fit.domain)
        for book in self._open[fit.domain].values():
            if book.kind == fit.kind and book.expires >= self.received:
                book.outdate()
                self._touch(book)

    def _apply_run(self, lead: Event, run: Run, packet: Packet) -> None:
        """Most of a run joins a book that its lead has touched, and needs no second look."""
        book, merged = self.books.get((lead.domain, lead.question)), 0
        if book and book.version == self.version:
            merged = book.merge(run.forecasts)
        if book and book.kind and merged:
            self.tallies[book.domain].forecasts[book.kind] += merged
        if merged < len(run.forecasts):
            for event in islice(run.events(lead), merged, None):
                self._apply_or_reject(event, packet)

    def _apply_or_reject(self, event: Event, packet: Packet) -> None:
        try:
            self._apply(event, packet)
        except RefusedError as refusal:
            self._reject(refusal, packet.origin_of(event))

    def _apply(self, event: Event, packet: Packet) -> None:
        tally = self.tallies.get(event.domain)
        if tally is None:
            detail = f"there are already {self.settings.max_domains} domains (max_domains)"
            raise RefusedError("limit", detail)
        key = (event.domain, event.question)
        book = self.books.get(key)
        if book is None or book.expires < self.received:
            self.forget(key)
            book = self.books[key] = Book(*key)
            self._index(book)
        self.changes.books[key] = book
        body = event.body
        try:
            if isinstance(body, Forecast):
                self._forecast(book, body, tally, event, packet)
            elif isinstance(body, Declaration):
                is_newest = body.time > book.terms.time
                moves = book.terms.declare(body)
                if moves or is_newest:
                    self._review(book, tally, event, packet, moves=moves)
                    self._touch(book)
            else:
                body.origin = packet.origin_of(event)
                if book.resolve(body):
                    self._review(book, tally, event, packet, moves=False)
        finally:
            book.expires = self.received + self._retention[book.status]

    def _forecast(
        self, book: Book, forecast: Forecast, tally: Tally, event: Event, packet: Packet
    ) -> None:
        inserted = book.insert(forecast, self.settings.max_forecasters)
        if inserted is None:
            return
        (place, replaced), kind = inserted, forecast.kind
        if kind:
            tally.forecasts[kind] = tally.forecasts.get(kind, 0) + 1
        in_time = forecast.time <= book.cutoff
        if not (in_time or replaced):
            self._count_late(tally, 1)
        form = book.forecasts.form_at(place)
        if replaced or book.misfit(form) or (kind == "choice" and book.resolutions):
            # The question's kind or options, and so what else fits it, may have changed.
            moves, was_refused = bool(replaced and in_time and not replaced.refused), form.refused
            if moves:
                book.replaced_at = forecast.time
            self._review(book, tally, event, packet, moves=moves, new_place=place)
            if was_refused and (refusal := book.misfit(form)):
                raise refusal  # The review reports only the forms that it refuses anew.
        elif in_time and (kind or book.withdraws_something(place)):
            if book.status == "open" or book.decides(place):
                book.outdate()
            # This is `_touch`, for a book that is known to have a forecast and to be in `changes`.
            book.version, book.is_shown = self.version, True
            self.touched[book.domain, book.question] = book

    def _review(
        self,
        book: Book,
        tally: Tally,
        event: Event,
        packet: Packet,
        *,
        moves: bool,
        new_place: int = -1,
    ) -> None:
        """Reconsider a whole book. `moves` says that the estimate is known to be affected.

        `new_place` is that of the forecast that the event has just added, if it is one.
        """
        inputs = (book.kind, [place for place in book.counted_places() if place != new_place])
        status, resolution, cutoff, in_time = (
            book.status,
            book.resolution,
            book.cutoff,
            book.in_time(),
        )
        for misfit in book.review(tally.clock):
            self._reject(misfit[1], _origin_of_misfit(misfit, event, packet))
        self._count_late(tally, in_time - book.in_time())
        self._index(book)
        moves = moves or inputs != (book.kind, [*book.counted_places()])
        moves = moves or status != book.status == "open"
        if moves:
            book.outdate()
        if (
            moves
            or (status, cutoff) != (book.status, book.cutoff)
            or resolution is not book.resolution
        ):
            self._touch(book)

    def _advance(self, domain: str, clock: float) -> None:
        tally, closings = self.tallies[domain], self._closings[domain]
        tally.clock = max(tally.clock, clock)
        self.changes.domains.add(domain)
        while closings and closings[0][0] < tally.clock:
            closes, question = heappop(closings)
            book = self._open[domain].get(question)
            if book and book.terms.closes == closes and book.expires >= self.received:
                book.status = "closed"
                self._index(book)
                self._touch(book)

    def _index(self, book: Book) -> None:
        if book.status != "open":
            self._open[book.domain].pop(book.question, None)
            self._settled.add((book.domain, book.question))
            return
        self._open[book.domain][book.question] = book
        closings = self._closings[book.domain]
        if book.terms.closes is not None:
            heappush(closings, (book.terms.closes, book.question))
        if len(closings) > 4 * len(self._open[book.domain]) + 64:
            # Questions that resolve long before their close would otherwise pile up here.
            pending = ((each.terms.closes, name) for name, each in self._open[book.domain].items())
            closings[:] = sorted((closes, name) for closes, name in pending if closes is not None)

    def _touch(self, book: Book) -> None:
        key = (book.domain, book.question)
        self.changes.books[key] = book
        if book.kind and not book.is_shown:
            book.is_shown = not book.is_unresolved or any(
                form.kind for form in book.counted().forms
            )
            book.outdate()
        if book.is_shown:
            book.version, self.touched[key] = self.version, book

    def _count_late(self, tally: Tally, count: int) -> None:
        if count:
            tally.late += count
            tally.revision = self.version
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

"""The books of a file, and what was known of them at any moment."""

from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from math import inf, nextafter
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from stream_agg.engine.book import Book
from stream_agg.engine.consensus import estimates
from stream_agg.engine.fitting import training_window
from stream_agg.engine.log import Packet
from stream_agg.engine.reporting import Standings
from stream_agg.engine.sample import Sample
from stream_agg.engine.sampling import scored_sample, standing_sample
from stream_agg.engine.settling import settle
from stream_agg.engine.shard import Shard
from stream_agg.engine.terms import Terms
from stream_agg.events.kinds import Kind
from stream_agg.events.output import ScoreEvent
from stream_agg.events.rejection import Rejection
from stream_agg.methods.aggregator import Aggregator
from stream_agg.methods.base import Method
from stream_agg.methods.pools import Mean
from stream_agg.settings import Settings


@dataclass(frozen=True, eq=False)
class Case:
    """A resolved question to be predicted."""

    asked: Sample
    """The standing forecasts, with no trace of the resolution."""
    answered: Sample
    """Its whole life, with the outcome that stands in the end."""
    horizon: float
    """The last moment that its model may know of: the cutoff, and before any of its outcomes."""


class Timeline:
    """The questions of one domain and kind. `cases` are in order of horizon."""

    def __init__(self, domain: str, kind: Kind, books: list[Book]) -> None:
        self.domain, self.kind = domain, kind
        self._books = sorted(books, key=lambda book: (book.forecasts.times()[0], book.question))
        cases = (_case(book, book.scored) for book in self._books if book.scored)
        self.cases = sorted(cases, key=attrgetter("horizon"))
        spells = [(at, *spell) for at, book in enumerate(self._books) for spell in _spells(book)]
        self._owner = np.array([spell[0] for spell in spells], np.int64)
        self._start, self._end = (np.array([spell[at] for spell in spells]) for at in (1, 2))
        self._samples = [spell[3] for spell in spells]
        self._opened = np.array([book.forecasts.times()[0] for book in self._books])
        self._forecasts = np.sort([time for book in books for time in book.forecasts.times()])

    def count(self, method: Method, moment: float) -> int:
        """How many of the things that the method learns from had come in by then."""
        if method.learns_from == "forecasts":
            return int(self._forecasts.searchsorted(moment, "right"))
        return int((self._start <= moment).sum())

    def window(self, moment: float, size: int, *, unresolved: bool) -> list[Sample]:
        """The training window as the engine held it then, with outcomes not yet corrected."""
        current = np.flatnonzero((self._start <= moment) & (moment < self._end))
        samples = training_window(filter(None, (self._samples[at] for at in current)), size)
        if unresolved:
            waiting = self._opened <= moment
            waiting[self._owner[current]] = False
            books = (_as_of(self._books[at], moment) for at in np.flatnonzero(waiting)[-size:])
            fitting = (book for book in books if book.kind == self.kind)
            samples += [sample for book in fitting if (sample := standing_sample(book)[0])]
        return samples


class History:
    """Takes packets in any order. Nothing is computed until all have been read."""

    def __init__(self, settings: Settings) -> None:
        self._shard = Shard(replace(settings, method=Mean.name, domains={}))

    def read(self, packet: Packet) -> list[Rejection]:
        self._shard.apply(packet, self._shard.version + 1)
        return self._shard.take_changes().rejections

    def timelines(self) -> list[Timeline]:
        """One for each domain and kind that has a resolved question."""
        settle([self._shard])
        self._shard.take_changes()
        groups: defaultdict[tuple[str, Kind], list[Book]] = defaultdict(list)
        for book in self._shard.books.values():
            if book.kind and book.forecasts:
                groups[book.domain, book.kind].append(book)
        timelines = (Timeline(*key, books) for key, books in sorted(groups.items()))
        return [timeline for timeline in timelines if timeline.cases]

    def track_records(self, timeline: Timeline) -> list[ScoreEvent]:
        domain, kind = timeline.domain, timeline.kind
        ledger = self._shard.ledger(domain, kind, "forecasters")
        tallies = [self._shard.tallies[domain]]
        return Standings(
            domain, Mean(), tallies, {(kind, "forecasters"): ledger}, {}
        ).score_events()


def _case(book: Book, answered: Sample) -> Case:
    asked, _ = standing_sample(book)
    assert asked
    return Case(asked, answered, min(book.cutoff, nextafter(book.first_outcome_time(), -inf)))


def _spells(book: Book) -> Iterator[tuple[float, float, Sample | None]]:
    """From when to when the question was resolved or void, and what it taught meanwhile."""
    moments = {resolution.time for resolution in book.resolutions if not resolution.refused}
    if book.terms.time > min(moments, default=inf):
        moments.add(book.terms.time)
    for start, end in pairwise([*sorted(moments), inf]):
        past = book if end == inf else _as_of(book, start)
        if not past.is_unresolved and past.kind == book.kind:
            yield start, end, book.scored if past is book else _scored(past)


def _scored(book: Book) -> Sample | None:
    sample, time = standing_sample(book)
    if sample:
        [book.estimate] = estimates(Aggregator(Mean()), None, [sample], [time])
    return scored_sample(book)


def _as_of(book: Book, moment: float) -> Book:
    """A copy of the book without the events dated after the moment."""
    dated = {name: when for name, when in book.terms.dated.items() if when[0] <= moment}
    terms = Terms(
        **{name: getattr(book.terms, name) for name in dated},
        declared={name: when for name, when in book.terms.declared.items() if when[0] <= moment},
        named={name: time for name, time in book.terms.named.items() if time <= moment},
    )
    forecasts = book.forecasts.take(range(book.forecasts.count_until(moment)))
    resolutions = [copy(each) for each in book.resolutions if each.time <= moment]
    past = Book(book.domain, book.question, terms, forecasts, resolutions)
    past.review(moment)
    return past

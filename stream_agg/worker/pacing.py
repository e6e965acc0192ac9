"""The workers' side of pacing: catching up with a sender, and telling it when to go on.

Every worker takes up every request. Each says when it has read its own input partitions to their
ends. Once all are read, each waits for the shards and helps with the refits, and the first to see
them made answers. So no worker is needed in particular. Every wait is for a mark that was taken
when it began, so other traffic cannot prolong it.
"""

import logging
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from itertools import product
from math import inf

from confluent_kafka import Consumer, KafkaException

from stream_agg.engine.domain import DomainSummary, by_scope
from stream_agg.engine.refits import RefitStatus, evidence_count, is_refit_due, learns
from stream_agg.errors import StreamAggError
from stream_agg.events.kinds import KINDS, Kind
from stream_agg.kafka.clients import QUIET, consumer_config, create, request_timeout
from stream_agg.kafka.group import Membership
from stream_agg.kafka.pacing import REPEAT_SECONDS, Answer, PacingChannel, Progress, Request, Room
from stream_agg.kafka.partitions import Offsets, Partition, close_in_background, end_offsets
from stream_agg.kafka.topics import INPUTS, Topic, ensure_topics
from stream_agg.settings import Settings
from stream_agg.store.connection import UNAVAILABLE
from stream_agg.store.overview import Overview
from stream_agg.worker.intake import PendingWatermarks
from stream_agg.worker.scheduler import Scheduler, Statuses, Summaries

log = logging.getLogger(__name__)

_SHORTEST_POLL, _LONGEST_POLL = 0.004, 0.25
_POLL_SHARE = 0.1
"""Between those, a request is looked at again after this share of the time that it has taken."""
_PACED_SECONDS = 5.0
"""For so long after its last request, a sender is taken to be still there."""
_RETRY_SECONDS, _RECONNECT_SECONDS = 2.0, 120.0
_LEAST_ROOM = 0.01
"""As a share of a domain's evidence. A rare kind, or events that were sent before, could otherwise
keep a refit one outcome away for the whole of a file.
"""

_NO_STATUS = RefitStatus()


@dataclass
class _Task:
    """A request that this worker is at."""

    request: Request
    steps: Iterator[int] = field(init=False)
    """Each looks once, and gives how much is left."""
    left: int = 0
    read: set[Partition] = field(default_factory=set)
    """The input partitions that any worker has read far enough."""
    began: float = field(default_factory=time.monotonic)
    repeated: float = field(default_factory=time.monotonic)


class PacingResponder:
    """Senders can do without it, so no trouble with the pacing topic stops a worker."""

    _channel: PacingChannel

    def __init__(
        self,
        settings: Settings,
        topics: Mapping[str, Topic],
        overview: Overview,
        membership: Membership,
        watermarks: PendingWatermarks,
        scheduler: Scheduler,
    ) -> None:
        self._settings, self._overview, self._membership = settings, overview, membership
        self._watermarks, self._scheduler = watermarks, scheduler
        self._inputs, self._shards = (
            {Partition(topics[x].name, at) for x in roles for at in range(topics[x].partitions)}
            for roles in (INPUTS, ["shards"])
        )
        self._offsets: Consumer | None = None
        try:
            ensure_topics(settings, ["pacing"])
        except StreamAggError as error:
            log.warning("`stream-agg send` cannot keep pace with this worker: %s", error)

    def run(self, stopping: threading.Event) -> None:
        is_missing = False
        while not stopping.is_set():
            try:
                if is_missing:
                    ensure_topics(self._settings, ["pacing"])
                with closing(PacingChannel(self._settings)) as self._channel:
                    self._serve(stopping)
                is_missing = False
            except StreamAggError:
                stopping.wait(_RECONNECT_SECONDS)
            except (KafkaException, *UNAVAILABLE):  # Other parts report an outage.
                is_missing = True
                stopping.wait(_RETRY_SECONDS)
            if self._offsets:
                close_in_background(self._offsets)
                self._offsets = None
        self._scheduler.wakeup.set()

    def _serve(self, stopping: threading.Event) -> None:
        """Return after a long silence, since a client can lose a partition's leader for good."""
        tasks: dict[str, _Task] = {}
        heard_at = time.monotonic()
        while not stopping.is_set() and (now := time.monotonic()) < heard_at + _RECONNECT_SECONDS:
            pause = _POLL_SHARE * min((now - each.began for each in tasks.values()), default=inf)
            match self._channel.take(min(max(pause, _SHORTEST_POLL), _LONGEST_POLL)):
                case Request() as request:
                    heard_at = time.monotonic()
                    self._take_up(request, tasks)
                case Progress(id, _, read) if id in tasks:
                    tasks[id].read.update(read)
                case Answer(id):
                    tasks.pop(id, None)
            for id, task in list(tasks.items()):
                task.left = next(task.steps, 0)
                if not task.left or task.repeated + _PACED_SECONDS < time.monotonic():
                    del tasks[id]

    def _take_up(self, request: Request, tasks: dict[str, _Task]) -> None:
        now, scheduler = time.monotonic(), self._scheduler
        self._watermarks.hurried_until = now + _PACED_SECONDS
        paced = {domain: until for domain, until in scheduler.paced_until.items() if until > now}
        until = now + (REPEAT_SECONDS if request.is_last else _PACED_SECONDS)
        scheduler.paced_until = paced | dict.fromkeys(request.domains, until)
        if task := tasks.get(request.id):
            task.repeated = now
            self._tell(task)
        else:
            tasks[request.id] = task = _Task(request)
            task.steps = self._fulfil(task)

    def _tell(self, task: _Task) -> None:
        self._channel.post(Progress(task.request.id, task.left, sorted(task.read)))

    def _fulfil(self, task: _Task) -> Iterator[int]:
        request = task.request
        yield from self._read_input(task)
        yield from self._apply_logs()
        before = self._overview.models.refit_statuses()
        summaries = {domain: self._overview.summaries_of(domain) for domain in request.domains}
        scopes = by_scope(summaries)
        while left := self._scheduler.hurry(self._outstanding_refits(scopes, before), task.began):
            yield left
        if request.is_last:
            yield from self._apply_logs()
            yield from self._finish_passes(request.domains)
        statuses = self._overview.models.refit_statuses()
        room = {name: self._room(name, each, statuses) for name, each in summaries.items()}
        self._channel.post(Answer(request.id, room))

    def _read_input(self, task: _Task) -> Iterator[int]:
        """Intake acknowledges a record once every shard's log has what follows from it."""
        ends = self._ends(self._inputs)
        while unread := self._inputs - task.read:
            offsets = assignment.offsets if (assignment := self._membership.assignment) else {}
            behind = {each: ends[each] - offsets[each] for each in unread if each in offsets}
            if behind and max(behind.values()) <= 0:
                task.read.update(behind)
                self._tell(task)
            else:
                yield len(unread) + sum(max(each, 0) for each in behind.values())

    def _apply_logs(self) -> Iterator[int]:
        ends = [end for _, end in sorted(self._ends(self._shards).items())]
        while left := sum(
            max(end - position.offset, 0)
            for end, position in zip(ends, self._overview.positions(), strict=True)
        ):
            yield left

    def _outstanding_refits(
        self, scopes: Summaries, before: Statuses
    ) -> Iterator[tuple[str, Kind]]:
        """Those that these summaries call for, and that have not been made since `before`."""
        settings, statuses = self._overview.settings, self._overview.models.refit_statuses()
        for (scope, summaries), kind in product(scopes.items(), KINDS):
            old, status = (each.get((scope, kind), _NO_STATUS) for each in (before, statuses))
            count = evidence_count(settings.method_for(scope), kind, summaries)
            is_made = status.attempted_at != old.attempted_at and status.attempt.seen >= count
            is_due = not is_made and is_refit_due(settings, scope, kind, status, summaries, now=0)
            if is_due or not status.announced:
                yield scope, kind

    def _finish_passes(self, domains: list[str]) -> Iterator[int]:
        for domain in domains:
            marks = [each.last_outdated for each in self._overview.summaries_of(domain)]
            while left := sum(
                summary.refreshed < mark
                for summary, mark in zip(self._overview.summaries_of(domain), marks, strict=False)
            ):
                yield left

    def _room(self, domain: str, shards: list[DomainSummary], statuses: Statuses) -> Room:
        """A domain that the shards have refused has nothing to learn."""
        room: Room = {}
        sizes: Room = {}
        kinds = {kind for each in shards for kind in each.forecasts} or KINDS
        scopes = by_scope({domain: shards}) if shards else {}
        for (scope, summaries), kind in product(scopes.items(), kinds):
            if learns(method := self._overview.settings.method_for(scope), kind):
                attempt = statuses.get((scope, kind), _NO_STATUS).attempt
                basis, count = method.learns_from, evidence_count(method, kind, summaries)
                own = attempt.room(method, count)
                room[basis] = min(own, room.get(basis, own))
                sizes[basis] = max(attempt.size or count, sizes.get(basis, 0))
        return {basis: max(room[basis], int(_LEAST_ROOM * sizes[basis]), 1) for basis in room}

    def _ends(self, partitions: set[Partition]) -> Offsets:
        """By a client of its own, since a broker answers nothing else while it holds a fetch."""
        timeout = request_timeout(self._settings)
        if not self._offsets:
            self._offsets = create(Consumer, consumer_config(self._settings, {"logger": QUIET}))
        self._offsets.poll(0)  # Empties the client's queue of log lines and errors.
        return end_offsets(self._offsets, partitions, timeout)

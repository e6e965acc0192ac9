"""Sending past events no faster than the workers learn from them.

A question that ends before a refit is made does without that model for good. So the events go in
*steps*: as far as the next refit, which the workers then make before any more are sent.
"""

import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from heapq import heappop, heappush
from math import inf

from confluent_kafka import KafkaError, KafkaException

from stream_agg.events.valid import Declaration, Event, Forecast, Resolution
from stream_agg.kafka.pacing import REPEAT_SECONDS, Answer, PacingChannel, Progress, Request, Room
from stream_agg.settings import Settings
from stream_agg.waiting import Wait

_FIRST_ROOM: Room = {"outcomes": 1, "forecasts": 100}
"""Of a domain that the workers have not yet been asked about."""
_WORTH_A_STEP = 250
"""So many events are applied before their questions end, even if no refit is due. They then get
a consensus while they are open, and no outcome overtakes its forecasts.
"""
_MOST_DOMAINS = 1000
"""Their names must fit in one record."""
_ANSWER_SECONDS = 5.0
"""A worker that is running says something within this time."""
_RESTART_SECONDS = 30.0
"""Within this time, a worker that has died is restarted or another has taken its place."""


class Steps:
    """Decides where a step ends. That is never between two events of the same time."""

    def __init__(self, now: float) -> None:
        self._now, self._time = now, -inf
        self._room: dict[str, Room] = {}
        self._closes: defaultdict[str, list[float]] = defaultdict(list)
        self._is_refit_due = False
        self._taken: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """For each domain, how many events of each sort this step has."""

    def ends_before(self, event: Event) -> bool:
        """Events that are dated after the sending began are live, and nothing holds them up."""
        if event.time >= self._now:
            return False
        if len(self._taken) >= _MOST_DOMAINS:
            return True
        if event.time == self._time:
            return False
        closes, taken = self._closes.get(event.domain), self._taken.get(event.domain)
        ends_question = isinstance(event.body, Resolution) or (closes and closes[0] < event.time)
        is_worth_it = taken and taken.total() >= _WORTH_A_STEP and self._room_in(event.domain)
        return self._is_refit_due or bool(ends_question and is_worth_it)

    def add(self, event: Event) -> None:
        body, taken, closes = event.body, self._taken[event.domain], self._closes[event.domain]
        sort = {Forecast: "forecasts", Resolution: "outcomes"}.get(type(body), "others")
        taken[sort] += 1
        self._is_refit_due |= taken[sort] >= self._room_in(event.domain).get(sort, inf)
        self._time = event.time
        while closes and closes[0] < event.time:
            heappop(closes)
        if isinstance(body, Declaration) and body.closes is not None:
            heappush(closes, body.closes)

    def domains(self, *, of_all_steps: bool) -> list[str]:
        """As many as a request can name."""
        return list({**self._taken, **self._room} if of_all_steps else self._taken)[:_MOST_DOMAINS]

    def begin(self, room: dict[str, Room]) -> None:
        """Start the next step, with what the workers said of the last one's domains."""
        self._room |= room
        self._taken.clear()
        self._is_refit_due = False

    def _room_in(self, domain: str) -> Room:
        return self._room.get(domain, _FIRST_ROOM)


class _NoAnswerError(Exception):
    """Says why it is no use to wait for the workers."""


class Pacer:
    """Waits for the workers between steps. If they fail it, it says so and waits no more.

    Events that reach Kafka early cost only the accuracy of past questions, which is less harm than
    events that are never sent. `flush` returns once Kafka has all events so far.
    """

    def __init__(
        self, settings: Settings, flush: Callable[[], None], say: Callable[[str], None]
    ) -> None:
        self._settings, self._flush, self._say = settings, flush, say
        self._steps: Steps | None = Steps(time.time())
        self._channel: PacingChannel | None = None
        self._has_heard = False

    def admit(self, event: Event) -> None:
        """Return once the event may be sent."""
        if self._steps and self._steps.ends_before(event):
            self._end_step(self._steps, is_last=False)
        if self._steps:
            self._steps.add(event)

    def finish(self) -> None:
        """Return once the workers have applied all events, and learned from them."""
        if self._steps:
            self._end_step(self._steps, is_last=True)
        if self._channel:
            self._channel.close()

    def _end_step(self, steps: Steps, *, is_last: bool) -> None:
        self._flush()
        request = Request(uuid.uuid4().hex, steps.domains(of_all_steps=is_last), is_last)
        try:
            steps.begin(self._ask(request).room)
        except _NoAnswerError as error:
            self._steps = None
            if is_last:
                self._say(f"{error}; the events wait in Kafka")
            else:
                self._say(
                    f"{error}; sending the rest at once, so most of its past questions will be "
                    "combined without a model"
                )

    def _ask(self, request: Request) -> Answer:
        silence, standstill, seen = Wait(), Wait(), set[int]()
        has_warned, stall_seconds = False, self._settings.stall_seconds
        while True:
            silence.begin()
            for message in self._replies(request):
                self._has_heard = True
                if isinstance(message, Answer):
                    return message
                silence.end()
                if message.left not in seen:
                    seen.add(message.left)
                    standstill.end()
                standstill.begin()
            if silence.seconds > (patience := self._patience(request)):
                raise _NoAnswerError(self._no_worker())
            if standstill.seconds > stall_seconds:
                raise _NoAnswerError(f"the workers have made no progress for {stall_seconds:g} s")
            if silence.seconds > _ANSWER_SECONDS and not has_warned:
                self._say(f"{self._no_worker()}; waiting up to {patience:g} s for one")
                has_warned = True

    def _replies(self, request: Request) -> Iterator[Answer | Progress]:
        """Post the request, and yield what the workers say until it is time to repeat it."""
        try:
            self._channel = channel = self._channel or PacingChannel(self._settings)
            channel.post(request)
            repeat_at = time.monotonic() + REPEAT_SECONDS
            while (left := repeat_at - time.monotonic()) > 0:
                message = channel.take(left)
                if isinstance(message, Answer | Progress) and message.id == request.id:
                    yield message
        except KafkaException as error:
            self._recover(error.args[0], request)

    def _patience(self, request: Request) -> float:
        """For how long the workers may be silent. One may be starting just now."""
        if self._has_heard:
            return min(_RESTART_SECONDS, self._settings.stall_seconds)
        return _ANSWER_SECONDS if request.is_last else self._settings.connect_timeout_seconds

    def _no_worker(self) -> str:
        if self._has_heard:
            return "no worker answers any more"
        lacking = "" if self._channel else f", or none could make {self._settings.topic('pacing')}"
        return f"no worker is running under the prefix {self._settings.prefix}{lacking}"

    def _recover(self, error: KafkaError, request: Request) -> None:
        """Prepare to try the topic again, unless that is of no use. A worker creates it."""
        if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            topic = self._settings.topic("pacing")
            raise _NoAnswerError(f"to keep pace, this principal needs Read and Write on {topic}")
        is_missing = error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART
        if is_missing and request.is_last and not self._has_heard:
            raise _NoAnswerError(self._no_worker())
        if self._channel:
            self._channel.close()
        self._channel = None
        time.sleep(REPEAT_SECONDS)

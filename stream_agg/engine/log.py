"""The entries of a shard's log. Everything that can change a consensus is one of these."""

from collections.abc import Iterable, Iterator
from hashlib import blake2b
from operator import attrgetter

from msgspec import Struct, field

from stream_agg.engine.forecasts import Forecasts
from stream_agg.engine.items import decode_items, encode_item
from stream_agg.events.kinds import Kind
from stream_agg.events.rejection import Origin
from stream_agg.events.valid import INDEX_BITS, Event, Forecast

_MAX_RUN = 32
"""Books check their limits every few hundred forecasts; a run that spans a check goes in singly."""


class Run(Struct, array_like=True, gc=False):
    """The next events on a leading event's question: forecasts of one form, in a book's order.

    Most of a backlog travels like this, and joins its books at a cost per run, not per event.
    """

    forecasts: Forecasts = field(default_factory=Forecasts)
    origins: bytearray = bytearray()
    """Each one's position, key and bytes, as `items`."""
    last_position: int = -1

    def append(self, event: Event) -> bool:
        """Add an event, if it can go on the run."""
        body, forecasts = event.body, self.forecasts
        has_room = len(forecasts.forecasters) < _MAX_RUN
        if has_room and type(body) is Forecast and forecasts.append(body):
            self.origins += encode_item((event.position, event.key, event.raw))
            self.last_position = event.position
            return True
        return False

    def events(self, lead: Event) -> Iterator[Event]:
        origins = decode_items(self.origins, len(self.forecasts))
        for forecast, origin in zip(self.forecasts, origins, strict=True):
            yield Event(lead.domain, lead.question, forecast, *origin)


class ModelPart(Struct, array_like=True, gc=False):
    """A stretch of the bytes of a `FittedModel` that is too large for one Kafka record."""

    domain: str
    kind: Kind
    version: int
    digest: bytes
    """A hash of the whole model. It keeps the parts of different models apart."""
    size: int
    """The length of the whole model in bytes."""
    start: int
    data: bytes


class Packet(Struct, tag=0, array_like=True, gc=False):
    """Events of one input partition, in its order, that belong to one shard."""

    topic: str
    topic_id: str
    partition: int
    received: float
    """The wall clock at intake. Retention runs on it, so that replaying a log is deterministic."""
    events: list[Event]
    clocks: dict[str, float]
    """The newest event time read in each domain, for this shard or any other."""
    runs: dict[int, Run] = {}
    """More events, by the position of the one in `events` that they follow."""
    model_part: ModelPart | None = None
    """A part travels in an otherwise empty packet, which any reader of the format can decode."""

    def count(self) -> int:
        return len(self.events) + sum([len(run.forecasts) for run in self.runs.values()])

    def last_position(self) -> int:
        return max([self.events[-1].position, *(run.last_position for run in self.runs.values())])

    def newest_stamp(self) -> int:
        stamps = [max(run.forecasts.stamps()) for run in self.runs.values()]
        return max(stamps + [event.body.stamp for event in self.events])

    def origin_of(self, event: Event) -> Origin:
        offset = event.position >> INDEX_BITS
        return Origin(self.topic, self.partition, offset, event.key, event.raw, event.body.stamp)

    def unfolded(self) -> list[Event]:
        """All events, those in runs too, in their order."""
        leads = (event for event in self.events if event.position in self.runs)
        led = [event for lead in leads for event in self.runs[lead.position].events(lead)]
        return sorted(self.events + led, key=attrgetter("position"))


class FittedModel(Struct, tag=1, array_like=True, frozen=True, gc=False):
    """A new model for one kind of question in one domain."""

    domain: str
    kind: Kind
    method: str
    version: int
    time: float
    """The newest event time in the evidence."""
    questions: int
    series: bytes
    model: bytes


Entry = Packet | FittedModel


def shard_of(domain: str, question: str, shards: int) -> int:
    """The shard that owns a question. Stored state depends on this never changing."""
    digest = blake2b(f"{domain}\0{question}".encode(), digest_size=8).digest()
    return int.from_bytes(digest) % shards


def clocks_of(events: Iterable[Event], now: float) -> dict[str, float]:
    """The newest time in each domain. One ahead of the wall clock closes nothing early."""
    newest: dict[str, float] = {}
    for event in events:
        time = event.body.time
        if time >= newest.get(event.domain, time):
            newest[event.domain] = time
    return {domain: min(time, now) for domain, time in newest.items()}

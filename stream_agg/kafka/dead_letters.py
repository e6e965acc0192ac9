"""Reading dead letters back, and sending them to where they came from."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from confluent_kafka import Message

from stream_agg.errors import StreamAggError
from stream_agg.events.limits import MAX_EVENT_BYTES
from stream_agg.events.rejection import Origin
from stream_agg.kafka.publisher import Publisher, RecordTooLargeError
from stream_agg.kafka.reading import records
from stream_agg.kafka.topics import INPUTS, existing_topic
from stream_agg.settings import Settings


class Place(NamedTuple):
    """Where a letter lies in the dead-letter topic, which as a rule has one partition."""

    partition: int
    offset: int

    def __str__(self) -> str:
        return f"{self.partition}:{self.offset}" if self.partition else str(self.offset)


@dataclass(frozen=True)
class DeadLetter:
    place: Place
    stamp: int
    """When it was rejected, in epoch milliseconds."""
    reason: str
    detail: str
    origin: Origin
    truncated: bool

    @classmethod
    def of(cls, record: Message) -> Self:
        """A record that something else wrote to the topic has an empty reason and origin."""
        headers = {
            name: value.decode(errors="replace") if isinstance(value, bytes) else ""
            for name, value in dict(record.headers() or ()).items()
        }
        numbers = (_number(headers.get(name, "")) for name in ("partition", "offset", "timestamp"))
        partition, offset, stamp = numbers
        return cls(
            Place(record.partition() or 0, record.offset() or 0),
            record.timestamp()[1],
            headers.get("reason", ""),
            headers.get("detail", ""),
            Origin(
                headers.get("topic", ""), partition, offset, record.key(), record.value(), stamp
            ),
            "truncated" in headers,
        )


def dead_letters(
    settings: Settings, reasons: Collection[str] = (), places: Collection[Place] = ()
) -> Iterator[DeadLetter]:
    """The letters there are now that have one of the reasons and places, where any are given."""
    topic, unseen = existing_topic(settings, "dead-letters"), set(places)
    for letter in map(DeadLetter.of, records(settings, topic)):
        unseen.discard(letter.place)
        if (not reasons or letter.reason in reasons) and (not places or letter.place in places):
            yield letter
    if unseen:
        raise StreamAggError(
            f"{topic.name} holds nothing at offset {', '.join(map(str, sorted(unseen)))}; "
            "`stream-agg dead-letters list` shows the offsets"
        )


class Resender:
    def __init__(self, settings: Settings) -> None:
        self._inputs = {settings.topic(role) for role in INPUTS}
        self.publisher = Publisher(settings, patience=60)
        self._seen: set[tuple[str, int, int, int]] = set()
        self.sent = 0

    def resend(self, letter: DeadLetter) -> str | None:
        """Send a letter's key and value to its topic, or say why not."""
        origin = letter.origin
        # A letter can repeat after a crash. Its event is sent only once.
        identity = (origin.topic, origin.partition, origin.offset, hash(origin.value))
        if identity in self._seen:
            return None
        self._seen.add(identity)
        if letter.truncated:
            return "it was truncated, so only its producer has the whole record"
        if origin.topic not in self._inputs:
            return f"it came from {origin.topic!r}, which is not an input topic"
        is_large = len(origin.key or b"") + len(origin.value or b"") > MAX_EVENT_BYTES
        try:
            # An undated event takes its record's timestamp, and must not overtake newer ones.
            stamp = origin.stamp if origin.stamp > 0 else letter.stamp
            self.publisher.send(origin.topic, origin.key, origin.value, timestamp=stamp)
            if is_large:
                self.publisher.flush()
        except RecordTooLargeError:
            return f"it is larger than {origin.topic} allows"
        self.sent += 1
        return None


def _number(text: str) -> int:
    return int(text) if text.isdecimal() else -1

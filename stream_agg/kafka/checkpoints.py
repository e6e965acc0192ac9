"""The checkpoint topic: named sequences of byte strings, kept safe from compaction and crashes.

Each name has *generations*. One starts with a whole copy and is then added to, in numbered records
called *parts*. Every part has a key of its own, so a checkpoint that is never finished overwrites
nothing. A generation holds up to its last *closing* part that no missing part precedes. Once a new
one has its first closing part, the older ones get tombstones, and compaction removes them.
"""

import logging
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import msgspec
from confluent_kafka import Message
from msgspec import Struct

from stream_agg.engine.format import FORMAT, is_framed, require_known
from stream_agg.errors import StreamAggError
from stream_agg.kafka.fetcher import offset_of
from stream_agg.kafka.partitions import partition_reader
from stream_agg.kafka.publisher import Publisher, RecordTooLargeError
from stream_agg.kafka.shard_writer import PACKET_BYTES
from stream_agg.kafka.topics import Topic
from stream_agg.settings import Settings

log = logging.getLogger(__name__)

_LENGTH_BYTES = 4
_PARTS_IN_FLIGHT = 4
_SMALLEST_PART = 1000


class UnreadableError(StreamAggError):
    """A checkpoint cannot be read now."""


class Name(NamedTuple):
    """What a checkpoint is of."""

    text: str
    shard: int | None
    """None for a model, and for the input's offsets."""

    @classmethod
    def of_shard(cls, number: int, shards: int) -> "Name":
        return cls(f"shard-{number}-of-{shards}", number)

    @classmethod
    def of_model(cls, domain: str, kind: str) -> "Name":
        return cls(f"model-{kind}-{domain}", None)


class Position(Struct, array_like=True, frozen=True):
    """Where in its log a shard was."""

    log_id: str = ""
    offset: int = 0
    since: int = 0
    """Its offset when the generation was begun. Nothing in the generation is older."""
    replaces: str = ""
    """From `state reshard`: the id of the old log. While that is in use, this is void."""


class _Key(Struct, array_like=True, frozen=True):
    name: str
    generation: int
    writer: str
    """Keeps apart the generations of two workers that both take themselves for the owner."""
    number: int


_NO_KEY = _Key("", 0, "", 0)
NO_CHECKPOINT = msgspec.json.encode(_NO_KEY)
"""A key that is well-formed, and that no part has."""


class _Part(Struct, array_like=True):
    closes: Position | None
    data: memoryview


@dataclass(frozen=True)
class Checkpoint:
    """A generation, up to a closing part."""

    name: Name
    generation: int
    writer: str
    parts: int
    position: Position


class _Found(NamedTuple):
    offset: int
    closes: Position | None


class Checkpoints:
    """Reads and writes the topic, for one thread. It remembers what it has read of it."""

    def __init__(self, settings: Settings, topic: Topic) -> None:
        self._settings, self._topic = settings, topic
        self._found: defaultdict[int, defaultdict[str, dict[_Key, _Found]]]
        self._found = defaultdict(lambda: defaultdict(dict))
        self._read_until: dict[int, int] = {}
        self._part_bytes = PACKET_BYTES

    def newest(self, name: Name) -> Checkpoint | None:
        """The newest complete checkpoint that the topic holds now. Raises `UnreadableError`."""
        self._catch_up(self._partition(name))
        found, complete = self._parts(name), []
        for first in [key for key in found if key.number == 0]:
            for number in count():
                if not (part := found.get(msgspec.structs.replace(first, number=number))):
                    break
                if part.closes:
                    ids = (first.generation, first.writer)
                    complete.append(Checkpoint(name, *ids, number + 1, part.closes))
        return max(complete, key=lambda c: (c.generation, c.position.offset, c.parts), default=None)

    def shard_counts(self) -> set[int]:
        """Each number of shards of which the first has any part here. Raises `UnreadableError`."""
        first = Name.of_shard(0, 0)
        self._catch_up(self._partition(first))
        stem, found = first.text.removesuffix("0"), self._found[self._partition(first)]
        return {
            int(text.removeprefix(stem)) for text in found if found[text] and text.startswith(stem)
        }

    def keep_only(self, publisher: Publisher, shards: int) -> None:
        """Drop the checkpoints of other numbers of shards. Each first shard's goes last."""
        for other in self.shard_counts() - {shards}:
            for number in reversed(range(other)):
                self.newest(name := Name.of_shard(number, other))
                self.drop(publisher, name)

    def leftovers(self, name: Name, kept: Checkpoint | None) -> list[bytes]:
        """The keys of generations older than that one, or of all, at the last call of `newest`."""
        keys = (key for key in self._parts(name) if not kept or key.generation < kept.generation)
        return list(map(msgspec.json.encode, keys))

    def read(self, checkpoint: Checkpoint) -> Iterator[bytes]:
        """What was written to a checkpoint that `newest` gave. Raises `UnreadableError`."""
        buffer = bytearray()
        for data in self._read_parts(checkpoint):
            buffer += data
            while len(buffer) >= (end := _LENGTH_BYTES + int.from_bytes(buffer[:_LENGTH_BYTES])):
                yield bytes(buffer[_LENGTH_BYTES:end])
                del buffer[:end]

    def write(
        self,
        publisher: Publisher,
        name: Name,
        items: Iterable[bytes],
        position: Callable[[], Position] = Position,
        *,
        onto: Checkpoint | None = None,
    ) -> Checkpoint:
        """Add the items to a checkpoint, or replace all. Call `newest` first.

        `position` is asked after the last item. If this raises, the last checkpoint stays valid,
        but must not be added to.
        """
        generation = 1 + max((key.generation for key in self._parts(name)), default=0)
        ids = (onto.generation, onto.writer) if onto else (generation, uuid.uuid4().hex[:12])
        numbers, buffer = count(onto.parts if onto else 0), bytearray()

        def send(closes: Position | None) -> int:
            key, data = _Key(name.text, *ids, next(numbers)), bytes(buffer[: self._part_bytes])
            del buffer[: len(data)]
            value = bytes([FORMAT]) + msgspec.msgpack.encode(_Part(closes, memoryview(data)))
            self._send(publisher, name, msgspec.json.encode(key), value)
            if closes or key.number % _PARTS_IN_FLIGHT == 0:
                publisher.flush()
            return key.number

        try:
            for item in items:
                buffer += len(item).to_bytes(_LENGTH_BYTES) + item
                while len(buffer) > self._part_bytes:
                    send(None)
            reached = position()
            checkpoint = Checkpoint(name, *ids, send(reached) + 1, reached)
        except RecordTooLargeError:
            self._part_bytes = max(self._part_bytes // 2, _SMALLEST_PART)
            raise
        self.drop(publisher, name, kept=checkpoint)
        return checkpoint

    def drop(self, publisher: Publisher, name: Name, kept: Checkpoint | None = None) -> None:
        """Write tombstones for the `leftovers`."""
        for key in self.leftovers(name, kept):
            self._send(publisher, name, key, None)
        publisher.flush()

    def _send(self, publisher: Publisher, name: Name, key: bytes, value: bytes | None) -> None:
        publisher.send(self._topic.name, key, value, partition=self._partition(name))

    def _partition(self, name: Name) -> int:
        """Models have the first, so that refitting need not read past the shards' checkpoints."""
        others = self._topic.partitions - 1
        return 0 if name.shard is None or not others else 1 + name.shard % others

    def _parts(self, name: Name) -> dict[_Key, _Found]:
        return self._found[self._partition(name)][name.text]

    def _catch_up(self, partition: int) -> None:
        found = self._found[partition]
        with partition_reader(self._settings, self._topic, partition, UnreadableError) as reader:
            if not reader.start <= self._read_until.get(partition, 0) <= reader.end:
                self._read_until[partition] = reader.start
            for record in reader.records(self._read_until.get(partition, 0)):
                key, part = self._decode(record)
                if part:
                    found[key.name][key] = _Found(offset_of(record), part.closes)
                else:
                    found[key.name].pop(key, None)
            self._read_until[partition] = reader.end
        for parts in found.values():  # A topic that is not only compacted loses its beginning.
            for key in [key for key, part in parts.items() if part.offset < reader.start]:
                del parts[key]

    def _read_parts(self, checkpoint: Checkpoint) -> Iterator[memoryview]:
        """In order. A part that was sent twice and then compacted may lie after later ones."""
        name, ids = checkpoint.name, (checkpoint.generation, checkpoint.writer)
        keys = [_Key(name.text, *ids, number) for number in range(checkpoint.parts)]
        places = {self._parts(name)[key].offset: key.number for key in keys}
        waiting: dict[int, memoryview] = {}
        wanted, partition = 0, self._partition(name)
        with partition_reader(self._settings, self._topic, partition, UnreadableError) as reader:
            for record in reader.records(min(places)):
                if offset_of(record) in places and (part := self._decode(record)[1]):
                    waiting[places[offset_of(record)]] = part.data
                while wanted in waiting:
                    yield waiting.pop(wanted)
                    wanted += 1
                if wanted == checkpoint.parts:
                    return
        raise UnreadableError(f"the checkpoint of {name.text} was replaced while it was read")

    def _decode(self, record: Message) -> tuple[_Key, _Part | None]:
        """A record that something else wrote counts as a tombstone, as it does for compaction."""
        where = f"the record at partition {record.partition()}, offset {record.offset()}"
        key, value = _NO_KEY, record.value()
        if value and value[0] > FORMAT and is_framed(value):
            require_known(value[0], f"{where} of {self._topic.name}")
        try:
            key = msgspec.json.decode(record.key() or b"", type=_Key)
            return key, msgspec.msgpack.decode(memoryview(value)[1:], type=_Part) if value else None
        except (ValueError, RecursionError):
            log.warning(
                "passing over %s of %s, which stream-agg did not write; stop its producer",
                *(where, self._topic.name),
            )
            return key, None

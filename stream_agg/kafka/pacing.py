"""The pacing topic, on which `send` asks the workers to catch up and they answer.

It is all that the two share, so a sender needs neither Redis nor the workers' settings. Nothing on
it has to arrive: a sender repeats its request until it has the answer.
"""

from contextlib import suppress

import msgspec
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from msgspec import Struct

from stream_agg.kafka.clients import (
    QUIET,
    consumer_config,
    create,
    librdkafka_config,
    request_timeout,
)
from stream_agg.kafka.partitions import Partition, close_in_background, end_offsets
from stream_agg.settings import Settings

REPEAT_SECONDS = 0.5

Room = dict[str, int]
"""How many more "outcomes" or "forecasts" a domain can take before a refit is due. What none of
its methods learns from is left out.
"""


class Request(Struct, tag="request"):
    """Asks the workers to apply all input so far, and to make the refits that are then due."""

    id: str
    domains: list[str]
    is_last: bool = False
    """Whether the new models are also to have reached the open questions."""


class Progress(Struct, tag="progress"):
    """Says that a worker is at a request."""

    id: str
    left: int
    """How many records or refits it is waiting for."""
    read: list[Partition]
    """Input partitions that have been copied to the shards' logs as far as the request needs."""


class Answer(Struct, tag="answer"):
    """Says that a request is fulfilled. Any event that is sent now comes after the new models."""

    id: str
    room: dict[str, Room]
    """By domain."""


Message = Request | Progress | Answer
_decode = msgspec.json.Decoder(Message).decode


class PacingChannel:
    """Writes to the topic, and reads what is written from now on. Raises `KafkaException`."""

    def __init__(self, settings: Settings) -> None:
        self._partition = partition = Partition(settings.topic("pacing"), 0)
        own = {"linger.ms": 0, "acks": 1, "message.timeout.ms": 5000, "logger": QUIET}
        self._producer = create(Producer, librdkafka_config(settings, own))
        self._consumer = create(Consumer, consumer_config(settings, {"logger": QUIET}))
        name, timeout = partition.topic, request_timeout(settings)
        try:
            if error := self._consumer.list_topics(name, timeout).topics[name].error:
                raise KafkaException(error)
            end = end_offsets(self._consumer, [partition], timeout)[partition]
            self._consumer.assign([TopicPartition(*partition, end)])
        except KafkaException:
            self.close()
            raise

    def post(self, message: Message) -> None:
        topic, number = self._partition
        self._producer.produce(topic, msgspec.json.encode(message), partition=number)
        self._producer.poll(0)

    def take(self, seconds: float) -> Message | None:
        """The next message, if one comes within that time. Any other record is passed over."""
        if (record := self._consumer.poll(seconds)) is None:
            return None
        if not (error := record.error()):
            with suppress(ValueError, RecursionError):
                return _decode(record.value() or b"")
        elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # It joins no group.
            raise KafkaException(error)
        return None

    def close(self) -> None:
        close_in_background(self._consumer)

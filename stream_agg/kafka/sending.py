"""Publishing events to the input topics."""

from stream_agg.engine.resends import marked
from stream_agg.events.limits import MAX_RECORD_BYTES
from stream_agg.events.output import encode
from stream_agg.events.rejection import Rejection
from stream_agg.events.valid import Description, Event, Resolution
from stream_agg.kafka.publisher import Publisher
from stream_agg.kafka.topics import INPUTS, ensure_topics
from stream_agg.settings import Settings


class Sender:
    """Sends each event as one record, keyed by its question.

    A `forecaster` event goes to every partition, since Kafka keeps order only within each.
    Otherwise a question could end before the worker has read it. The copies change nothing.
    """

    def __init__(self, settings: Settings) -> None:
        topics = ensure_topics(settings, INPUTS)
        self._forecasts, self._resolutions = (topics[role].name for role in INPUTS)
        self._partitions = [(x.name, at) for x in topics.values() for at in range(x.partitions)]
        # Unlike the worker, a command gives up on a broker that stays away.
        self.publisher = Publisher(settings, timeout=60)
        self.sent = 0

    def send(self, event: Event | Description | Rejection, *, if_new: bool = False) -> None:
        """What was rejected is sent too, unless it is too large, so that it is dead-lettered.

        With `if_new`, the event may have been sent before. It then changes nothing, and makes no
        second dead letter.
        """
        if isinstance(event, Rejection):
            if if_new or len(event.origin.value or b"") > MAX_RECORD_BYTES:
                return
            self.publisher.send(self._forecasts, None, event.origin.value)
        elif isinstance(event, Description):
            key = encode((event.domain, event.forecaster))
            for topic, partition in self._partitions:
                self.publisher.send(topic, key, event.raw, partition=partition)
        else:
            topic = self._resolutions if isinstance(event.body, Resolution) else self._forecasts
            key = encode((event.domain, event.question))
            self.publisher.send(topic, marked(key) if if_new else key, event.raw)
        self.sent += 1

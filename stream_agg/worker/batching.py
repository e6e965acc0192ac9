"""Faust on the batch path. This is the only module that touches Faust's internals.

Faust's cost is per message, so each agent gets a whole fetched round as one message. Its offset
bookkeeping expects every offset to be acknowledged, and acknowledges even when an agent fails, so
that is replaced too: the consumer waits for both agents, and only then notes offsets to commit.
It would wait for ever for a message that Faust dropped in a rebalance, so Faust may drop none.
"""

import asyncio
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import faust
from aiokafka import AIOKafkaConsumer, TopicPartition
from faust.app.base import BootStrategy
from faust.transport.drivers import aiokafka as driver
from faust.types import TP
from faust.types.tuples import ConsumerMessage

from stream_agg.kafka.clients import aiokafka_config
from stream_agg.settings import Settings
from stream_agg.worker.feed import Feed, Fetched
from stream_agg.worker.health import Health
from stream_agg.worker.records import skip_record_copies

_COMMIT_SECONDS = 0.5
_REBALANCE_POLL_SECONDS = 0.05
_PARTITION_FETCH_BYTES = 2 * 2**20
_FETCH_BYTES = 8 * 2**20
_FETCH_WAIT_MS = 25
"""Inputs and shards share one fetch request, so a long wait for either would delay the other."""


@dataclass
class Batch:
    """A round, as an agent receives it."""

    fetched: Fetched
    _done: asyncio.Future[Mapping[int, int]] = field(default_factory=asyncio.Future)

    def acknowledge(self, shard_offsets: Mapping[int, int] | None = None) -> None:
        """The round is durably processed. The aggregate agent says where each shard goes on."""
        if not self._done.cancelled():
            self._done.set_result(shard_offsets or {})

    def fail(self, error: Exception) -> None:
        if not self._done.cancelled():
            self._done.set_exception(error)


class _AsIs(faust.Schema):  # type: ignore[type-arg]
    def loads_value(self, app: Any, message: Any, **options: Any) -> Any:
        return message.value


class _Thread(driver.AIOKafkaConsumerThread):
    feed: Feed | None = None
    app: "BatchApp"

    def _create_consumer(self, loop: asyncio.AbstractEventLoop) -> AIOKafkaConsumer:
        settings = self.app.settings
        session_ms = int(settings.session_timeout_seconds * 1000)
        skip_record_copies()
        return AIOKafkaConsumer(
            **aiokafka_config(settings),
            group_id=settings.prefix,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            fetch_max_wait_ms=_FETCH_WAIT_MS,
            max_partition_fetch_bytes=_PARTITION_FETCH_BYTES,
            fetch_max_bytes=_FETCH_BYTES,
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(1000, session_ms // 3),
            rebalance_timeout_ms=2 * session_ms,
            request_timeout_ms=2 * session_ms + 10_000,
            metadata_max_age_ms=30_000,
        )

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        await super().on_partitions_revoked(revoked)
        if self.feed:
            self.feed.is_retired, self.feed = True, None

    async def on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        await super().on_partitions_assigned(assigned, generation_id)
        self.feed = Feed(self._ensure_consumer(), self.app.settings.topic("shards"), assigned)


class BatchConsumer(driver.Consumer):
    _thread: _Thread
    app: "BatchApp"

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._round = asyncio.Lock()
        self._is_assigned = False

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def run_rounds(self, stopping: asyncio.Event, health: Health) -> None:
        """Fetch, hand over, wait and commit, until `stopping`."""
        shard_offsets: Mapping[int, int] = {}
        commit_at, is_committing = 0.0, True
        while not stopping.is_set():
            if not (feed := self._thread.feed):
                health.wait_for("its partitions")
                await asyncio.sleep(_REBALANCE_POLL_SECONDS)
                continue
            fetched = await self._thread.call_thread(feed.fetch, shard_offsets)
            async with self._round:
                if not fetched or feed.is_retired or not self._is_assigned:
                    health.wait_for("Kafka")
                    continue
                shard_offsets = await self._hand_over(feed, fetched)
            if time.monotonic() >= commit_at:
                is_committing = await self._commit_acknowledged()
                commit_at = time.monotonic() + _COMMIT_SECONDS
            health.note_round(fetched, shard_offsets, is_committing=is_committing)
            fetched.release()  # Faust holds on to a message until the next one comes.
        await self._commit_acknowledged()

    async def _hand_over(self, feed: Feed, fetched: Fetched) -> Mapping[int, int]:
        topic = self.app.settings.topic("shards")
        shards = [TopicPartition(topic, number) for number in fetched.assigned_shards]
        intake, aggregate = Batch(fetched), Batch(fetched)
        await self._deliver(intake, fetched.inputs)
        if fetched.inputs and not fetched.is_backlog:
            # In a backlog the agents overlap. Otherwise, going in turn saves a round of latency.
            await intake._done
            await self._thread.call_thread(feed.top_up, fetched)
        await self._deliver(aggregate, shards)
        _, shard_offsets = await asyncio.gather(intake._done, aggregate._done)
        offsets = {TopicPartition(topic, number): at for number, at in shard_offsets.items()}
        feed.acknowledged = fetched.input_offsets | offsets
        return shard_offsets

    async def _deliver(self, batch: Batch, partitions: Iterable[TopicPartition]) -> None:
        """Faust routes a message by its partition; any of the agent's own will do."""
        if first := next(iter(partitions), None):
            route, generation = TP(*first), self.app.consumer_generation_id
            value: Any = batch
            await self.callback(
                ConsumerMessage(
                    *route, 0, time.time(), 0, None, None, value, None, generation_id=generation
                )
            )
        else:
            batch.acknowledge()

    async def _commit_acknowledged(self) -> bool:
        feed = self._thread.feed
        return await self._thread.call_thread(feed.commit) if feed else True

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        """Let the round in hand finish. One that cannot is made harmless by the fences."""
        self._is_assigned = False
        with suppress(TimeoutError):
            async with asyncio.timeout(self.app.settings.session_timeout_seconds), self._round:
                await self._commit_acknowledged()

    async def on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        await self.app.topics.on_partitions_assigned(assigned)
        if not self.app.flow_control.is_active():  # Resuming empties the agents' queues.
            self.app.flow_control.resume()
        self._is_assigned = True

    async def commit(self, *arguments: Any, **options: Any) -> bool:
        """Faust's own timer has nothing to commit."""
        return False

    async def verify_all_partitions_active(self) -> None:
        """Faust's watchdog counts single messages. `health` watches rounds instead."""


class _Transport(driver.Transport):
    Consumer = BatchConsumer


class _Boot(BootStrategy):
    def server(self) -> Iterable[Any]:
        """No tables, leader, replies, producer or web server."""
        return [self.app.consumer, self.app.agents, self.app.topics]


class BatchApp(faust.App):
    BootStrategy = _Boot
    consumer: BatchConsumer

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        super().__init__(
            settings.prefix,
            broker=[f"kafka://{address.strip()}" for address in settings.broker.split(",")],
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,
            loop=asyncio.get_running_loop(),
        )

    @property
    def consumer_generation_id(self) -> int:
        """Faust skips messages of an earlier generation. Here the fences make them harmless."""
        return 0

    @consumer_generation_id.setter
    def consumer_generation_id(self, generation: int) -> None:
        pass

    def batches(self, *topics: str) -> faust.TopicT:
        """A topic whose messages are `Batch`es."""
        return self.topic(*dict.fromkeys(topics), schema=_AsIs(), acks=False)

    def _new_transport(self) -> _Transport:
        return _Transport(self.conf.broker_consumer, self)

    async def on_first_start(self) -> None:
        """Without tables, there is no data directory to make and nothing to wait for."""
        self.tables._tables_registered.set()  # type: ignore[attr-defined]

    async def on_started(self) -> None:
        pass

    async def on_stop(self) -> None:
        pass

    def on_rebalance_start(self) -> None:
        pass

"""The Faust app and its two agents. For each batch, an agent processes and then acknowledges.

Faust's own consumer costs more for each record than all of our processing, and acknowledges a
record even when its agent fails. So librdkafka reads, each batch reaches its agent as one message
on an in-memory channel, and the Faust app runs without Kafka.
"""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterable, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import faust
from faust.app import BootStrategy

from stream_agg.kafka.fetcher import Fetcher
from stream_agg.kafka.group import Assignment, Membership
from stream_agg.kafka.input_reader import FETCH_BYTES, WAIT_SECONDS, InputBatch, InputReader
from stream_agg.kafka.partitions import Offsets, Partition
from stream_agg.kafka.shard_reader import ShardBatch, ShardReader
from stream_agg.settings import Settings
from stream_agg.waiting import Wait
from stream_agg.worker.aggregate import Aggregate
from stream_agg.worker.crash_loop import CrashLoop
from stream_agg.worker.input_offsets import InputOffsets
from stream_agg.worker.intake import Intake
from stream_agg.worker.mappings import Mappings
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.turns import Turns

B = TypeVar("B")
T = TypeVar("T")

_REBALANCE_POLL_SECONDS = 0.02


class _WithoutKafka(BootStrategy):
    enable_kafka = False
    enable_web = False


class App(faust.App):
    """A Faust app that runs agents, and has no Kafka client, tables or web server of its own."""

    BootStrategy = _WithoutKafka

    def __init__(self, name: str, loop: asyncio.AbstractEventLoop) -> None:
        # Faust would take settings from variables as common as BROKER_URL and WEB_PORT.
        super().__init__(name, loop=loop, env={})

    async def on_first_start(self) -> None:
        """Make no directory for tables, so that the file system may be read-only."""

    async def on_started(self) -> None:
        """Open the channels. Faust would first wait for partitions and for its tables."""
        self.flow_control.resume()


@dataclass
class _Message(Generic[B]):
    batch: B
    done: asyncio.Future[None] = field(default_factory=asyncio.Future)


class Agent(ABC, Generic[B]):
    """A Faust agent, with the loop that reads its batches and sends them to its channel.

    Reading and processing run in the agent's own thread, so that the event loop goes on answering
    probes. Each assignment is read afresh, so what was in flight at a rebalance is read again.
    """

    _assignment: Assignment

    def __init__(self, settings: Settings, app: App, name: str) -> None:
        self._settings, self._channel = settings, app.channel()
        app.agent(self._channel, name=name)(self._consume)
        # A thread each: malloc keeps every thread's peak, so sharing them would add the peaks up.
        self._thread = ThreadPoolExecutor(1, name)
        self.starving, self.working = Wait(), Wait()

    async def _consume(self, messages: AsyncIterable[_Message[B]]) -> None:
        """An error goes to the sender: Faust would restart the agent and skip the batch."""
        async for message in messages:
            try:
                offsets = await self._in_thread(self._process, message.batch)
                self._assignment.acknowledge(offsets)
                message.done.set_result(None)
            except Exception as error:
                message.done.set_exception(error)
            del message.batch  # Faust keeps a message until the next one comes.

    async def feed(self, membership: Membership, ends: Offsets, stopping: asyncio.Event) -> None:
        """Send batches until `stopping`, and finish the one in hand. Raises what the agent did."""
        while not stopping.is_set():
            if not (assignment := membership.assignment):
                await asyncio.sleep(_REBALANCE_POLL_SECONDS)
                continue
            self._assignment, fetcher = assignment, self._new_fetcher(ends)
            try:
                self._begin(fetcher)
                while not (stopping.is_set() or assignment.is_revoked):
                    with self.working:
                        await self._feed_until_acknowledged()
            finally:
                self._thread.submit(fetcher.close)  # After a read that may still be running.

    async def _feed_until_acknowledged(self) -> None:
        """That is one batch, as a rule. A rebalance waits for it, so that it is not read twice."""
        message = _Message(await self._in_thread(self._read))
        with self._assignment.holding() as is_in_time:
            if is_in_time:
                await self._send(message)
                while self._defers_acknowledgement():
                    await self._send(_Message(await self._in_thread(self._read)))

    async def _send(self, message: _Message[B]) -> None:
        await self._channel.send(value=message)
        await asyncio.shield(message.done)

    def _in_thread(self, function: Callable[..., T], *arguments: Any) -> Awaitable[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    def _new_fetcher(self, ends: Offsets) -> Fetcher:
        return Fetcher(self._settings, ends, self.starving)

    @abstractmethod
    def _begin(self, fetcher: Fetcher) -> None:
        """Prepare to read the agent's share of a new assignment."""

    @abstractmethod
    def _read(self) -> B:
        """The next batch, which is empty if nothing comes for a moment."""

    @abstractmethod
    def _process(self, batch: B) -> Offsets:
        """Process a batch durably, and return the offsets that may now be committed."""

    def _defers_acknowledgement(self) -> bool:
        """Whether the last batch's offsets will come only with those of a later batch."""
        return False


class IntakeAgent(Agent[InputBatch]):
    def __init__(
        self,
        settings: Settings,
        app: App,
        intake: Intake,
        offsets: InputOffsets,
        crash_loop: CrashLoop,
        mappings: Callable[[], Mappings],
        metrics: Metrics,
    ) -> None:
        super().__init__(settings, app, "intake")
        self._intake, self._offsets, self._metrics = intake, offsets, metrics
        self._crash_loop, self._make_mappings = crash_loop, mappings
        self.holding_back = Wait()
        """Runs while records wait for the schema registry."""
        self.recalling = Wait()
        """Runs while the state is needed to tell how far the input was read."""

    def _new_fetcher(self, ends: Offsets) -> Fetcher:
        return Fetcher(self._settings, ends, self.starving, FETCH_BYTES)

    def _begin(self, fetcher: Fetcher) -> None:
        self._fetcher, self._mappings = fetcher, self._make_mappings()
        self._reader: InputReader | None = None

    def _open(self) -> InputReader | None:
        """Go on from where reading stopped, so that the reader reports what is gone since."""
        offsets = {
            partition: offset
            for topic in self._settings.input_topics()
            for partition, offset in self._assignment.offsets.items()
            if partition.topic == topic
        }
        if uncertain := self._assignment.uncertain & offsets.keys():
            self.recalling.begin()
            if (reached := self._offsets.reached(uncertain)) is None:
                return None
            offsets |= {each: min(offset, offsets[each]) for each, offset in reached.items()}
        if (earlier := self._mappings.take_up(offsets)) is None:
            self.recalling.begin()
            return None
        self.recalling.end()
        if seconds := self._crash_loop.begin_reading(offsets):
            self._fetcher.fetch_singly(seconds)
        inputs, on_lost = self._intake.inputs, self._metrics.input_lost.inc
        inputs.read_as_before(earlier)
        return InputReader(self._fetcher, offsets, on_lost, inputs.sources, inputs.lacking_schemas)

    def _read(self) -> InputBatch:
        self._reader = self._reader or self._open()
        if not self._reader:
            time.sleep(WAIT_SECONDS)
            return InputBatch({}, {})
        self._intake.turns.await_stored()
        self._intake.turns.give_way()
        batch = self._reader.read(min(WAIT_SECONDS, self._intake.watermarks.seconds_until_due()))
        if self._reader.held:
            self.holding_back.begin(certain=True)
        else:
            self.holding_back.end()
        return batch

    def _process(self, batch: InputBatch) -> Offsets:
        if batch.records or self._intake.watermarks:
            self._intake.process(batch.records)
        self._intake.reject(batch.rejections)
        return {} if self._defers_acknowledgement() else batch.offsets

    def _defers_acknowledgement(self) -> bool:
        return bool(self._intake.watermarks)


class AggregateAgent(Agent[ShardBatch]):
    """Redis says where a shard goes on. Its committed offset only shows the lag to others."""

    def __init__(self, settings: Settings, app: App, aggregate: Aggregate, turns: Turns) -> None:
        super().__init__(settings, app, "aggregate")
        self._topic, self._aggregate, self._turns = settings.topic("shards"), aggregate, turns

    def _begin(self, fetcher: Fetcher) -> None:
        partitions = self._assignment.offsets
        self._assigned = [each.number for each in partitions if each.topic == self._topic]
        self._offsets: dict[int, int] = {}
        self._is_new = True
        self._reader = ShardReader(fetcher, self._topic, self._turns.await_written)

    def _read(self) -> ShardBatch:
        """The first batch is empty and waits for nothing, since it is what claims the shards."""
        is_new, self._is_new = self._is_new, False
        return {} if is_new else self._reader.read(self._offsets)

    def _process(self, batch: ShardBatch) -> Offsets:
        if self._assignment.is_in_doubt:  # Never take a shard back from what may be its owner.
            self._assigned = list(self._offsets)
        self._offsets = self._aggregate.process(self._assigned, batch)
        return {Partition(self._topic, shard): at for shard, at in self._offsets.items()}

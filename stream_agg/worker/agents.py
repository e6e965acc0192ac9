"""The Faust app and its agents, which take their batches from in-memory channels.

Faust's own consumer costs more for each record than all of our processing, and acknowledges a
record even when its agent fails. So librdkafka does the reading, and Faust runs without Kafka.
"""

import asyncio
from collections.abc import AsyncIterable, Awaitable, Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import faust
from faust.app import BootStrategy

Batch = TypeVar("Batch")
Result = TypeVar("Result")


class _WithoutKafka(BootStrategy):
    enable_kafka = False
    enable_web = False


class App(faust.App):
    """A Faust app that runs agents, and has no Kafka client, tables or web server of its own."""

    BootStrategy = _WithoutKafka

    async def on_first_start(self) -> None:
        """Make no directory for tables, so that the file system may be read-only."""

    async def on_started(self) -> None:
        """Open the channels. Faust would first wait for partitions and for its tables."""
        self.flow_control.resume()


@dataclass
class _Delivery(Generic[Batch, Result]):
    batches: list[Batch]
    """Holds the batch until the agent takes it, since Faust keeps a message until the next."""
    done: asyncio.Future[Result] = field(default_factory=asyncio.Future)


def attach_agent(
    app: faust.App, name: str, process: Callable[[Batch], Result], thread: Executor
) -> Callable[[Batch], Awaitable[Result]]:
    """Add an agent that calls `process` on each batch, and return the way to hand it one.

    The work runs in the given thread, so that the event loop goes on answering probes. The sender
    gets the result, or the exception: Faust would restart the agent and skip the batch.
    """
    channel = app.channel()

    @app.agent(channel, name=name)
    async def agent(deliveries: AsyncIterable[_Delivery[Batch, Result]]) -> None:
        loop = asyncio.get_running_loop()
        async for delivery in deliveries:
            try:
                result = await loop.run_in_executor(thread, process, delivery.batches.pop())
                delivery.done.set_result(result)
            except Exception as error:
                delivery.done.set_exception(error)

    async def hand_over(batch: Batch) -> Result:
        delivery: _Delivery[Batch, Result] = _Delivery([batch])
        await channel.send(value=delivery)
        return await asyncio.shield(delivery.done)

    return hand_over

"""The Faust app and its agents, which get their orders over in-memory channels.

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

Order = TypeVar("Order")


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
class _Delivery(Generic[Order]):
    order: Order
    done: asyncio.Future[None] = field(default_factory=asyncio.Future)


def attach_agent(
    app: faust.App, name: str, work: Callable[[Order], None], thread: Executor
) -> Callable[[Order], Awaitable[None]]:
    """Add an agent that calls `work` on each order, and return the way to give it one.

    The work runs in the given thread, so that the event loop goes on answering probes. The sender
    waits for it, and gets its exception: Faust would restart the agent and skip the order.
    """
    channel = app.channel()

    @app.agent(channel, name=name)
    async def agent(deliveries: AsyncIterable[_Delivery[Order]]) -> None:
        loop = asyncio.get_running_loop()
        async for delivery in deliveries:
            try:
                await loop.run_in_executor(thread, work, delivery.order)
                delivery.done.set_result(None)
            except Exception as error:
                delivery.done.set_exception(error)

    async def give(order: Order) -> None:
        delivery = _Delivery(order)
        await channel.send(value=delivery)
        await asyncio.shield(delivery.done)

    return give

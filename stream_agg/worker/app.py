"""The worker: two Faust agents, the refit scheduler and the HTTP server."""

import asyncio
import logging
import signal
from collections.abc import AsyncIterable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from stream_agg.errors import StreamAggError
from stream_agg.kafka.clients import aiokafka_config
from stream_agg.kafka.topics import INPUTS, ensure_topics
from stream_agg.settings import TOPICS, Settings
from stream_agg.store.connection import UNAVAILABLE, address, connect
from stream_agg.store.view import View
from stream_agg.web.server import serving
from stream_agg.worker.aggregate import Aggregate
from stream_agg.worker.batching import Batch, BatchApp
from stream_agg.worker.feed import Fetched
from stream_agg.worker.health import Health
from stream_agg.worker.intake import Intake
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.priority import Priority
from stream_agg.worker.scheduler import Scheduler

log = logging.getLogger(__name__)

DRAIN_SECONDS = 20
"""How long a stopping worker waits for Kafka. What is not acknowledged by then is read again."""
_THREADS = ("intake", "aggregate", "scheduler")


class Worker:
    def __init__(self, settings: Settings) -> None:
        """Reach Redis and Kafka, or raise one clear error."""
        self._settings = settings
        aiokafka_config(settings)
        client = connect(settings)
        topics = ensure_topics(settings, TOPICS, as_member=True)
        self._view = View(client, settings, topics["shards"].partitions)
        try:
            self._view.models.check_layout(topics["shards"].partitions)
        except UNAVAILABLE as error:
            raise StreamAggError(f"cannot use Redis at {address(settings)}: {error}") from None
        self._metrics = Metrics()
        self._health = Health(settings.stall_seconds, self._metrics)
        priority = Priority()
        self._intake = Intake(settings, topics, self._metrics, priority)
        self._aggregate = Aggregate(
            settings, self._view, self._metrics, priority, log_id=topics["shards"].id
        )
        self._scheduler = Scheduler(settings, self._view, self._metrics)
        # A thread each: malloc keeps every thread's peak, so sharing them would add the peaks up.
        self._threads = {name: ThreadPoolExecutor(1, name) for name in _THREADS}

    async def run(self) -> None:
        """Work until SIGTERM or SIGINT, then finish the round in hand and leave the group."""
        loop, stopping = asyncio.get_running_loop(), asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stopping.set)
        app = self._faust_app()
        async with serving(
            self._settings,
            self._view,
            self._metrics.registry,
            liveness=self._health.why_unhealthy,
            readiness=self._health.why_not_ready,
        ):
            scheduler = loop.run_in_executor(self._threads["scheduler"], self._scheduler.run)
            scheduler.add_done_callback(lambda _: stopping.set())
            try:
                await app.start()
                log.info("started", extra={"method": self._settings.method})
                rounds = asyncio.create_task(app.consumer.run_rounds(stopping, self._health))
                rounds.add_done_callback(lambda _: stopping.set())
                await stopping.wait()
                try:
                    await asyncio.wait_for(rounds, DRAIN_SECONDS)
                except TimeoutError:
                    log.warning("stopping without Kafka; the last records will be read again")
            finally:
                self._scheduler.stop()
                self._intake.publisher.abandon.set()
                self._aggregate.publisher.abandon.set()
                with suppress(TimeoutError):
                    await asyncio.wait_for(app.stop(), 5)
                await scheduler
        log.info("stopped")

    def _faust_app(self) -> BatchApp:
        app, topic = BatchApp(self._settings), self._settings.topic

        @app.agent(app.batches(*map(topic, INPUTS)))
        async def intake(batches: AsyncIterable[Batch]) -> None:
            async for batch in batches:
                await self._process(
                    "intake", batch, lambda fetched: self._intake.process(fetched.inputs)
                )

        @app.agent(app.batches(topic("shards")))
        async def aggregate(batches: AsyncIterable[Batch]) -> None:
            async for batch in batches:
                await self._process(
                    "aggregate",
                    batch,
                    lambda fetched: self._aggregate.process(
                        fetched.assigned_shards, fetched.shards
                    ),
                )

        return app

    async def _process(
        self, agent: str, batch: Batch, work: Callable[[Fetched], Mapping[int, int] | None]
    ) -> None:
        """Work in a thread, so that probes are answered. A failure stops the whole worker."""
        try:
            done = self._threads[agent].submit(work, batch.fetched)
            batch.acknowledge(await asyncio.wrap_future(done))
        except Exception as error:
            batch.fail(error)

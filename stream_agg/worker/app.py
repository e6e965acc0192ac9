"""The worker: two Faust agents, their Kafka clients, the refit scheduler and the HTTP server."""

import asyncio
import gc
import logging
import signal
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from msgspec.structs import replace

from stream_agg.errors import StreamAggError
from stream_agg.kafka.group import Membership
from stream_agg.kafka.publisher import AbandonedError, TopicDeletedError
from stream_agg.kafka.topics import INPUTS, Topic, ensure_compaction, ensure_topics, identities
from stream_agg.kafka.watchers import LagWatcher, TopicWatcher
from stream_agg.settings import TOPICS, Settings
from stream_agg.store.connection import connect, giving_up_on_redis
from stream_agg.store.models import ModelStore
from stream_agg.store.overview import Overview
from stream_agg.waiting import Wait
from stream_agg.web.server import serving
from stream_agg.worker.agents import Agent, AggregateAgent, App, IntakeAgent
from stream_agg.worker.aggregate import Aggregate
from stream_agg.worker.checkpoints import ShardCheckpointer
from stream_agg.worker.compaction import SegmentRoller
from stream_agg.worker.configurer import Configurer
from stream_agg.worker.crash_loop import CrashLoop
from stream_agg.worker.input_offsets import InputOffsets
from stream_agg.worker.intake import Intake
from stream_agg.worker.mappings import Mappings
from stream_agg.worker.metrics import Metrics
from stream_agg.worker.pacing import PacingResponder
from stream_agg.worker.redis_watcher import RedisWatcher
from stream_agg.worker.scheduler import Scheduler
from stream_agg.worker.turns import Turns

log = logging.getLogger(__name__)

DRAIN_SECONDS = 20
"""How long a stopping worker waits for its batches. What is not done by then is read again."""
LEAVE_SECONDS = 5
"""How long it then waits for Kafka to take its offsets and let it leave the group."""


@dataclass(frozen=True)
class Health:
    """Reads the waits of the worker's parts, so it can answer while those parts are stuck."""

    stall_seconds: float
    kafka: Sequence[Wait]
    partitions: Wait
    redis: Wait
    shards: Wait
    batches: Sequence[Wait]
    """The time that each agent's present batch has taken, and the scheduler's present step."""
    others: Mapping[str, Wait] = field(default_factory=dict)
    """Further waits that a restart would not end, by what they are for."""

    def why_unhealthy(self) -> str | None:
        """Waiting for Redis is no stall: restarting the worker would not bring Redis back."""
        waits = [*self.kafka, self.partitions]
        if not self.redis.is_overdue:
            waits += self.batches
        stalled = max(wait.seconds for wait in waits)
        return f"no progress for {stalled:.0f} s" if stalled > self.stall_seconds else None

    def why_not_ready(self) -> str | None:
        """Causes come before their effects: without Kafka there are no partitions either."""
        for what, waits in (
            ("Kafka", self.kafka),
            ("its partitions", [self.partitions]),
            ("Redis", [self.redis]),
            ("its shards", [self.shards]),
            *((what, [wait]) for what, wait in self.others.items()),
        ):
            if any(wait.is_overdue for wait in waits):
                return f"waiting for {what}"
        return self.why_unhealthy()


class Worker:
    """Serves HTTP, and runs one `Session` after another.

    A session ends early only when a topic that the worker writes was deleted. The next then does
    what any start does: it makes the topic again, and fills it from the state.
    """

    def __init__(self, settings: Settings) -> None:
        """Reach Redis and Kafka, or raise one clear error."""
        self._settings, client = settings, connect(settings)
        with giving_up_on_redis(settings):
            stored = ModelStore(client, settings.prefix).settled_shard_count()
        # A shard topic that is missing, as after a restore, must fit the state.
        topics = self._ensure_topics(stored or settings.shards)
        shards = topics["shards"].partitions
        self._overview = Overview(client, settings, shards)
        with giving_up_on_redis(settings):
            RedisWatcher(self._overview).require_right_redis(topics["shards"].id)
            self._overview.models.check_layout(shards)
        if shards != settings.shards:
            log.warning(
                "the setting shards is %d, but %s has %d partitions, and that is the number in "
                "use; to change it, stop the workers and run `stream-agg state reshard %d`",
                *(settings.shards, topics["shards"].name, shards, settings.shards),
            )
        self._metrics = Metrics(lambda: self._session.lag_watcher.lag())
        self._metrics.ready.set_function(lambda: not self._session.why_not_ready())
        self._session: Session = Session(settings, topics, self._overview, self._metrics)

    async def run_until_signalled(self) -> None:
        """`run` until SIGTERM or SIGINT, in a process that has no other job."""
        stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        await self.run(stopping)

    async def run(self, stopping: asyncio.Event) -> None:
        """Work until `stopping` is set, or until any part fails, and then raise its error."""
        probes: dict[str, Any] = {
            "liveness": lambda: self._session.why_unhealthy(),
            "readiness": lambda: self._session.why_not_ready(),
        }
        async with serving(self._settings, self._overview, self._metrics.registry, **probes):
            while not stopping.is_set():
                try:
                    await self._session.run(stopping)
                    break
                except TopicDeletedError as error:
                    await asyncio.to_thread(self._start_over, error)
                gc.collect()  # The old session's clients lie in cycles, and each has threads.
        log.info("stopped")

    def _start_over(self, cause: TopicDeletedError) -> None:
        """What was unread in a deleted topic is lost, and that calls for a person."""
        settings = self._settings
        if cause.topic in (*settings.input_topics(), settings.topic("shards")):
            raise StreamAggError(f"{cause}; to go on with a new one, start the worker again")
        log.error("%s; going on with a new one", cause, extra={"topic": cause.topic})
        topics = self._ensure_topics(len(self._overview.keys))
        with giving_up_on_redis(settings):
            self._overview.models.forget_reports()  # The last may have gone to the deleted topic.
        self._session = Session(settings, topics, self._overview, self._metrics)

    def _ensure_topics(self, shards: int) -> dict[str, Topic]:
        roles = [*TOPICS, *self._settings.optional_roles()]
        roles += ["checkpoints"] if self._settings.checkpoint_seconds else []
        return ensure_topics(replace(self._settings, shards=shards), roles, as_member=True)


class Session:
    """All parts of a worker that talk to Kafka, for as long as the topics stay the same."""

    def __init__(
        self, settings: Settings, topics: Mapping[str, Topic], overview: Overview, metrics: Metrics
    ) -> None:
        self._settings, self._metrics, self._stop_tasks = settings, metrics, threading.Event()
        self._health: Health | None = None
        ensure_compaction(settings, topics)
        with_consensus = ["consensus", *(sink.role for sink in settings.sinks_of("consensus"))]
        with_consensus += ["views"] if settings.views else []
        written = (*with_consensus, "scores", "metrics", "checkpoints")
        outputs = identities(settings, {role: topics[role] for role in written if role in topics})
        checkpoints, turns, stop = topics.get("checkpoints"), Turns(), self._stop_tasks

        read = {topics[role].name: topics[role].id for role in (*INPUTS, "shards")}
        self._membership = membership = Membership(settings, read)
        self.lag_watcher = LagWatcher(settings, membership)
        self._input_offsets = InputOffsets(settings, overview, membership, checkpoints)
        self._crash_loop = CrashLoop(settings, overview.client, membership.client_id)
        self._mappings = lambda: Mappings(settings, overview, membership.topic_ids)
        self._intake = intake = Intake(settings, topics, metrics, turns)
        self._aggregate = aggregate = Aggregate(
            settings, overview, metrics, turns, log_id=topics["shards"].id, checkpoints=checkpoints
        )
        aggregate.store.output = ",".join(outputs[role] for role in with_consensus)
        self._configurer = configurer = Configurer(settings, overview, membership, metrics, stop)
        self._scheduler = Scheduler(settings, overview, metrics, checkpoints, outputs, stop)
        tasks: list[Any] = [configurer, self._scheduler]
        if checkpoints:
            parts = (aggregate.store, aggregate.claims, metrics, stop)
            tasks.append(ShardCheckpointer(settings, checkpoints, *parts))
        self._background_tasks = [
            task.run for task in (*tasks, SegmentRoller(settings, overview, stop))
        ]
        self._background_tasks.append(partial(RedisWatcher(overview).run, membership, stop))
        responder = PacingResponder(
            settings, topics, overview, membership, intake.watermarks, self._scheduler
        )
        self._background_tasks.append(partial(responder.run, stop))
        self._publishers = [intake.publisher, aggregate.publisher, *(t.publisher for t in tasks)]
        for publisher in self._publishers:
            publisher.on_too_large = metrics.count_rejections

        def add_source(name: str, topic_id: str) -> None:
            intake.add_topic(name, topic_id)
            membership.add_topic(name, topic_id)

        ids = {topic.name: topic.id for topic in topics.values()}
        self._topic_watcher = TopicWatcher(settings, ids, add_source)
        self._topic_watcher.find_sources()

    def why_unhealthy(self) -> str | None:
        return self._health.why_unhealthy() if self._health else None

    def why_not_ready(self) -> str | None:
        return self._health.why_not_ready() if self._health else "waiting for its topics"

    async def run(self, stopping: asyncio.Event) -> None:
        """Like `Worker.run`."""
        settings, app = self._settings, App(self._settings.prefix, loop=asyncio.get_running_loop())
        recalled = (self._input_offsets, self._crash_loop, self._mappings)
        intake = IntakeAgent(settings, app, self._intake, *recalled, self._metrics)
        aggregate = AggregateAgent(settings, app, self._aggregate, self._intake.turns)
        self._health = self._health_of(intake, aggregate)
        stopped: asyncio.Future[Any] = asyncio.create_task(stopping.wait())
        try:
            async with app:
                if await self._configure(stopped):
                    log.info("started", extra={"method": settings.method})
                    await self._work([intake, aggregate], stopped)
        finally:
            stopped.cancel()
            self._stop_tasks.set()
            self._health = None
            await asyncio.wait([_in_background(self._configurer.leave)], timeout=1)

    async def _configure(self, stopped: asyncio.Future[Any]) -> bool:
        """Bring the state to this worker's format and settings. Return False if stopped first.

        That stops all workers of older releases, so it waits until the HTTP port has been bound.
        """
        configured = _in_background(self._configurer.step)
        await asyncio.wait([configured, stopped], return_when=asyncio.FIRST_COMPLETED)
        if stopped.done():
            return False
        with giving_up_on_redis(self._settings):
            configured.result()
        return True

    async def _work(self, agents: Collection[Agent[Any]], stopped: asyncio.Future[Any]) -> None:
        """To stop, finish the batches in hand, then commit their offsets and leave the group."""
        ending, leaving = asyncio.Event(), threading.Event()
        clients = (self._membership, self.lag_watcher, self._topic_watcher, self._input_offsets)
        runs = [each.run for each in (*clients, self._crash_loop, self._aggregate.input_progress)]
        threads = [_in_background(partial(run, leaving)) for run in runs]
        threads += map(_in_background, self._background_tasks)
        feeding = [
            asyncio.create_task(agent.feed(self._membership, self.lag_watcher.ends, ending))
            for agent in agents
        ]
        parts = [*threads, *feeding]
        await asyncio.wait([*parts, stopped], return_when=asyncio.FIRST_COMPLETED)

        ending.set()
        self._stop_tasks.set()
        if isinstance(cause := _first_error(parts), TopicDeletedError):
            self._abandon_deliveries()  # A batch for that topic would never be finished.
        _, unfinished = await asyncio.wait(feeding, timeout=DRAIN_SECONDS)
        if unfinished:
            log.warning("stopping with a batch unfinished; its records will be read again")
        for task in unfinished:
            task.cancel()
        self._abandon_deliveries()
        leaving.set()
        await asyncio.wait(threads, timeout=LEAVE_SECONDS)
        later = _first_error(parts)
        if error := cause or later:
            raise error

    def _abandon_deliveries(self) -> None:
        for publisher in self._publishers:
            publisher.abandon.set()

    def _health_of(self, intake: IntakeAgent, aggregate: AggregateAgent) -> Health:
        return Health(
            self._settings.stall_seconds,
            kafka=[
                self.lag_watcher.asking,
                self._membership.committing,
                *(publisher.delivering for publisher in self._publishers),
                intake.starving,
                aggregate.starving,
            ],
            partitions=self._membership.joining,
            redis=self._aggregate.redis,
            shards=self._aggregate.claiming,
            batches=[intake.working, aggregate.working, self._scheduler.working],
            others={
                "the schema registry": intake.holding_back,
                "all shards to catch up": intake.recalling,
                "scores and metrics to be delivered": self._scheduler.reporting,
            },
        )


def _first_error(parts: Sequence[asyncio.Future[None]]) -> BaseException | None:
    errors = [part.exception() for part in parts if part.done() and not part.cancelled()]
    return next(filter(None, errors), None)


def _in_background(run: Callable[[], None]) -> asyncio.Future[None]:
    """Run in a daemon thread. Unlike an executor's, it cannot keep the process from exiting."""
    ended: Future[None] = Future()

    def run_and_report() -> None:
        try:
            with suppress(AbandonedError):  # It was told to stop while it waited for Kafka.
                run()
            ended.set_result(None)
        except Exception as error:
            ended.set_exception(error)

    threading.Thread(target=run_and_report, daemon=True).start()
    return asyncio.wrap_future(ended)

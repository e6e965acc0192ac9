"""Workers under one prefix, with ways to feed them and to read what they publish."""

import json
import os
import socket
import sys
import time
import urllib.error
import urllib.request
import uuid
from contextlib import suppress
from itertools import chain, repeat
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource
from confluent_kafka.cimpl import NewTopic
from prometheus_client.parser import text_string_to_metric_families

from stream_agg.demo.services import HOST, end, spawn
from stream_agg.engine.refits import RefitStatus, is_refit_due
from stream_agg.engine.reporting import report_version
from stream_agg.events.kinds import KINDS
from stream_agg.kafka.checkpoints import Checkpoints, Name
from stream_agg.kafka.partitions import Partition, end_offsets, start_offsets
from stream_agg.kafka.topics import INPUTS, ensure_topics, existing_topic
from stream_agg.settings import ENV_PREFIX, TOPICS, load_settings
from stream_agg.store.connection import connect
from stream_agg.store.overview import Overview

STREAM_AGG = [sys.executable, "-m", "stream_agg"]


def wait_for(condition, seconds=120, every=0.1):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {condition.__qualname__}")
        time.sleep(every)
    return value


def _patiently(ask, question):
    """Kafka's answer. For a moment, a partition may have no leader or a group no coordinator."""

    def answer():
        with suppress(KafkaException):
            return ask(question, timeout=10)

    return wait_for(answer)


def _partitions_of(topics):
    return [TopicPartition(t.name, number) for t in topics for number in range(t.partitions)]


def as_bytes(event):
    return event if event is None or isinstance(event, bytes) else json.dumps(event).encode()


def an_hour_ago():
    """An old record timestamp. With one over a week old, the broker may delete the record."""
    return int(time.time() - 3600) * 1000


def newest(events, *fields):
    """The event of the highest version for each value of the fields."""
    ordered = sorted(events, key=lambda event: event["version"])
    return {tuple(event[field] for field in fields): event for event in ordered}


def _reserved_port():
    """A free port that is left in TIME_WAIT, so that no client takes it while a worker starts."""
    with socket.create_server((HOST, 0)) as server, socket.create_connection(server.getsockname()):
        server.accept()[0].close()
        return server.getsockname()[1]


class WorkerProcess:
    def __init__(self, environment, log, program):
        self.port, self.log_path = _reserved_port(), log
        self.url = f"http://{HOST}:{self.port}"
        command = [*program, "worker", "--http-port", str(self.port)]
        self.process = spawn(command, log, env=environment)

    @property
    def log(self):
        return self.log_path.read_text()

    def get(self, path, headers=None):
        """The status and the text; status 0 if nothing listens."""
        request = urllib.request.Request(self.url + path, headers=headers or {})
        try:
            with urllib.request.urlopen(request, timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def metric(self, name, **labels):
        """The sum of the samples of that name that have those labels."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = (sample for family in families for sample in family.samples)
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    def await_ready(self):
        def ready():
            assert self.process.poll() is None, self.log
            return self.get("/readyz")[0] == 200

        wait_for(ready)
        return self

    def stop(self):
        """Send SIGTERM, and return the exit code."""
        end(self.process, 40)
        return self.process.returncode

    def kill(self):
        self.process.kill()
        self.process.wait()


class Rig:
    """`options` are the product's settings, with None for a default. Our clients use no TLS."""

    def __init__(self, broker, redis_url, folder, **options):
        self.broker, self.folder, self.workers = broker, Path(folder), []
        prefix = f"test-{uuid.uuid4().hex[:8]}"
        defaults = {"broker": broker, "redis_url": redis_url, "prefix": prefix}
        given = defaults | {"session_timeout_seconds": 6} | options
        self.options = {name: value for name, value in given.items() if value is not None}
        self.settings = load_settings(self.options, {})
        self._client = {"bootstrap.servers": broker, "log_level": 0}
        self._offsets = Consumer(self._client | {"group.id": self.settings.prefix})
        self._producer = self.producer()
        self.admin = AdminClient(self._client)
        self._topics = self._overview = None

    @property
    def topics(self):
        """The topics by role, created if need be."""
        if not self._topics:
            self._topics = ensure_topics(self.settings, TOPICS)
            self.await_leaders(*(self._topics[role] for role in INPUTS))
        return self._topics

    @property
    def overview(self):
        shards = self.topics["shards"].partitions
        self._overview = self._overview or Overview(connect(self.settings), self.settings, shards)
        return self._overview

    def forget_topics(self):
        """Look at them afresh, as after the shard topic was made again."""
        self._offsets.close()
        self._offsets = Consumer(self._client | {"group.id": self.settings.prefix})
        self._topics = self._overview = None

    def create(self, roles, config, partitions=2):
        """Create topics as somebody else would, before a worker does."""
        topics = [NewTopic(self.settings.topic(role), partitions, config=config) for role in roles]
        for result in self.admin.create_topics(topics).values():
            result.result()
        wait_for(lambda: all(map(self.exists, roles)))

    def delete(self, *roles):
        for result in self.admin.delete_topics(list(map(self.settings.topic, roles))).values():
            result.result()

    def exists(self, role):
        return self.settings.topic(role) in self.admin.list_topics(timeout=10).topics

    def config(self, role):
        resource = ConfigResource("topic", self.settings.topic(role))
        entries = self.admin.describe_configs([resource])[resource].result()
        return {name: entry.value for name, entry in entries.items()}

    def configure(self, role, config):
        entries = [
            ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
            for name, value in config.items()
        ]
        resource = ConfigResource("topic", self.settings.topic(role), incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result()
        wait_for(lambda: config.items() <= self.config(role).items())

    def delete_records(self, role, offsets):
        """Do what retention does, up to an offset in each of the first partitions."""
        cuts = [TopicPartition(self.settings.topic(role), *each) for each in enumerate(offsets)]
        for result in self.admin.delete_records(cuts).values():
            result.result(60)

    def environment(self, **options):
        given = (self.options | options).items()
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(ENV_PREFIX)}
        return inherited | {ENV_PREFIX + name.upper(): str(value) for name, value in given}

    def start(self, *, wait=True, program=STREAM_AGG, variables=None, **options):
        log = self.folder / f"{self.settings.prefix}-worker-{len(self.workers)}.log"
        environment = self.environment(**options) | (variables or {})
        worker = WorkerProcess(environment, log, program)
        self.workers.append(worker)
        return worker.await_ready() if wait else worker

    def producer(self, **config):
        return Producer(self._client | {"enable.idempotence": True} | config)

    def send(self, events, *, keyed=False, producer=None):
        """Send dicts or raw bytes, resolutions to their own topic."""
        producer = self._producer if producer is None else producer
        forecasts, resolutions = self.topics["forecasts"].name, self.topics["resolutions"].name
        for event in events:
            value = as_bytes(event)
            topic = resolutions if b'"resolution"' in (value or b"")[:40] else forecasts
            key = json.loads(value)["question"] if keyed else None
            while len(producer) > 50_000:
                producer.poll(0.01)
            producer.produce(topic, value, key)
        assert producer.flush(120) == 0

    def partitions(self, *roles):
        topics = {self.topics.get(role) or existing_topic(self.settings, role) for role in roles}
        return _partitions_of(topics)

    def await_leaders(self, *topics):
        """A plain producer can lose its first batch to a partition that is still being created."""
        self._edges(_partitions_of(topics))

    def _edges(self, partitions, edges=end_offsets):
        """Each partition's next offset or its first. One request asks for all of them."""
        asked = [Partition(each.topic, each.partition) for each in partitions]

        def ask(question, timeout):
            found = edges(self._offsets, question, timeout)
            return found if min(found.values()) >= 0 else None

        return list(map(_patiently(ask, asked).get, asked))

    def ends(self, role):
        """The offset after the last record of each partition."""
        return self._edges(self.partitions(role))

    def committed(self, role):
        return [each.offset for each in _patiently(self._offsets.committed, self.partitions(role))]

    def rewind(self, *roles):
        """Set the group back to the topics' first records. No worker may be running."""
        for role in roles:
            self.move_group(role, repeat(0))

    def move_group(self, role, offsets):
        places = zip(self.partitions(role), offsets, strict=False)
        wanted = [TopicPartition(each.topic, each.partition, offset) for each, offset in places]

        def commit(offsets, timeout):
            return self._offsets.commit(offsets=offsets, asynchronous=False)

        _patiently(commit, wanted)

    def lag(self, *roles):
        """The records past the group's committed offsets."""
        committed = _patiently(self._offsets.committed, self.partitions(*roles))
        ends = self._edges(committed)
        return sum(last - max(each.offset, 0) for each, last in zip(committed, ends, strict=True))

    def drain(self, seconds=180):
        """Wait until every offset is committed, Redis has caught up and all is reported."""

        def drained():
            alive = [worker for worker in self.workers if worker.process.poll() is None]
            assert alive, self.workers[-1].log
            if self.lag("forecasts", "resolutions") or self.lag("shards"):
                return False
            overview = self.overview
            stored = overview.each_shard(lambda redis, keys: redis.hget(keys.meta, "offset"))
            if [int(offset or 0) for offset in stored] != self.ends("shards"):
                return False
            if any(each.needs_refresh for each in chain(*overview.summaries().values())):
                return False
            refit_statuses = overview.models.refit_statuses()
            return overview.models.reported() == {
                domain: report_version(
                    summaries,
                    [each.version for key, each in refit_statuses.items() if key[0] == domain],
                )
                for domain, summaries in overview.summaries().items()
            }

        wait_for(drained, seconds, every=0.2)

    def settle(self):
        """Drain, and also wait until no refit is due and every model has reached its questions."""

        def is_settled():
            self.drain()
            ends, statuses = self.ends("shards"), self.overview.models.refit_statuses()
            summaries = self.overview.summaries()
            is_busy = any(
                not (status := statuses.get((domain, kind), RefitStatus())).announced
                or is_refit_due(self.settings, domain, kind, status, summaries[domain], 0)
                for domain in summaries
                for kind in KINDS
            )
            self.drain()
            return not is_busy and ends == self.ends("shards")

        wait_for(is_settled)

    def checkpointed(self):
        """The offset of each shard's newest checkpoint, or 0."""
        topic, shards = existing_topic(self.settings, "checkpoints"), len(self.overview.keys)
        reader = Checkpoints(self.settings, topic)
        found = (reader.newest(Name.of_shard(number, shards)) for number in range(shards))
        return [each.position.offset if each else 0 for each in found]

    def records(self, role):
        """Everything in a topic now."""
        consumer = Consumer(self._client | {"group.id": "reader", "enable.auto.commit": False})
        try:
            partitions = self.partitions(role)
            firsts, lasts = self._edges(partitions, start_offsets), self._edges(partitions)
            marks = zip(partitions, firsts, lasts, strict=True)
            ends = {p.partition: last for p, first, last in marks if last > first}
            consumer.assign(
                [TopicPartition(p.topic, p.partition, OFFSET_BEGINNING) for p in partitions]
            )
            found = []
            while ends:
                for record in consumer.consume(10_000, 0.05):
                    if not record.error():
                        found.append(record)
                        if record.offset() + 1 >= ends.get(record.partition(), 0):
                            ends.pop(record.partition(), None)
            return found
        finally:
            consumer.close()

    def events(self, role):
        """Without tombstones."""
        return [json.loads(record.value()) for record in self.records(role) if record.value()]

    def consensus(self):
        return newest(self.events("consensus"), "domain", "question")

    def views(self):
        return newest(self.events("views"), "domain", "question", "view")

    def scores(self):
        return newest(self.events("scores"), "domain", "forecaster")

    def dead_letters(self):
        """Each one's headers as text, with its `key` and `value`."""
        return [
            {name: value.decode() for name, value in record.headers()}
            | {"key": record.key(), "value": record.value()}
            for record in self.records("dead-letters")
        ]

    def close(self):
        for worker in self.workers:
            worker.kill()
        self._offsets.close()

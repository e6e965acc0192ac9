"""Running a worker on a workload, and reading off what it cost."""

import json
import threading
import time
from bisect import bisect_left
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from benchmarks.workload import progress_of
from stream_agg.demo.services import RedisServer
from stream_agg.kafka import shard_log
from tests.services.rig import Rig, wait_for


@contextmanager
def fresh_rig(kafka, folder, **options):
    """New topics and a new Redis. The broker stamps each consensus event as it stores it."""
    redis = RedisServer(folder)
    rig = Rig(kafka.address, redis.url, folder, session_timeout_seconds=10, **options)
    try:
        stamp = ConfigEntry(
            "message.timestamp.type", "LogAppendTime", incremental_operation=AlterConfigOpType.SET
        )
        topic = ConfigResource("topic", rig.topics["consensus"].name, incremental_configs=[stamp])
        rig.admin.incremental_alter_configs([topic])[topic].result()
        yield rig
    finally:
        rig.close()
        redis.stop()
        for result in rig.admin.delete_topics(
            [*{each.name for each in rig.topics.values()}]
        ).values():
            result.result()


def produce(rig, workload, count):
    """Put the workload's next events on the input topics, one to a record."""
    producer, topics = (
        rig.producer(),
        [rig.topics[role].name for role in ("forecasts", "resolutions")],
    )
    for is_resolution, question, value in islice(workload, count):
        while len(producer) > 90_000:
            producer.poll(0.01)
        producer.produce(topics[is_resolution], value, question if workload.keyed else None)
    assert producer.flush(120) == 0


def tail(rig, role):
    """A consumer of what is written to a topic from now on."""
    consumer = Consumer(
        {"bootstrap.servers": rig.broker, "group.id": "tail", "fetch.wait.max.ms": 50}
    )
    consumer.assign(
        [TopicPartition(rig.topics[role].name, *end) for end in enumerate(rig.ends(role))]
    )
    return consumer


@dataclass
class Drain:
    seconds: float
    refits: int
    worker_megabytes: float
    refit_megabytes: float


def drain(rig, workload, count, first=lambda: None, program=None):
    """Start a worker on a backlog of the workload's next events, and time it.

    The clock runs from intake's first batch until the broker has stored, for every question, a
    consensus that holds all its events. It fails if any question never gets one. `first` is
    called once the backlog is there. `program` runs another worker than this checkout's.
    """
    before = dict(workload.progress)
    produce(rig, workload, count)
    wanted = {name: now for name, now in workload.progress.items() if now > before.get(name, 0)}
    first()
    starts = rig.ends("shards")
    outputs = tail(rig, "consensus")
    outputs.pause(outputs.assignment())
    worker = rig.start(program=program)
    wait_for(lambda: worker.metric("stream_agg_events_total") >= count, 1800, every=0.5)
    refits = int(worker.metric("stream_agg_refits_total", result="fitted"))
    rig.drain()
    assert worker.metric("stream_agg_refits_total", result="failed") == 0, worker.log
    memory = _peak_megabytes(worker.process.pid), max(map(_peak_megabytes, _children(worker)))
    assert worker.stop() == 0

    finished, deadline = 0, time.monotonic() + 600
    outputs.resume(outputs.assignment())
    while wanted:
        assert time.monotonic() < deadline, f"{len(wanted)} questions have no final consensus"
        for record in outputs.consume(10_000, 0.1):
            event = json.loads(record.value())
            if progress_of(event) == wanted.get(event["question"]):
                del wanted[event["question"]]
                finished = max(finished, record.timestamp()[1] / 1000)
    outputs.assign([TopicPartition(rig.topics["shards"].name, 0, starts[0])])
    while not (began := getattr(shard_log.unpack(outputs.poll(60).value(), 0, 0), "received", 0)):
        pass
    outputs.close()
    return Drain(finished - began, refits, *memory)


def latencies(rig, workload, rate, seconds):
    """Send at a steady rate. For each event, the time until a consumer had a consensus with it."""
    outputs, sent, heard = tail(rig, "consensus"), [], []
    producer, topics = (
        rig.producer(**{"linger.ms": 20}),
        [rig.topics[role].name for role in ("forecasts", "resolutions")],
    )
    events = [(*event, workload.progress[event[1]]) for event in islice(workload, rate * seconds)]

    def send():
        started = time.monotonic()
        for number, (is_resolution, key, value, progress) in enumerate(events):
            # Latency counts from when an event was due, so a stalled sender hides nothing.
            due = started + number / rate
            if (early := due - time.monotonic()) > 0:
                time.sleep(max(early, 0.005))
            producer.produce(topics[is_resolution], value, key)
            sent.append((key, progress, due))
        producer.flush()

    sender = threading.Thread(target=send)
    sender.start()
    stop = time.monotonic() + seconds + 5
    while time.monotonic() < stop:
        records, now = outputs.consume(2000, 0.01), time.monotonic()
        heard += [(now, record.value()) for record in records]
    sender.join()
    outputs.close()
    seen = defaultdict(list)
    for now, value in heard:
        event = json.loads(value)
        seen[event["question"]].append((progress_of(event), now))
    return np.array([_first(seen[key], progress) - due for key, progress, due in sent])


def _first(seen, progress):
    place = bisect_left(seen, (progress,))
    return seen[place][1] if place < len(seen) else np.inf


def _children(worker):
    tasks = Path(f"/proc/{worker.process.pid}/task").iterdir()
    return [pid for task in tasks for pid in (task / "children").read_text().split()]


def _peak_megabytes(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

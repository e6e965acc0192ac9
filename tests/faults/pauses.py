"""Measuring how long output pauses, and what the readiness probe says meanwhile."""

import itertools
import threading
import time
from collections import defaultdict

from confluent_kafka import Producer

from stream_agg.engine.log import shard_of
from stream_agg.kafka.clients import QUIET, librdkafka_config
from tests.services.rig import as_bytes
from tests.streams import forecast

DOMAIN = "ticks"
LONGEST_PAUSE = 25
NOTICEABLE_PAUSE = 6
"""A pause of so many seconds must show on /readyz."""


class Ticker:
    """Revises a forecast five times a second on every path from an input partition to a shard.

    A pause on any one path counts, even while the others flow. It includes the time that the
    ticker's own producer waits for Kafka.
    """

    def __init__(self, rig):
        self._rig, self._stopping = rig, threading.Event()
        self.refusals = set()
        """Each text with which a worker's /readyz has answered 503."""
        shards = rig.topics["shards"].partitions
        self._partitions = {
            _question_in(shard, shards, f"p{partition}"): partition
            for partition in range(rig.topics["forecasts"].partitions)
            for shard in range(shards)
        }
        self._started = time.time()
        self._threads = [
            threading.Thread(target=run, daemon=True) for run in (self._tick, self._ask)
        ]
        for thread in self._threads:
            thread.start()

    def stop(self):
        """Return the longest time in seconds for which some question got no consensus."""
        stopped = time.time()
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        self._rig.drain()
        times = defaultdict(list)
        for record in self._rig.records("consensus"):
            times[record.key()].append(record.timestamp()[1] / 1000)
        paths = (times[f'["{DOMAIN}","{name}"]'.encode()] for name in self._partitions)
        return max(
            later - earlier
            for path in paths
            for earlier, later in itertools.pairwise(sorted([self._started, *path, stopped]))
        )

    def assert_pause_was_short_and_shown(self, cause):
        pause = self.stop()
        print(f"output paused for {pause:.1f} s; /readyz said {sorted(self.refusals)}")
        assert pause <= LONGEST_PAUSE
        assert pause < NOTICEABLE_PAUSE or f"waiting for {cause}" in self.refusals

    def _tick(self):
        producer = Producer(librdkafka_config(self._rig.settings) | {"logger": QUIET})
        topic = self._rig.topics["forecasts"].name
        for tick in itertools.count():
            for name, partition in self._partitions.items():
                event = forecast("ticker", tick, name, domain=DOMAIN, value=tick)
                producer.produce(topic, as_bytes(event), partition=partition)
            producer.poll(0)
            if self._stopping.wait(0.2):
                break
        producer.flush(60)

    def _ask(self):
        while not self._stopping.wait(0.25):
            for worker in self._rig.workers:
                status, text = worker.get("/readyz")
                if status == 503:
                    self.refusals.add(text.strip())


def _question_in(shard, shards, stem):
    names = (f"{stem}-{number}" for number in itertools.count())
    return next(name for name in names if shard_of(DOMAIN, name, shards) == shard)

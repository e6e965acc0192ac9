import threading
import time

import pytest

from stream_agg.kafka.partitions import Partition
from stream_agg.settings import load_settings
from stream_agg.store.connection import connect
from stream_agg.worker import crash_loop

FIRST, SECOND = ({Partition("forecasts", number): 7} for number in range(2))


@pytest.fixture
def worker(redis, monkeypatch):
    """Makes the part of a worker of that name. Only "alive" is in the group."""
    monkeypatch.setattr(crash_loop, "group_members", lambda settings: ["alive"])
    settings = load_settings({"redis_url": redis.url}, {})
    return lambda name: crash_loop.CrashLoop(settings, connect(settings), name)


def test_each_death_after_the_first_prolongs_the_care_until_they_are_old(worker, monkeypatch):
    assert [worker(name).begin_reading(FIRST) for name in "abcd"] == [0, 0, 30, 45]
    assert worker("elsewhere").begin_reading(SECOND) == 0
    later = time.time() + 3600
    monkeypatch.setattr(time, "time", lambda: later)
    assert worker("later").begin_reading(FIRST) == 0


def test_a_stop_or_a_rebalance_is_no_death(worker):
    stopping = threading.Event()
    stopping.set()
    for name in ("killed", "alive", "stopped"):
        (last := worker(name)).begin_reading(FIRST)
    last.run(stopping)
    assert worker("next").begin_reading(FIRST) == 0

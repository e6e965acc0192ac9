"""Sending events at a steady rate, and timing each until a consumer has a consensus with it."""

import gc
import json
import threading
import time
from bisect import bisect_left
from collections import defaultdict, deque
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

import numpy as np

from benchmarks import usage
from benchmarks.rigs import input_topics, tail

_PATIENCE_SECONDS = 120
_COOL_DOWN_SECONDS = 0.5
"""The load goes on for so long after the last event that is timed."""


@dataclass
class Paced:
    milliseconds: np.ndarray
    """Each event's latency, which is infinite if no consensus showed the event."""
    cores: float
    """The workers' processor time over the time that the sending took."""
    refits: int
    span: tuple[float, float]
    """When the sending began and ended, by the wall clock."""
    steal: float
    """The share of the machine's time that its host took meanwhile."""

    def quantile(self, level):
        return float(np.quantile(self.milliseconds, level, method="higher"))

    def __str__(self):
        p50, p99, worst = map(self.quantile, (0.5, 0.99, 1))
        times = f"p50 {p50:.0f}, p99 {p99:.0f}, worst {worst:.0f} ms"
        return f"{times}, {self.refits} refits, {self.steal:.0%} steal"


def pace(rig, workload, rate, seconds):
    """Load the rig's running workers with the workload's next events.

    Latency counts from when an event was due, so a stalled sender hides nothing.
    """
    count = int(rate * (seconds + _COOL_DOWN_SECONDS))
    events = [(*event, workload.progress[event[1]]) for event in islice(workload, count)]
    timed = [(question, progress) for _, question, _, progress in events[: int(rate * seconds)]]
    producer, topics = rig.producer(**{"linger.ms": 20}), input_topics(rig)
    for topic in topics:
        producer.list_topics(topic, timeout=60)
    with _listening(rig) as heard:
        refits, spent, started = usage.refits(rig), usage.processor_seconds(rig), time.monotonic()
        began, steal = time.time(), usage.Steal()
        for number, (is_resolution, question, value, _) in enumerate(events):
            if (early := started + number / rate - time.monotonic()) > 0:
                time.sleep(max(early, 0.005))
                producer.poll(0)
            producer.produce(topics[is_resolution], value, question)
        assert producer.flush(120) == 0
        cores = (usage.processor_seconds(rig) - spent) / (time.monotonic() - started)
        span, stolen = (began, time.time()), steal.share()
        refits = usage.refits(rig) - refits
        shown = _await_progress(heard, workload, dict(timed))
    usage.require_no_faults(rig)
    arrivals = np.array([_first(shown[question], progress) for question, progress in timed])
    milliseconds = 1000 * (arrivals - started - np.arange(len(timed)) / rate)
    return Paced(milliseconds, cores, refits, span, stolen)


@contextmanager
def _listening(rig):
    """A queue that gets each consensus event, undecoded, with the time of its arrival."""
    consumer, heard, stopping = tail(rig, "consensus"), deque(), threading.Event()

    def listen():
        while not stopping.is_set():
            if (first := consumer.poll(0.1)) is not None:
                records, now = [first, *consumer.consume(2000, 0)], time.monotonic()
                heard.extend([(now, record.value()) for record in records])

    listener = threading.Thread(target=listen)
    listener.start()
    gc.disable()  # A pause of this process would pass for the worker's latency.
    try:
        yield heard
    finally:
        gc.enable()
        stopping.set()
        listener.join()
        consumer.close()


def _await_progress(heard, workload, wanted):
    """For each question, each new height of its progress with the time when it was first shown."""
    shown, deadline = defaultdict(list), time.monotonic() + _PATIENCE_SECONDS
    while wanted and time.monotonic() < deadline:
        if not heard:
            time.sleep(0.05)
            continue
        arrival, value = heard.popleft()
        consensus = json.loads(value)
        question, progress = consensus["question"], workload.progress_of(consensus)
        if not shown[question] or progress > shown[question][-1][0]:
            shown[question].append((progress, arrival))
        if question in wanted and progress >= wanted[question]:
            del wanted[question]
    return shown


def _first(shown, progress):
    place = bisect_left(shown, (progress,))
    return shown[place][1] if place < len(shown) else np.inf

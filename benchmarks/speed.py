"""The worker's speed and size on real Apache Kafka and Redis. Linux only.

Run as `make bench`, or `python -m benchmarks.speed [PART...]`. Every ratio is of two figures from
the same run. The things compared take turns, so that a machine whose speed drifts favours neither.
The worker has its default settings unless a row says otherwise.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path
from statistics import mean, median

import numpy as np

from benchmarks.measuring import drain, fresh_rig, latencies, produce
from benchmarks.workload import Workload
from stream_agg.store.questions import decode_state
from tests.services import released
from tests.services.kafka import ApacheKafka

IDLE_CONSUMERS = Path(__file__).with_name("idle_consumers.py").resolve()
FAUST_RECORDS = 75_000
"""The idle agent reads this much of the backlog before the worker's run, and again after it."""


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*header):
    print()
    row(*header)
    row(*["---"] * len(header))


def memory(runs):
    run = max(runs, key=lambda each: each.worker_megabytes + each.refit_megabytes)
    return f"{run.worker_megabytes:.0f} + {run.refit_megabytes:.0f}"


def idle_rate(rig, client, count, python=sys.executable):
    topics = [rig.topics[role].name for role in ("forecasts", "resolutions")]
    command = [python, IDLE_CONSUMERS, client, rig.broker, str(count), *topics]
    result = subprocess.run(command, cwd=rig.folder, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stderr
    return count / float(result.stdout.split()[-1])


def throughput(kafka, folder, options):
    idle = ["Idle Faust agent", "Idle Quix Streams app", "Idle confluent-kafka"]
    table("Kind", "Worker, events/s", "× Faust", "Each turn", *idle, "Peak MB, worker + refits")
    for name, shape in _shapes(options).items():
        turns = [_race(kafka, folder, Workload(**shape), options) for _ in range(options.turns)]
        runs, *others = zip(*turns, strict=True)
        rates = [options.events / run.seconds for run in runs]
        ratios = [rate / faust for rate, faust in zip(rates, others[0], strict=True)]
        each_turn = ", ".join(f"{ratio:.1f}" for ratio in ratios)
        idle_rates = (f"{median(each):,.0f}" if all(each) else "not run" for each in others)
        row(
            name,
            f"{median(rates):,.0f}",
            f"{median(ratios):.1f}",
            each_turn,
            *idle_rates,
            memory(runs),
        )


def _shapes(options):
    shapes = {kind: {"kind": kind} for kind in options.kinds}
    return shapes | {f"{options.kinds[0]}, no keys": {"kind": options.kinds[0], "keyed": False}}


def _race(kafka, folder, workload, options):
    with fresh_rig(kafka, folder) as rig:
        rates = []

        def time_faust():
            rates.append(idle_rate(rig, "faust_agent", min(options.events, FAUST_RECORDS)))

        run = drain(rig, workload, options.events, first=time_faust)
        time_faust()
        assert run.refits, "no refit finished during the run"
        quix = options.quix and idle_rate(rig, "quix_app", options.events, options.quix)
        return run, mean(rates), quix, idle_rate(rig, "confluent_consumer", options.events)


def release(kafka, folder, options):
    """This checkout against the released commit. Each goes first in every other turn."""
    peaks = "Peak MB, worker + refits", "The release's"
    table("Kind", "Worker, events/s", "The release", "× the release", "Each turn", *peaks)
    programs = {"new": None, "released": released.program()}
    for name, shape in _shapes(options).items():
        runs = {who: [] for who in programs}
        for turn in range(options.turns):
            for who in sorted(programs, reverse=turn % 2):
                with fresh_rig(kafka, folder) as rig:
                    run = drain(rig, Workload(**shape), options.events, program=programs[who])
                runs[who].append(run)
        ratios = [old.seconds / new.seconds for new, old in zip(*runs.values(), strict=True)]
        rates = (median(options.events / run.seconds for run in each) for each in runs.values())
        row(
            name,
            *(f"{rate:,.0f}" for rate in rates),
            f"{median(ratios):.2f}",
            ", ".join(f"{ratio:.2f}" for ratio in ratios),
            *map(memory, runs.values()),
        )


def latency(kafka, folder, options):
    table("Kind, at 2,000 events/s", "p50, ms", "p99, ms", "Worst, ms", "Refits meanwhile")
    programs = {"": None, ", the release": released.program()}
    for kind, (whose, program) in product(options.kinds, programs.items()):
        with fresh_rig(kafka, folder) as rig:
            workload, worker = Workload(kind), rig.start(program=program)
            produce(rig, workload, 120_000)  # Enough to fill the training window.
            rig.drain()
            before = worker.metric("stream_agg_refits_total", result="fitted")
            waits = 1000 * latencies(rig, workload, 2000, options.seconds)
            refits = worker.metric("stream_agg_refits_total", result="fitted") - before
        figures = np.quantile(waits, [0.5, 0.99, 1], method="higher")
        row(kind + whose, *(f"{figure:.0f}" for figure in figures), int(refits))


def scaling(kafka, folder, options):
    table("Numeric questions", "µs an event", "Against the first row", "Peak MB, worker + refits")
    count = options.events * 2 // 5

    def afresh(**shape):
        with fresh_rig(kafka, folder) as rig:
            return drain(rig, Workload("numeric", **shape), count)

    with fresh_rig(kafka, folder) as old_rig:
        old_workload = Workload("numeric")
        history = drain(old_rig, old_workload, 10 * count)
        large = {"crowd": 5000, "per_question": 500}
        rows = {
            "The usual workload": afresh,
            "After ten times as many events": lambda: drain(old_rig, old_workload, count),
            "A crowd of 5,000": lambda: afresh(crowd=5000),
            "A crowd of 5,000, 500 on each of 100 open questions": lambda: afresh(
                **large, open_questions=100
            ),
            "A crowd of 5,000, 500 on each of 1,000 open questions": lambda: afresh(**large),
        }
        turns = [[measure() for measure in rows.values()] for _ in range(options.turns)]
    for at, name in enumerate(rows):
        runs = [turn[at] for turn in turns]
        cost = median(1e6 * run.seconds / count for run in runs)
        ratio = median(turn[at].seconds / turn[0].seconds for turn in turns)
        row(name, f"{cost:.1f}", f"{ratio:.2f}", memory(runs + [history] * (at == 1)))


def storage(kafka, folder, options):
    table("Kind", "Redis bytes for each open forecast", "For each resolved one")
    for kind in options.kinds:
        with fresh_rig(kafka, folder) as rig:
            rig.start()
            produce(rig, Workload(kind), 150_000)
            rig.drain()
            row(kind, *_bytes_per_forecast(rig.view))
    table("Numeric events so far, with a retention of 3 s", "Redis MB")
    with fresh_rig(kafka, folder, resolved_retention_days=3 / 86_400) as rig:
        workload, wave = Workload("numeric"), options.events // 4
        rig.start()
        for number in range(1, 7):
            produce(rig, workload, wave)
            rig.drain()
            row(f"{number * wave:,}", f"{rig.view.client.info('memory')['used_memory'] / 1e6:.0f}")


def _bytes_per_forecast(view):
    """The size of the stored questions, scaled to what Redis says their keys and indexes take."""
    sizes, forecasts, used = np.zeros(2), np.zeros(2), 0
    for keys in view.keys:
        indexes = (keys.questions("bench"), keys.unresolved("bench"), keys.expiry)
        used += sum(view.client.memory_usage(key, 0) for key in (keys.states("bench"), *indexes))
        for stored in view.client.hvals(keys.states("bench")):
            state = decode_state(stored)
            sizes[int(not state.is_unresolved)] += len(stored)
            forecasts[int(not state.is_unresolved)] += len(state.forecasts)
    return (f"{size:.0f}" for size in sizes * used / sizes.sum() / forecasts)


PARTS = {part.__name__: part for part in (throughput, release, latency, scaling, storage)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--events", type=int, default=500_000)
    parser.add_argument("--turns", type=int, default=3, help="rates are medians of so many")
    parser.add_argument("--seconds", type=int, default=30, help="of steady load, for latency")
    parser.add_argument("--kinds", nargs="+", default=["numeric", "binary", "quantile"])
    parser.add_argument("--quix", type=os.path.abspath, help="a Python that has quixstreams")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        kafka = ApacheKafka(folder, long_run=True)
        try:
            for part in options.parts or PARTS:
                PARTS[part](kafka, Path(folder), options)
        finally:
            kafka.kill()


if __name__ == "__main__":
    main()

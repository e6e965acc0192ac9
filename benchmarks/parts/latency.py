"""Latency at 2,000 events/s and processor time at 200, over those of the released commit."""

import sys
from functools import partial
from itertools import islice
from operator import attrgetter
from pathlib import Path
from statistics import median

from benchmarks.comparing import at_most, in_turns, middle, ratios, result, results_table
from benchmarks.pacing import pace
from benchmarks.rigs import fill, fresh_rig
from benchmarks.workload import Workload
from tests.services import released

TURNS = 1
_RELAY = [sys.executable, Path(__file__).parents[1].resolve() / "idle_relay.py"]


def run(kafka, folder, options):
    results_table()
    for kind in options.kinds:
        is_first = kind == options.kinds[0]
        rates = (2000, 200) if is_first else (2000,)
        measure = partial(_measure, kafka, folder, options, kind, rates)
        measures = {"new": measure, "old": partial(measure, released.program())}
        runs = in_turns(options.turns, measures).values()
        new, old = ([turn[2000] for turn in each] for each in runs)
        target = at_most(1 / 3 if kind == "quantile" else 1 / 2)
        compare_p99(f"p99 at 2,000 events/s, {kind}, over the release's", new, old, target)
        if is_first:
            floors = [_floor(kafka, folder, options, kind) for _ in old]
            what = f"p99 at 2,000 events/s, {kind}, of an idle relay, over the release's"
            compare_p99(what, floors, old, None)
            new, old = ([turn[200] for turn in each] for each in runs)
            what = f"Processor time at 200 events/s, {kind}, over the release's"
            compare_cores(what, new, old, at_most(1 / 2))


def compare_p99(what, these, those, target, void=""):
    measured = f"{middle(these, _p99)}; against {middle(those, _p99)}"
    result(what, ratios(these, those, _p99), target, measured, void=void)


def compare_cores(what, these, those, target):
    measured = "; against ".join(
        f"{median(run.cores for run in runs):.0%} of a core, {middle(runs, _p99)}"
        for runs in (these, those)
    )
    result(what, ratios(these, those, attrgetter("cores")), target, measured)


def _p99(paced):
    return paced.quantile(0.99)


def _measure(kafka, folder, options, kind, rates, program=None):
    with fresh_rig(kafka, folder) as rig:
        workload = Workload(kind)
        rig.start(program=program)
        fill(rig, islice(workload, options.history))
        return {rate: pace(rig, workload, rate, options.seconds) for rate in rates}


def _floor(kafka, folder, options, kind):
    with fresh_rig(kafka, folder) as rig:
        workload = Workload(kind)
        rig.start(program=_RELAY)
        pace(rig, workload, 2000, 1)  # Its clients connect with the first records.
        return pace(rig, workload, 2000, options.seconds)

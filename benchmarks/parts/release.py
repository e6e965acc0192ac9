"""One worker's rate on a backlog, over that of the released commit."""

from functools import partial
from operator import attrgetter

from benchmarks.comparing import in_turns, ratios, result, results_table
from benchmarks.draining import Backlog, drain_afresh
from benchmarks.parts.throughput import describe, workloads
from benchmarks.rigs import fresh_rig
from tests.services import released

TURNS = 3


def run(kafka, folder, options):
    results_table()
    for name, workload in workloads(options).items():
        with fresh_rig(kafka, folder) as source:
            drain = partial(drain_afresh, kafka, Backlog(source, workload, options.events))
            measures = {"new": drain, "old": partial(drain, released.program())}
            new, old = in_turns(options.turns, measures).values()
        result(
            f"Backlog, {name}, over the release",
            ratios(new, old, attrgetter("rate")),
            None,
            f"{describe(new)}; against {describe(old)}",
        )

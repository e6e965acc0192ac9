"""One worker's rate on a backlog, over that of consumers that do nothing with the same records."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.comparing import at_least, in_turns, ratios, result, results_table, row
from benchmarks.draining import Backlog, drain_afresh
from benchmarks.rigs import fresh_rig, input_topics
from benchmarks.workload import Workload

TURNS = 3
_IDLE_CONSUMERS = Path(__file__).parents[1].resolve() / "idle_consumers.py"


def run(kafka, folder, options):
    results_table()
    for name, workload in workloads(options).items():
        with fresh_rig(kafka, folder) as source:
            _race(kafka, name, Backlog(source, workload, options.events), options)


def workloads(options):
    keyed = {f"{kind}, keyed": Workload(kind) for kind in options.kinds}
    return keyed | {f"{options.kinds[0]}, no keys": Workload(options.kinds[0], keyed=False)}


def describe(drains):
    rate, memory = median(each.rate for each in drains), max(each.memory for each in drains)
    refits = min(each.refits for each in drains)
    return f"{rate:,.0f} events/s, at least {refits} refits, peak {memory} MB"


def _race(kafka, name, backlog, options):
    idle = partial(_idle_rate, backlog.rig)
    measures = {
        "Faust": partial(idle, "faust_agent", min(options.faust_events, backlog.count)),
        "worker": partial(drain_afresh, kafka, backlog),
        "Quix Streams": partial(idle, "quix_app", backlog.count, options.quix),
        "confluent-kafka": partial(idle, "confluent_consumer", backlog.count),
    }
    if not options.quix:
        del measures["Quix Streams"]
        row(f"Backlog, {name}, over idle Quix Streams", "not run: give --quix", *[""] * 4)
    runs = in_turns(options.turns, measures)
    drains = runs.pop("worker")
    targets = {"Faust": at_least(_times_faust(backlog.workload)), "Quix Streams": at_least(1)}
    for client, rates in runs.items():
        result(
            f"Backlog, {name}, over idle {client}",
            ratios([each.rate for each in drains], rates),
            targets.get(client),
            f"{describe(drains)}; against {median(rates):,.0f}",
        )


def _times_faust(workload):
    if workload.kind == "quantile":
        return 5
    return 10 if workload.keyed else 8


def _idle_rate(rig, client, count, python=sys.executable):
    command = [python, _IDLE_CONSUMERS, client, rig.broker, str(count), *input_topics(rig)]
    ended = subprocess.run(command, cwd=rig.folder, capture_output=True, text=True, timeout=900)
    assert ended.returncode == 0, ended.stderr
    return count / float(ended.stdout.split()[-1])

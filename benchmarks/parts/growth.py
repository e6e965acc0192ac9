"""The time for each event of a backlog as the history and the crowd grow."""

from statistics import median

from benchmarks.comparing import in_turns, ratios, row, table
from benchmarks.draining import Backlog, drain
from benchmarks.rigs import fresh_rig
from benchmarks.workload import Workload

TURNS = 3


def run(kafka, folder, options):
    table("Numeric questions", "µs an event", "Against the first row", "Peak MB, worker + refits")
    count = options.events * 2 // 5

    def afresh(**shape):
        with fresh_rig(kafka, folder) as rig:
            return drain(rig, Backlog(rig, Workload("numeric", **shape), count))

    with fresh_rig(kafka, folder) as old_rig:
        old_workload = Workload("numeric")
        history = drain(old_rig, Backlog(old_rig, old_workload, 10 * count))

        def after_history():
            latest = drain(old_rig, Backlog(old_rig, old_workload, count))
            latest.memory = max(latest.memory, history.memory)
            return latest

        large = {"crowd": 5000, "per_question": 500}
        measures = {
            "The usual workload": afresh,
            "After ten times as many events": after_history,
            "A crowd of 5,000": lambda: afresh(crowd=5000),
            "A crowd of 5,000, 500 on each of 100 open questions": lambda: afresh(
                **large, open_questions=100
            ),
            "A crowd of 5,000, 500 on each of 1,000 open questions": lambda: afresh(**large),
        }
        runs = in_turns(options.turns, measures)
    for name, drains in runs.items():
        ratio = median(ratios(drains, runs["The usual workload"], _microseconds))
        cost, memory = median(map(_microseconds, drains)), max(each.memory for each in drains)
        row(name, f"{cost:.1f}", f"{ratio:.2f}", memory)


def _microseconds(drained):
    return 1e6 / drained.rate

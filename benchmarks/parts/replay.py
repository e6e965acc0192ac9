"""The rate of `stream-agg replay` on a real stream, over that of the released commit."""

import gzip
import subprocess
import time
from functools import partial
from itertools import islice
from statistics import median

from benchmarks.comparing import at_least, in_turns, ratios, result, results_table, row
from tests.services import released
from tests.services.rig import STREAM_AGG

TURNS = 1
_STREAM = "predictionbook"


def run(kafka, folder, options):
    results_table()
    source, path = options.data / "streams" / f"{_STREAM}.jsonl.gz", folder / f"{_STREAM}.jsonl"
    if not source.exists():
        row(f"`replay` of `{_STREAM}`", f"not run: there is no {source}", *[""] * 4)
        return
    with gzip.open(source) as file:
        lines = list(islice(file, options.replay_events or None))
    path.write_bytes(b"".join(lines))
    for method in ("mean", "auto"):
        rate = partial(_rate, ["replay", path, "--method", method], len(lines))
        measures = {"new": partial(rate, STREAM_AGG), "old": partial(rate, released.program())}
        new, old = in_turns(options.turns, measures).values()
        result(
            f"`replay` of {len(lines):,} events of `{_STREAM}` with `{method}`, over the release",
            ratios(new, old),
            at_least(3),
            f"{median(new):,.0f} events/s; against {median(old):,.0f}; both with their start-up",
        )


def _rate(arguments, count, program):
    began = time.monotonic()
    subprocess.run([*program, *arguments], stdout=subprocess.DEVNULL, check=True)
    return count / (time.monotonic() - began)

"""The worker's speed and size on real Apache Kafka and Redis. Linux only.

Run as `make bench`, or `python -m benchmarks.speed [PART...]`. Every ratio is of two figures from
the same run. The things compared take turns, so that a machine whose speed drifts favours neither.
The worker has its default settings unless a row says otherwise.
"""

import argparse
import os
import sys
import tempfile
import time
import traceback
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

from benchmarks.pacing import pace
from benchmarks.rigs import fresh_rig
from benchmarks.usage import Steal
from benchmarks.workload import Workload
from tests.services.kafka import ApacheKafka

QUICK_PARTS = [
    *("throughput", "latency", "frames", "replay"),
    *("crowd", "open_questions", "idle", "scale_out"),
]
PARTS = [
    *QUICK_PARTS,
    *("checkpoints", "sources", "twins", "views", "search", "leaderboard", "export"),
]
PARTS_ON_REQUEST = ["growth", "storage"]
_WITHOUT_KAFKA = {"frames", "replay"}

SIZES = {
    "events": (500_000, 30_000, "in a backlog or a burst"),
    "peer_events": (100_000, 5000, "in the backlog of the Quix Streams mean"),
    "faust_events": (30_000, 5000, "how much of a backlog the idle Faust agent reads"),
    "rows": (1_000_000, 20_000, "in `frames` and `leaderboard`"),
    "history": (120_000, 6000, "events before latency is measured"),
    "seconds": (20, 2, "of steady load"),
    "crowd": (9000, 1000, "forecasters on each question of `crowd`"),
    "questions": (200_000, 6000, "in `open_questions`, `twins` and `export`; `search` has half"),
    "domains": (300, 30, "in `idle`"),
    "idle_seconds": (60, 3, "in `idle`"),
    "replay_events": (0, 2000, "in `replay`; 0 for the whole stream"),
    "drain_seconds": (40, 10, "about how long a backlog lasts in `checkpoints`"),
}
"""Each option's default, its default with --quick, and its meaning."""

_KAFKA_DEFAULTS = {"log.cleaner.backoff.ms": 15_000}
"""The tests' broker compacts more eagerly than Kafka does by itself."""


def main():
    options = _options()
    parts = options.parts or (QUICK_PARTS if options.quick else PARTS)
    print("Sizes:", ", ".join(f"{name} {getattr(options, name):,}" for name in SIZES))
    with ExitStack() as stack:
        folder, kafka = Path(stack.enter_context(tempfile.TemporaryDirectory())), None
        if set(parts) - _WITHOUT_KAFKA:
            kafka = ApacheKafka(folder, _KAFKA_DEFAULTS, long_run=True)
            stack.callback(kafka.kill)
            _warm_up(kafka, folder, options)
        failed = [name for name in parts if not _run_part(name, kafka, folder, options)]
    if failed:
        sys.exit(f"These parts failed: {', '.join(failed)}")


def _warm_up(kafka, folder, options):
    """A new broker spends a whole core on compiling itself, which would slow whatever ran first."""
    with fresh_rig(kafka, folder) as rig:
        rig.start()
        pace(rig, Workload("binary"), 2000, 2 * options.seconds)


def _run_part(name, kafka, folder, options):
    """Return whether it ran to its end. One that fails does not cost the others their run."""
    part, began, steal = import_module(f"benchmarks.parts.{name}"), time.monotonic(), Steal()
    turns = options.turns or (1 if options.quick else part.TURNS)
    print(f"\n## {name}\n\n{part.__doc__}", flush=True)
    try:
        part.run(kafka, folder, argparse.Namespace(**vars(options) | {"turns": turns}))
    except Exception:
        traceback.print_exc()
        return False
    seconds = time.monotonic() - began
    print(f"\nThis took {seconds:.0f} s, with {steal.share():.0%} steal time.", flush=True)
    return True


def _options():
    parser = argparse.ArgumentParser(description=__doc__)
    named = f"{', '.join(PARTS)}; and only if named: {', '.join(PARTS_ON_REQUEST)}"
    parser.add_argument("parts", nargs="*", metavar="PART", help=named)
    parser.add_argument("--quick", action="store_true", help="smaller sizes, one turn, fewer parts")
    parser.add_argument("--turns", type=int, help="results are medians of so many")
    parser.add_argument("--kinds", nargs="+", default=["numeric", "quantile"], help="or binary")
    quix = ".venv/quix/bin/python"
    parser.add_argument("--quix", type=os.path.abspath, default=quix, help="has quixstreams")
    data = os.environ.get("FORECAST_DATA") or "../shared/data"
    parser.add_argument("--data", type=Path, default=data, help="the folder of real forecasts")
    for name, (full, quick, meaning) in SIZES.items():
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, type=int, help=f"{meaning} [{full:,}; quick: {quick:,}]")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*PARTS, *PARTS_ON_REQUEST}:
        parser.error(f"there is no part {min(unknown)}; choose from {named}")
    for name, (full, quick, _) in SIZES.items():
        if getattr(options, name) is None:
            setattr(options, name, quick if options.quick else full)
    return options


if __name__ == "__main__":
    main()

"""After a history that no worker could learn from in time, does `recent` tell of the live rounds?

    python -m benchmarks.recent_accuracy STREAM.jsonl.gz [--rounds 12]

All but the stream's last rounds are in Apache Kafka before a worker with the default settings
starts. The rest follows day by day, once the worker is at rest. For each domain, `recent` is set
beside the loss of `replay` on the questions that closed in those rounds.
"""

import argparse
import gzip
import json
import tempfile
from itertools import groupby
from pathlib import Path

from benchmarks.rigs import fresh_rig
from stream_agg.engine.recent import recent, results_of
from tests.services.kafka import ApacheKafka
from tests.services.rig import newest
from tests.streams import Replayed


def live_metrics(events, split):
    """The last metrics event of each domain."""
    with tempfile.TemporaryDirectory() as folder:
        kafka = ApacheKafka(folder)
        try:
            with fresh_rig(kafka, Path(folder)) as rig:
                rig.send((each for each in events if each["time"] <= split), keyed=True)
                rig.start()
                rig.drain(900)
                rig.settle()
                live = (each for each in events if each["time"] > split)
                for _, run in groupby(live, lambda each: (each["time"][:10], is_outcome(each))):
                    rig.send(sent := list(run), keyed=True)
                    rig.settle() if is_outcome(sent[0]) else rig.drain()
                rig.settle()
                return newest(rig.events("metrics"), "domain")
        finally:
            kafka.kill()


def is_outcome(event):
    return event["type"] == "resolution"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stream", type=Path)
    parser.add_argument("--rounds", type=int, default=12)
    arguments = parser.parse_args()
    with gzip.open(arguments.stream) as lines:
        events = list(map(json.loads, lines))
    closes = {(e["domain"], e["question"]): e["closes"] for e in events if "closes" in e}
    last_close = sorted(set(closes.values()))[-arguments.rounds - 1]
    # A round closes only once a later event has come, so the history goes on until one has.
    split = min(each["time"] for each in events if each["time"] > last_close)
    replay = Replayed(events, method="auto").replay
    settings = replay.settings
    for (domain,), metrics in sorted(live_metrics(events, split).items()):
        [(kind, live)] = metrics["kinds"].items()
        keys = [key for key, close in closes.items() if key[0] == domain and close > split]
        samples = list(filter(None, (replay.shard.states[key].scored for key in keys)))
        results = list(filter(None, results_of(samples)))
        expected = recent(results, settings.method_for(domain), kind, settings.training_window)
        print(f"{domain}: {live['recent']['questions']} questions, of {len(results)} live ones")
        for name in ("loss_vs_mean", "loss_vs_median"):
            value, low, high = live["recent"][name].values()
            print(
                f"  {name}: recent {value:.3f} ({low:.3f} to {high:.3f}), replay "
                f"{getattr(expected, name).value:.3f}, all time {live['methods']['auto'][name]:.3f}"
            )


if __name__ == "__main__":
    main()

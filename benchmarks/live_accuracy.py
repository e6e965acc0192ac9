"""Load real streams with `stream-agg send`, and compare the loss and the time with `replay`'s.

    python -m benchmarks.live_accuracy STREAM.jsonl.gz... [--workers 1 2] [--events N]

Each run has Apache Kafka, a new Redis and workers with the default settings. The loss is that of
each question's consensus at its cutoff, over the mean's. The times are those of the two commands.
"""

import argparse
import gzip
import json
import subprocess
import tempfile
import time
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from benchmarks.accuracy import Stream, score
from benchmarks.rigs import fresh_rig
from tests.services.kafka import ApacheKafka
from tests.services.rig import STREAM_AGG, newest, wait_for


def timed(*arguments, env=None):
    """The output of a command, and the seconds that it took."""
    began = time.monotonic()
    result = subprocess.run([*STREAM_AGG, *arguments], env=env, stdout=subprocess.PIPE, check=True)
    return result.stdout, time.monotonic() - began


def final_loss(stream, feed):
    """An ended question's last consensus is the one that it had at its cutoff."""
    consensus = (event for event in feed if event["type"] == "consensus")
    finals = [
        event | {"status": "open", "time": datetime.fromtimestamp(question.cutoff, UTC).isoformat()}
        for key, event in newest(consensus, "domain", "question").items()
        if (question := stream.questions[key]).outcome is not None
    ]
    figures = score(stream, finals)
    assert not figures.unanswered
    return figures.ratios["mean"]


def send(kafka, folder, path, workers):
    """The consensus topic, the seconds that `send` took, and those of sending it all again."""
    with fresh_rig(kafka, folder) as rig:
        started = [rig.start() for _ in range(workers)]
        wait_for(lambda: all(each.metric("stream_agg_shards_owned") for each in started))
        _, seconds = timed("send", path, env=rig.environment())
        feed = rig.events("consensus")
        _, again = timed("send", path, env=rig.environment())
        rig.drain()
        assert newest(feed, "domain", "question") == rig.consensus(), "a second send changed it"
        return feed, seconds, again


def compare(kafka, folder, path, counts):
    stream, (output, replay_seconds) = Stream.read(path), timed("replay", path)
    replay_loss = final_loss(stream, map(json.loads, output.splitlines()))
    print(f"{path.name}: replay has a loss of {replay_loss:.4f} in {replay_seconds:.1f} s")
    for workers in counts:
        feed, seconds, again = send(kafka, folder, path, workers)
        loss = final_loss(stream, feed)
        print(
            f"  send to {workers}: {loss:.4f} ({loss / replay_loss - 1:+.2%}) in {seconds:.1f} s "
            f"({seconds / replay_seconds:.2f} times), and again in {again:.1f} s",
            flush=True,
        )


def beginning_of(path, events, folder):
    with gzip.open(path) as lines:
        (folder / path.name).write_bytes(gzip.compress(b"".join(islice(lines, events))))
    return folder / path.name


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("streams", type=Path, nargs="+")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--events", type=int, help="take only so many from the start of each")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        kafka, folder = ApacheKafka(name), Path(name)
        try:
            for path in arguments.streams:
                taken = beginning_of(path, arguments.events, folder) if arguments.events else path
                compare(kafka, folder, taken, arguments.workers)
        finally:
            kafka.kill()


if __name__ == "__main__":
    main()

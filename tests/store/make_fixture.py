"""Record a real worker's stored state, for the test of a new format version.

Run once for each version, as `python -m tests.store.make_fixture`.
"""

import base64
import gzip
import json
import tempfile
import time
from pathlib import Path

from stream_agg.demo.services import RedisServer
from stream_agg.engine.format import FORMAT
from stream_agg.store.backup import back_up
from tests.faults.load import events
from tests.services.kafka import ApacheKafka
from tests.services.rig import Rig, wait_for

SHARDS = 2
QUESTIONS = 96
KINDS = ("binary", "choice", "numeric", "quantile")


def stream():
    """The start of the fault tests' load, thinned, with a domain for each kind."""
    for event in map(json.loads, events()):
        number = int(event["question"][1:])
        if number < QUESTIONS and event.get("forecaster", "0")[-1] in "01t":
            yield event | {"domain": KINDS[number % 4]}


def publish(rig, part):
    rig.send(part)
    rig.drain()
    wait_for(lambda: all(rig.view.models.fit(kind, kind) for kind in KINDS))
    time.sleep(5)  # For the last refits.
    rig.drain()
    return {"consensus": list(rig.consensus().values()), "scores": list(rig.scores().values())}


def record(rig, target):
    everything = list(stream())
    cut = len(everything) * 3 // 4
    recorded = {"at_backup": publish(rig, everything[:cut])}
    back_up(rig.view.client, rig.settings.prefix, target / "backup.jsonl.gz")
    recorded["at_end"] = publish(rig, everything[cut:])
    log = rig.records("shards")
    recorded["shards"] = [
        [base64.b64encode(each.value()).decode() for each in log if each.partition() == shard]
        for shard in range(SHARDS)
    ]
    (target / "topics.json.gz").write_bytes(gzip.compress(json.dumps(recorded).encode()))


def main():
    target = Path(__file__).with_name(f"format-{FORMAT}")
    target.mkdir()
    with tempfile.TemporaryDirectory() as folder:
        kafka, redis = ApacheKafka(folder), RedisServer(Path(folder))
        rig = Rig(kafka.address, redis.url, folder, shards=SHARDS, partitions=1)
        try:
            rig.start()
            record(rig, target)
        finally:
            rig.close()
            redis.stop()
            kafka.kill()


if __name__ == "__main__":
    main()

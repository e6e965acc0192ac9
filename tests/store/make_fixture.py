"""Record a real worker's stored state and a saved engine, for the tests of a new format version.

Run it as `python -m tests.store.make_fixture`, and never again once that version is released.
"""

import base64
import gzip
import json
import tempfile
from pathlib import Path

from stream_agg import Engine
from stream_agg.demo.services import RedisServer
from stream_agg.engine.format import FORMAT
from stream_agg.kafka.topics import existing_topic
from stream_agg.store.copies.backup import back_up
from tests.faults.load import events
from tests.library import crowd
from tests.security.operating import run
from tests.services.kafka import ApacheKafka
from tests.services.rig import Rig, wait_for
from tests.streams import at, forecast, profile, question

SHARDS = 2
QUESTIONS = 96
KINDS = ("binary", "choice", "numeric", "quantile")
SETTINGS = '[views.people]\nwithout_tags = ["bot"]\n'


def stream():
    """The start of the fault tests' load, thinned, with a domain for each kind."""
    for event in map(json.loads, events()):
        number = int(event["question"][1:])
        if number < QUESTIONS and event.get("forecaster", "0")[-1] in "01t":
            yield event | {"domain": KINDS[number % 4]}


def extras(time, names):
    """A question large enough to be stored in two pieces, and an exclusion."""
    large = [forecast(f"g{n}", time, "large", value=n, domain="numeric") for n in names]
    banned = {"type": "forecaster", "forecaster": "f10", "excluded": True, "time": at(time)}
    return [*large, banned | {"domain": KINDS[time % 4]}]


def panel():
    """A bot, and a question with a title, a forecast that will expire and a blind round."""
    later = at(10**8)
    given = [
        question(0, "delphi", title="Will it snow?", tags=["winter"]),
        forecast("ada", 1, "delphi", probability=0.2, rationale="It is warm.", expires=later),
        forecast("f01", 2, "delphi", probability=0.4),
        question(3, "delphi", reveals=later),
        forecast("ben", 4, "delphi", probability=0.9),
    ]
    bots = [profile("f01", 0, tags=["bot"], weight=0.5, domain=kind) for kind in KINDS]
    return bots + [each | {"domain": "binary"} for each in given]


def publish(rig, part):
    rig.send(part)
    rig.settle()
    assert all(rig.overview.models.fit(kind, kind) for kind in KINDS)
    scores = {each.key(): each.value() for each in rig.records("scores")}
    return {
        "consensus": list(rig.consensus().values()),
        "views": list(rig.views().values()),
        "scores": [json.loads(event) for event in scores.values() if event],
    }


def record(rig, target):
    everything = list(stream())
    cut = len(everything) * 3 // 4
    recorded = {"at_backup": publish(rig, panel() + everything[:cut] + extras(1, range(400)))}
    back_up(rig.overview.client, rig.settings.prefix, target / "backup.jsonl.gz")
    run(rig, "state", "erase", "--forecaster", "f21")
    recorded["at_end"] = publish(rig, everything[cut:] + extras(2, range(400, 410)))
    wait_for(lambda: rig.checkpointed() == rig.ends("shards"))
    rig.topics["checkpoints"] = existing_topic(rig.settings, "checkpoints")
    compacted = {
        (each.partition(), each.key()): each.value() for each in rig.records("checkpoints")
    }
    recorded["checkpoints"] = [
        (partition, key.decode(), value and base64.b64encode(value).decode())
        for (partition, key), value in compacted.items()
    ]
    log = rig.records("shards")
    recorded["shards"] = [
        [base64.b64encode(each.value()).decode() for each in log if each.partition() == shard]
        for shard in range(SHARDS)
    ]
    (target / "topics.json.gz").write_bytes(gzip.compress(json.dumps(recorded).encode()))


def main():
    target = Path(__file__).with_name(f"format-{FORMAT}")
    target.mkdir()
    (config := target / "settings.toml").write_text(SETTINGS)
    engine = Engine()
    engine.process(crowd.events())
    engine.save(Path(crowd.__file__).with_name(f"engine-format-{FORMAT}.saved"))
    with tempfile.TemporaryDirectory() as folder:
        kafka, redis = ApacheKafka(folder), RedisServer(Path(folder))
        rig = Rig(kafka.address, redis.url, folder, shards=SHARDS, partitions=1, config=config)
        try:
            rig.start()
            record(rig, target)
        finally:
            rig.close()
            redis.stop()
            kafka.kill()


if __name__ == "__main__":
    main()

import re

from tests.guides.reader import Reader, steps
from tests.services.rig import wait_for


def test_the_guide(make_rig, tmp_path):
    rig = make_rig(shards=2, partitions=1)
    reader = Reader(tmp_path, rig)
    *trial, new_settings, restart = steps("docs/guides/trial.md")
    *_, verdict = reader.follow(trial)
    assert float(re.search(r'"high":([\d.]+)', verdict)[1]) < 1

    tomorrow = {"type": "forecast", "domain": "shop", "question": "next", "time": "2025-05-01"}
    rig.send(tomorrow | {"forecaster": x, "value": y} for x, y in {"ada": 100, "cleo": 130}.items())
    rig.drain()
    assert {each["method"] for each in rig.events("consensus")} == {"mean"}

    reader.follow([new_settings, restart])
    wait_for(lambda: rig.consensus()["shop", "next"]["model_version"], every=0.5)
    switched = rig.consensus()["shop", "next"]
    assert switched["method"] == "auto"
    assert switched["value"] < rig.views()["shop", "next", "old"]["value"] == 115

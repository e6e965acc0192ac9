"""Sending the whole of a real hub, week after week."""

import re
import shutil
import time
from datetime import datetime
from types import SimpleNamespace

from stream_agg.inputs import files
from tests.security.operating import run

TRUTH = "target-data/target-hospital-admissions.csv"


def test_a_hub_that_is_sent_again_changes_only_by_what_is_new(
    make_rig, data, tmp_path, monkeypatch
):
    real, hub, rig = data / "raw/flusight-mini-hub", tmp_path / "hub", make_rig(shards=2)
    heading, *rows = (real / TRUTH).read_text().splitlines()
    shutil.copytree(real / "hub-config", hub / "hub-config")
    (hub / TRUTH).parent.mkdir()
    rig.start()

    def publish(round_id):
        """The hub on the Wednesday of a round, which already has last Saturday's outcomes."""
        for path in real.glob("model-output/*/*.csv"):
            if path.name[:10] <= round_id:
                (copy := hub / path.relative_to(real)).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, copy)
        (hub / TRUTH).write_text("\n".join([heading, *(x for x in rows if x[:10] < round_id)]))

    def send(now):
        clock = SimpleNamespace(time=datetime.fromisoformat(now).timestamp if now else time.time)
        monkeypatch.setattr(files, "time", clock)
        run(rig, "send", hub)
        rig.settle()
        return rig.consensus()

    def all_else():
        models = {key: x.version for key, x in rig.overview.models.refit_statuses().items()}
        return [rig.ends(role) for role in ("consensus", "scores", "metrics")], models

    publish("2023-12-23")
    first, before = send("2023-12-20T18:00Z"), all_else()
    assert {each["status"] for each in first.values()} == {"open", "closed", "resolved"}
    assert (send("2023-12-20T21:00Z"), all_else()) == (first, before)

    publish("2023-12-30")
    second = send("2023-12-27T18:00Z")
    moved = {(first[k]["status"], second[k]["status"]) for k in first if first[k] != second[k]}
    assert moved == {("open", "closed"), ("open", "resolved"), ("closed", "resolved")}

    # One observation is revised. It is also the baseline of later questions.
    truth = (hub / TRUTH).read_text()
    (hub / TRUTH).write_text(re.sub(r'(2023-12-02,"06","California"),\d+', r"\1,777", truth))
    third = send("2023-12-27T21:00Z")
    ended = (key for key, each in second.items() if each["status"] != "open")
    assert {third[key].get("outcome") for key in ended if third[key] != second[key]} == {777}
    assert rig.dead_letters() == []

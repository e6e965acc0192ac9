"""A hub's week on a deployment, by the guide's commands."""

import hubdata
import pytest

from tests.guides.reader import Reader, steps
from tests.security.operating import says

ROUND = "2024-12-28"


def test_the_submission_is_the_deployments_consensus_of_the_new_round(make_rig, tmp_path):
    rig, hub = make_rig(shards=2, partitions=1), tmp_path / "flu-hub"
    reader = Reader(tmp_path, rig)
    worker, history, new_round, *rest = steps("docs/guides/hub-week.md")
    reader.follow([worker, history])
    reader.take(new_round.commands.splitlines()[0])
    unsent = says(rig, "export", "--hub-output", hub, "--round", "latest")
    assert f"no question of the round {ROUND} has a consensus" in unsent
    assert not list(hub.glob("model-output/StreamAgg*"))

    reader.follow([new_round, *rest])
    rows = hubdata.connect_hub(hub).to_table().to_pylist()
    submitted = {
        (
            f"admissions-h{x['horizon']}",
            f"{x['origin_date']}-{x['location']}",
            x["output_type_id"],
        ): x["value"]
        for x in rows
        if x["model_id"] == "StreamAgg-consensus"
    }
    events = {key: event for key, event in rig.consensus().items() if key[1].startswith(ROUND)}
    assert all(event["model_version"] for event in events.values())
    assert submitted == pytest.approx(
        {
            (*key, float(level)): value
            for key, event in events.items()
            for level, value in event["quantiles"].items()
        }
    )

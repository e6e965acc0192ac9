"""A season's history lives in the stored model, so a worker learns it just as `replay` does."""

import json

import pytest

from tests.epidemics import as_events, epidemic
from tests.security.operating import run
from tests.streams import Replayed


def values(consensus):
    return {key: event["value"] for key, event in consensus.items()}


def test_a_worker_learns_from_seasons_that_have_left_its_window(make_rig, tmp_path):
    events = as_events(epidemic(series=3, weeks=7, season=3))
    stream, config = tmp_path / "events.jsonl", tmp_path / "settings.toml"
    stream.write_text("\n".join(map(json.dumps, events)))
    config.write_text("training_window = 6\n[methods.auto]\nseason_days = 21\n")
    rig = make_rig(config=config)
    rig.start()
    run(rig, "send", stream)
    live = values(rig.consensus())

    def replayed(days):
        options = {"method": "auto", "config": config, "methods": {"auto": {"season_days": days}}}
        return values(Replayed(events, **options).consensus)

    assert live == pytest.approx(replayed(21), rel=1e-6)
    assert live != pytest.approx(replayed(2100), rel=0.01)

"""A season's history lives in the stored model, so a worker learns it just as `replay` does."""

import gzip
import json

import pytest

from benchmarks.live_accuracy import feed
from tests.epidemics import as_events, epidemic
from tests.streams import Replayed


def last_open(events):
    return {event["question"]: event["value"] for event in events if event["status"] == "open"}


def test_a_worker_learns_from_seasons_that_have_left_its_window(make_rig, tmp_path):
    events = as_events(epidemic(series=3, weeks=7, season=3))
    stream, config = tmp_path / "events.jsonl.gz", tmp_path / "settings.toml"
    stream.write_bytes(gzip.compress("\n".join(map(json.dumps, events)).encode()))
    config.write_text("training_window = 6\n[methods.auto]\nseason_days = 21\n")
    inputs = {"partitions": 1, "forecasts_topic": "events", "resolutions_topic": "events"}
    live = last_open(feed(make_rig(config=config, **inputs), stream))

    def replayed(days):
        options = {"method": "auto", "config": config, "methods": {"auto": {"season_days": days}}}
        return last_open(Replayed(events, **options).feed)

    assert live == pytest.approx(replayed(21), rel=1e-6)
    assert live != pytest.approx(replayed(2100), rel=0.01)

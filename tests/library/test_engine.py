import gzip
import json
from datetime import UTC, datetime
from decimal import Decimal
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stream_agg import Engine, StreamAggError
from stream_agg.engine.format import FORMAT
from stream_agg.engine.replay import Replay
from tests.library import crowd
from tests.services.rig import newest
from tests.streams import Replayed, assert_same, exclusion, forecast, question, resolution

SAVED = Path(__file__).with_name("engine-format-2.saved")


def through_files(events, cuts, path, **settings):
    """The output and the last engine, if it is saved and loaded at each cut."""
    engine, outputs = Engine(**settings), []
    for start, end in pairwise([0, *cuts, len(events)]):
        engine.save(path)
        engine = Engine.load(path)
        outputs += engine.process(events[start:end])
    return outputs, engine


def test_the_output_is_the_same_however_the_events_are_cut_and_saved(tmp_path):
    undated = {"type": "forecast", "question": "late", "forecaster": "ada", "probability": 0.5}
    events = [*crowd.events(6), {"type": "forecast"}, undated, forecast("x", 0, probability=1)]
    whole, single = Engine(), Engine()
    expected = whole.process(events)
    assert any(event.get("model_version") for event in expected)
    assert [each for event in events for each in single.process([event])] == expected
    outputs, loaded = through_files(events, range(0, len(events), 5), tmp_path / "engine")
    assert outputs == expected
    assert loaded.reports() == whole.reports()


def test_it_ends_with_the_consensus_and_scores_of_replay():
    events, engine = crowd.events(6), Engine()
    final, replayed = (
        newest(engine.process(events), "domain", "question"),
        Replayed(events, method="auto"),
    )
    assert_same(final, replayed.consensus)
    scores = [each for each in engine.reports() if each["type"] == "score"]
    assert_same(newest(scores, "domain", "forecaster"), replayed.scores)


@pytest.mark.parametrize(
    ("stream", "domain", "method", "count"),
    [
        ("football", "", "auto", 600),
        ("flusight_2023_26", "flu-hosp-h1", "auto", 1200),
        ("spf_us", "spf-unemp-h1", "lvbc", 1200),
        ("gjp_week1", "", "partial_information", 150),
    ],
)
def test_an_engine_saved_halfway_through_a_real_stream_ends_the_same(
    data, tmp_path, stream, domain, method, count
):
    with gzip.open(data / "streams" / f"{stream}.jsonl.gz") as file:
        events = list(map(json.loads, islice((e for e in file if domain.encode() in e), count)))
    whole = Engine(method=method)
    expected = whole.process(events)
    assert any(event["model_version"] for event in expected)
    outputs, loaded = through_files(events, [count // 2], tmp_path / "engine", method=method)
    assert outputs == expected
    assert loaded.reports() == whole.reports()


def test_a_bad_event_is_returned_with_its_cause_and_stops_nothing(caplog):
    engine, above_one = Engine(), forecast("ben", 1, probability=70)
    engine.process([forecast("ada", 0, probability=0.5)])
    bad = [above_one, {"type": object}, "{", forecast("cleo", 2, value=3)]
    *rejections, last = engine.process([*bad, forecast("dev", 3, probability=0.5)])
    assert [(each["type"], each["position"], each["reason"]) for each in rejections] == [
        ("rejection", 1, "invalid"),
        ("rejection", 2, "malformed"),
        ("rejection", 3, "malformed"),
        ("rejection", 4, "wrong_kind"),
    ]
    assert json.loads(rejections[0]["event"]) == above_one
    assert "70" in rejections[0]["detail"]
    assert last["forecasters"] == 2
    assert "rejected events in the output: 4" in caplog.text


@pytest.mark.parametrize(
    "time",
    [
        datetime(2025, 1, 2, tzinfo=UTC),
        pd.Timestamp("2025-01-02 01:00+01:00"),
        np.datetime64("2025-01-02T00:00:00.000000000"),
    ],
)
def test_an_event_may_hold_values_of_numpy_and_pandas(time):
    event = forecast(np.int64(7), 0, quantiles={0.1: np.float32(1), 0.9: Decimal(3)})
    absent = {"value": np.nan, "probability": pd.NA, "domain": pd.NaT}
    [consensus] = Engine(training_window=np.int64(50)).process([event | absent | {"time": time}])
    assert consensus["time"] == "2025-01-02T00:00:00Z"
    assert consensus["quantiles"] == pytest.approx({"0.1": 1, "0.9": 3})


def test_nothing_is_applied_from_a_call_whose_events_cannot_be_listed():
    def failing():
        yield forecast("ada", 0, probability=0.5)
        raise OSError

    engine = Engine()
    with pytest.raises(OSError):  # noqa: PT011
        engine.process(failing())
    with pytest.raises(TypeError, match="put a single one in a list"):
        engine.process(question())
    with pytest.raises(TypeError, match="give a data frame to consensus"):
        engine.process(pd.DataFrame([question()]))
    assert engine.process([forecast("ben", 1, probability=0.5)])[0]["forecasters"] == 1


def test_an_interrupted_engine_cannot_be_saved_over_a_whole_one(monkeypatch, tmp_path):
    def interrupt(self):
        raise KeyboardInterrupt

    engine = Engine()
    monkeypatch.setattr(Replay, "flush", interrupt)
    with pytest.raises(KeyboardInterrupt):
        engine.process([resolution(0, outcome=True)])
    with pytest.raises(StreamAggError, match="was interrupted"):
        engine.save(tmp_path / "engine")


def test_settings_are_saved_without_secrets_and_not_read_from_the_environment(
    monkeypatch, tmp_path
):
    monkeypatch.setenv("STREAM_AGG_MAX_FORECASTERS", "1")
    path = tmp_path / "engine"
    Engine(method="median", max_future_seconds=1e10, redis_password="hunter2").save(path)
    assert b"hunter2" not in gzip.decompress(path.read_bytes().partition(b"\n")[2])
    ahead = [forecast(name, 2e9, probability=0.5) for name in crowd.NAMES]
    last = Engine.load(path).process(ahead)[-1]
    assert (last["method"], last["forecasters"]) == ("median", 4)


def test_a_failed_save_leaves_the_earlier_file(monkeypatch, tmp_path):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "engine"
    path.write_bytes(b"earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(StreamAggError, match=r"cannot write .*engine: No space"):
        Engine().save(path)
    assert {each.name: each.read_bytes() for each in tmp_path.iterdir()} == {"engine": b"earlier"}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda saved: saved.replace(b"2\n", b"%d\n" % (FORMAT + 1), 1), "version .*upgrade"),
        (lambda saved: saved[:-1], "cut short or damaged"),
        (lambda saved: saved[: saved.index(b"\n") + 1], "cut short or damaged"),
        (lambda saved: saved[:900] + bytes([saved[900] ^ 1]) + saved[901:], "cut short or damaged"),
        (lambda saved: b"", "is not a saved engine"),
        (lambda saved: gzip.compress(b'{"type":"stream-agg backup"}'), "is not a saved engine"),
    ],
)
def test_a_newer_damaged_or_foreign_file_is_refused(tmp_path, spoil, message):
    (tmp_path / "engine").write_bytes(spoil(SAVED.read_bytes()))
    with pytest.raises(StreamAggError, match=message):
        Engine.load(tmp_path / "engine")


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
def test_a_saved_engine_of_each_format_opens_whole(caplog, version):
    engine = Engine.load(SAVED.with_name(f"engine-format-{version}.saved"))
    unlearned = Replayed(crowd.events())
    scores = newest([e for e in engine.reports() if e["type"] == "score"], "domain", "forecaster")
    for key, expected in unlearned.scores.items():
        for name in ("resolved", "brier", "mae", "wis", "excluded"):
            assert scores[key].get(name) == pytest.approx(expected.get(name)), (key, name)

    more = [
        forecast("eve", 1310, "b13", domain="b", probability=0.5),
        forecast("eve", 1310, "c13", domain="c", probabilities={"up": 0.5, "down": 0.5}),
        forecast("eve", 1310, "n13", domain="n", value=50),
        forecast("eve", 1310, "q13", domain="q", quantiles={"0.5": 50}),
    ]
    outputs = engine.process(more)
    assert [each["forecasters"] for each in outputs] == [4, 5, 5, 5]
    assert all(each["method"] == "auto" and each["model_version"] for each in outputs)
    refitted = engine.process([exclusion("dev", 1320, excluded=False, domain="b")])[-1]
    assert refitted["forecasters"] == 5
    assert refitted["model_version"] > outputs[0]["model_version"]
    assert not caplog.records

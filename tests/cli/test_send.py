import json
import os
import pty
import signal
import subprocess
import threading
import time
from contextlib import suppress

import pytest
from click.testing import CliRunner

from stream_agg.cli.main import cli
from tests.security.operating import crowd, run, says
from tests.services.rig import STREAM_AGG, as_bytes, newest, wait_for
from tests.streams import Replayed, assert_same, forecast, resolution
from tests.toy_methods import install


def written(path, events):
    path.write_bytes(b"\n".join(map(as_bytes, events)))
    return path


def test_events_go_to_their_topics_keyed_by_question_and_bad_ones_are_named(make_rig):
    rig = make_rig()
    events = [forecast("a", 1, value=1), forecast("b", 1, value="x"), resolution(2, outcome=1)]
    lines = b"\n".join(map(as_bytes, events))
    command = [*STREAM_AGG, "send", "-"]
    result = subprocess.run(command, input=lines, env=rig.environment(), capture_output=True)
    assert result.returncode == 0
    named, no_worker, sent = result.stderr.decode().splitlines()
    assert "line 2:" in named
    assert no_worker.startswith(f"no worker is running under the prefix {rig.settings.prefix}")
    assert sent == "sent 3 events"
    assert sorted(rig.events("forecasts"), key=lambda event: event["forecaster"]) == events[:2]
    [record] = rig.records("resolutions")
    assert (json.loads(record.key()), json.loads(record.value())) == (["default", "q"], events[2])


def test_no_question_of_a_table_ends_before_its_bots_are_known(make_rig, tmp_path, project):
    rows = [
        f"q{day},{who},{who != 'ada'},2024-01-{day:02},0.5,2024-01-{day:02},yes"
        for day in range(1, 31)
        for who in ("ada", f"bot-{day}")
    ]
    table = tmp_path / "t.csv"
    table.write_text("\n".join(["question,name,is_bot,date,probability,closes,outcome", *rows]))
    rig = make_rig(config=project / "examples/views.toml", method="mean", shards=2, partitions=4)
    assert run(rig, "send", "--no-wait", table).stderr.endswith("\nsent 150 events\n")
    rig.start()
    rig.drain()
    views = newest(rig.events("views"), "question", "view").values()
    assert [(each["status"], each["forecasters"]) for each in views] == [("resolved", 1)] * 60


def test_two_workers_beside_live_traffic_learn_all_that_a_replay_learns(make_rig, tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text(
        '[domains.plain]\nmethod = "mean"\n[views.trial]\nmethod = "lvbc"\ndomains = ["one"]\n'
    )
    domains = ("one", "other", "plain")
    events = [event | {"domain": name} for event in crowd(0, 16) for name in domains]
    rig, stopping = make_rig(config=config, shards=4, partitions=2), threading.Event()
    workers = [rig.start(wait=False), rig.start()]
    wait_for(lambda: all(each.metric("stream_agg_shards_owned") == 2 for each in workers))

    def live():
        while not stopping.wait(0.05):
            named = {"domain": "live", "question": str(time.time())}
            rig.send([{"type": "forecast", "forecaster": "a", "value": 1} | named])
            rig.send([{"type": "resolution", "outcome": 2} | named])

    (beside := threading.Thread(target=live)).start()
    try:
        said = run(rig, "send", written(tmp_path / "history", events)).stderr
        found = [rig.consensus(), newest(rig.events("views"), "domain", "question")]
    finally:
        stopping.set()
        beside.join()
    assert said == f"sent {len(events)} events\n"
    replayed = Replayed(events, method="auto", config=config)
    assert_same({k: v for k, v in found[0].items() if k[0] != "live"}, replayed.consensus)
    assert_same(found[1], replayed.view("trial"))
    assert len({event["model_version"] for event in replayed.consensus.values()}) > 8


@pytest.mark.chaos
def test_pace_is_kept_although_one_of_two_workers_is_killed(make_rig, tmp_path):
    rig, events = make_rig(shards=4, partitions=2), crowd(0, 40)
    workers = [rig.start(wait=False), rig.start()]
    wait_for(lambda: all(each.metric("stream_agg_shards_owned") == 2 for each in workers))
    command = [*STREAM_AGG, "send", written(tmp_path / "history", events), "--rate=60"]
    with subprocess.Popen(command, env=rig.environment(), stderr=subprocess.PIPE) as sender:
        wait_for(lambda: sum(rig.ends("resolutions")) > 8)
        workers[0].kill()
        assert sum(rig.ends("resolutions")) < 32
        assert sender.communicate(timeout=120)[1] == b"sent 272 events\n"
    assert_same(rig.consensus(), Replayed(events, method="auto").consensus)


@pytest.mark.chaos
def test_a_refit_that_keeps_failing_is_not_waited_for(make_rig, tmp_path):
    rig, events = make_rig(shards=1, partitions=1), crowd(0, 10)
    (tmp_path / "fault").write_text("raises")
    worker = rig.start(method="shifted", variables=install(tmp_path))
    assert run(rig, "send", written(tmp_path / "history", events)).stderr == "sent 68 events\n"
    assert len(rig.consensus()) == 10
    assert worker.metric("stream_agg_refits_total", result="failed") >= 3


def test_all_is_sent_although_the_worker_freezes_midway(make_rig):
    rig, lines = make_rig(shards=1, partitions=1), [as_bytes(x) + b"\n" for x in crowd(0, 8)]
    worker, command = rig.start(), [*STREAM_AGG, "send", "-", "--stall-seconds=5"]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=rig.environment(), **pipes) as sender:
        sender.stdin.writelines(lines[:30])
        sender.stdin.flush()
        wait_for(lambda: worker.metric("stream_agg_events_total") == 30)
        worker.process.send_signal(signal.SIGSTOP)
        said = sender.communicate(b"".join(lines[30:]), timeout=60)[1].decode()
    assert sender.returncode == 0
    assert "no worker answers any more" in said
    assert "sending the rest at once" in said
    assert sum(rig.ends("forecasts") + rig.ends("resolutions")) == len(lines)


def test_history_is_sent_without_a_worker_after_a_wait_for_one(make_rig, tmp_path):
    rig, events = make_rig(connect_timeout_seconds=6), crowd(0, 4)
    waiting, giving_up, _ = run(rig, "send", written(tmp_path / "h", events)).stderr.splitlines()
    assert waiting.startswith("no worker is running")
    assert waiting.endswith("waiting up to 6 s for one")
    assert "sending the rest at once" in giving_up
    assert sum(rig.ends("forecasts") + rig.ends("resolutions")) == len(events)


def test_a_terminal_shows_how_far_a_slow_sending_has_come(make_rig, tmp_path):
    rig, (screen, terminal) = make_rig(), pty.openpty()
    path = written(tmp_path / "history", crowd(0, 2))
    command = [*STREAM_AGG, "send", path, "--no-wait", "--rate=20"]
    environment, shown = rig.environment() | {"TERM": "xterm"}, b""
    with subprocess.Popen(command, env=environment, stderr=terminal) as sender, suppress(OSError):
        os.close(terminal)
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert sender.returncode == 0
    assert b"events up to 2023-11-14" in shown
    stamps = [x.timestamp()[1] for role in ("forecasts", "resolutions") for x in rig.records(role)]
    assert max(stamps) - min(stamps) >= 450


def test_an_undated_table_is_refused_with_a_way_out(make_rig, tmp_path):
    rig, table = make_rig(), tmp_path / "t.csv"
    table.write_text("question,forecaster,probability\nq,ada,0.7\n")
    assert "--column time=NAME" in says(rig, "send", table)
    assert not rig.exists("forecasts")
    events = CliRunner().invoke(cli, ["convert", str(table)]).stdout_bytes.splitlines()
    run(rig, "send", written(tmp_path / "events", events))
    assert rig.events("forecasts") == list(map(json.loads, events))

import gzip
import json
import select
import subprocess
import sys
import time
from itertools import islice

import pytest

from stream_agg.demo.crowd import simulate
from stream_agg.methods import available
from tests.services.rig import STREAM_AGG, as_bytes
from tests.streams import exclusion, forecast, resolution

EVENTS = [forecast("a", 1, probability=0.8), forecast("b", 2, probability=0.6)]
# A child's peak memory counts that of its parent, so the parent must be a small process.
MEASURING = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""


def text(events):
    return b"".join(as_bytes(event) + b"\n" for event in events)


def run(*arguments, stdin=None):
    return subprocess.run([*STREAM_AGG, *arguments], input=stdin, capture_output=True)


def test_a_gzipped_file_gives_consensus_then_scores_then_metrics(tmp_path):
    path = tmp_path / "events.jsonl.gz"
    path.write_bytes(gzip.compress(text([*EVENTS, resolution(3, outcome=True)])))
    result = run("replay", path, "--method", "mean")
    events = list(map(json.loads, result.stdout.splitlines()))
    assert (result.returncode, result.stderr) == (0, b"")
    assert [event["type"] for event in events] == ["consensus"] * 3 + ["score"] * 2 + ["metrics"]
    assert [event["probability"] for event in events[:3]] == [0.8, 0.7, 0.7]


def test_a_rejected_line_is_named_and_the_exit_code_is_3():
    lines = text([EVENTS[0], b"", forecast("c", 1, probability=70), EVENTS[1]])
    result = run("replay", "-", "--method", "mean", stdin=lines)
    assert result.returncode == 3
    assert b"line 3: probability 70 is above 1" in result.stderr
    assert json.loads(result.stdout.splitlines()[1])["forecasters"] == 2


def test_a_pipe_is_answered_before_it_ends():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*STREAM_AGG, "replay", "-"], **pipes) as process:
        process.stdin.write(text(EVENTS))
        process.stdin.flush()
        assert select.select([process.stdout], [], [], 60)[0]
        assert json.loads(process.stdout.readline())["forecasters"] == 1
        process.communicate()


def test_two_runs_give_the_same_bytes():
    lines = text(islice(simulate(), 2500))
    first, second = (run("replay", "-", stdin=lines) for _ in range(2))
    assert b'"method":"auto","model_version":20' in first.stdout
    assert first.stdout == second.stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["absent.jsonl"], b"absent.jsonl"), (["-", "--method", "meen"], b"did you mean mean?")],
)
def test_a_mistake_gives_one_line(arguments, words):
    result = run("replay", *arguments, stdin=b"")
    [line] = result.stderr.splitlines()
    assert (result.returncode, words in line) == (1, True)


def test_methods_are_listed_with_their_kinds():
    listed = json.loads(run("methods", "--json").stdout)
    assert [method["name"] for method in listed] == list(available())
    assert {"name": "logit_mean", "kinds": ["binary", "choice"]} in listed
    assert b"partial_information" in run("methods").stdout


def test_replay_follows_an_exclusion_convert_keeps_it_and_backtest_says_that_it_does_not():
    lines = text([*EVENTS, exclusion("a", 3), resolution(4, outcome=True)])
    assert run("convert", "-", stdin=lines).stdout == lines
    replayed = run("replay", "-", "--method", "mean", stdin=lines).stdout.splitlines()
    assert [json.loads(line)["probability"] for line in replayed[:4]] == [0.8, 0.7, 0.6, 0.6]
    tested = run("backtest", "-", "--method", "mean", stdin=lines)
    assert b"passes over the `forecaster` events, 1 in all" in tested.stderr


@pytest.mark.parametrize("command", ["replay", "convert"])
def test_max_future_seconds_applies_to_files(command):
    lines = text([EVENTS[0] | {"time": (time.time() + 7200) * 1000}])
    assert run(command, "-", stdin=lines).returncode == 0
    result = run(command, "-", "--max-future-seconds", "3600", stdin=lines)
    assert result.returncode == 3
    assert b"more than 3600 s ahead of the clock (max_future_seconds)" in result.stderr


@pytest.mark.parametrize(
    ("start", "unit", "count", "end", "said"),
    [
        (b"", text(EVENTS[:1]).replace(b"}", b', "x": "%b"}' % (b"x" * 9000)), 110_000, b"", b""),
        (b"", b"\n", 100_000_000, b"", b"is empty"),
        (b"[\n", b"{},", 40_000_000, b"{}]", b"is past the limit"),
        (b'[\n{"type":"forecast","x":[', b"[],", 40_000_000, b"[]]}]", b"is past the limit"),
    ],
    ids=["repeats", "blank lines", "empty objects", "empty arrays"],
)
def test_a_small_gzip_file_cannot_fill_the_memory(tmp_path, start, unit, count, end, said):
    path, thousandth = tmp_path / "small.json.gz", gzip.compress(unit * (count // 1000))
    path.write_bytes(gzip.compress(start) + thousandth * 1000 + gzip.compress(end))
    command = [sys.executable, "-c", MEASURING, *STREAM_AGG, "replay", path, "--method", "mean"]
    done = subprocess.run(command, capture_output=True)
    assert (bool(done.returncode), said in done.stderr) == (bool(said), True), done.stderr[-500:]
    assert int(done.stdout) < 800 * (2**20 if sys.platform == "darwin" else 2**10)

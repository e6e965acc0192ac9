"""The commands in the manual's pages on files, run as they are written."""

import csv
import gzip
import json
import re
import shlex
import subprocess

import pytest

from stream_agg.cli.convert import command
from stream_agg.cli.main import cli
from stream_agg.inputs.names import DETAIL_NAMES, USUAL_NAMES


@pytest.fixture
def manual(desk, project):
    (desk.folder / "examples").symlink_to(project / "examples")
    return "".join(
        (project / "docs/reference" / page).read_text()
        for page in ("files.md", "exports.md", "hubs.md")
    )


def commands(manual, word):
    found = re.findall(r"^stream-agg (.*)", manual.replace("\\\n", ""), re.MULTILINE)
    return [each for each in found if word in each]


def test_the_examples_run(desk, manual):
    examples = commands(manual, "examples/data")
    assert len(examples) >= 6
    for example in examples:
        assert desk.run(example) or (desk.folder / example.split()[-1]).stat().st_size


def test_the_output_that_is_shown_is_real(desk, manual):
    events = desk.run(commands(manual, "examples/data")[0])
    shown = re.findall(r'^\{"type".*', manual, re.MULTILINE)
    assert shown
    assert all(json.loads(line) in events for line in shown)
    assert desk.notes in manual


def test_the_records_that_are_shown_are_read(desk, manual):
    (shown,) = re.findall(r'^\{"question".*', manual, re.MULTILINE)
    found = desk.pick(desk.convert(shown, name="r.json"), "forecast", "forecaster", "probability")
    assert found == [("Ada", 0.7), ("Ben", 0.55)]


def test_every_flag_and_usual_name_is_listed(manual):
    shown = (each for each in command.params if not getattr(each, "hidden", False))
    flags = {flag for each in shown for flag in each.opts if flag.startswith("--")}
    assert flags <= set(re.findall(r"--[a-z-]+", manual))
    for role, names in (USUAL_NAMES | DETAIL_NAMES).items():
        assert f"| `{role}` | {' '.join(names.split()).replace(' >', ';')}" in manual.replace(
            ",", ""
        )


def test_the_hub_commands_run(desk, manual, data):
    (desk.folder / "FluSight-forecast-hub").symlink_to(data / "raw/flusight-mini-hub")
    (example,) = commands(manual, "--hub-output")
    desk.run(f"{example} --method mean")
    assert len(list(desk.folder.glob("consensus-hub/model-output/*/*.csv"))) == 8


def test_gjp_gives_the_probabilities_of_its_stream(desk, manual, data):
    for path in (data / "raw/gjp").iterdir():
        (desk.folder / path.name).symlink_to(path)
    events = desk.run(*commands(manual, "ifps.csv"))
    with gzip.open(data / "streams/gjp_week1.jsonl.gz") as file:
        stream = [json.loads(line) for line in file]
    fields = ("question", "time", "forecaster", "probability", "probabilities")
    theirs = {(q, t, f[1:]): rest for q, t, f, *rest in desk.pick(stream, "forecast", *fields)}
    ours = {(q, t, f): rest for q, t, f, *rest in desk.pick(events, "forecast", *fields)}
    assert len(ours) == 1079
    assert ours == {key: theirs[key] for key in ours}
    for kind, *facts in (("resolution", "outcome"), ("question", "kind", "closes")):
        found = set(desk.pick(events, kind, "domain", "question", *facts))
        assert len(found) == 9
        assert found <= set(desk.pick(stream, kind, "domain", "question", *facts))


def test_spf_gives_every_answer_to_the_quarter_it_is_about(desk, manual, data):
    path = data / "raw/spf-us/Individual_UNEMP.csv"
    (desk.folder / path.name).symlink_to(path)
    fields = ("domain", "question", "forecaster", "value")
    ours = desk.pick(desk.run(*commands(manual, path.name)), "forecast", *fields)
    with path.open(newline="") as file:
        cells = [row[f"UNEMP{at}"] for row in csv.DictReader(file) for at in range(2, 7)]
    assert len(ours) == len(cells) - cells.count("-999")
    with gzip.open(data / "streams/spf_us.jsonl.gz") as file:
        stream = [json.loads(line) for line in file if b"spf-unemp" in line]
    theirs = {each[:3]: each[3] for each in desk.pick(stream, "forecast", *fields)}
    # The stream keeps four decimals.
    assert all(abs(each[3] - theirs[each[:3]]) < 5.1e-5 for each in ours)


def test_spf_takes_its_outcomes_from_a_table_of_quarters(desk, manual, data):
    (desk.folder / "Individual_UNEMP.csv").symlink_to(data / "raw/spf-us/Individual_UNEMP.csv")
    desk.write("o.csv", "year,quarter,actual\n2009,1,8.1\n")
    (example,) = commands(manual, "Individual_UNEMP")
    found = desk.pick(desk.run(f"{example} --outcomes o.csv"), "resolution", "domain", "time")
    assert found == [(f"spf-unemp-h{horizon}", "2009-04-01T00:00:00Z") for horizon in range(5)]


@pytest.mark.parametrize("name", ["convert", "replay", "backtest", "send", "demo"])
def test_a_command_has_the_flags_for_files_and_no_flag_twice(name):
    flags = [flag for each in cli.get_command(None, name).params for flag in each.opts]
    assert "--date-order" in flags
    assert len(flags) == len(set(flags))


@pytest.mark.parametrize("released_format", [2], indirect=True)
def test_the_examples_give_the_events_that_the_last_release_gave(desk, manual, released_program):
    for example in commands(manual, "convert examples/data"):
        released = subprocess.check_output([*released_program, *shlex.split(example)])
        assert desk.run(example) == list(map(json.loads, released.splitlines()))

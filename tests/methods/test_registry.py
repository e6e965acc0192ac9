import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from stream_agg.errors import StreamAggError
from stream_agg.methods import available, create

ROOT = Path(__file__).parents[2]


def guide(language):
    text = (ROOT / "docs" / "reference" / "adding-a-method.md").read_text("utf-8")
    return re.search(f"```{language}\n(.*?)```", text, re.DOTALL)[1]


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out the guide's package on the path, as an installer would."""

    def install(source):
        project = tomllib.loads(guide("toml"))["project"]
        record = tmp_path / f"{project['name'].replace('-', '_')}-{project['version']}.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}")
        [(group, entries)] = project["entry-points"].items()
        [(name, target)] = entries.items()
        (record / "entry_points.txt").write_text(f"[{group}]\n{name} = {target}\n")
        (tmp_path / "best_so_far.py").write_text(source, "utf-8")
        monkeypatch.syspath_prepend(tmp_path)
        available.cache_clear()

    yield install
    sys.modules.pop("best_so_far", None)
    available.cache_clear()


def test_the_method_of_the_guide_is_found_and_learns_in_a_replay(install, tmp_path):
    install(guide("python"))
    events = []
    for day in (1, 2, 3):
        about = {"question": f"q{day}", "time": f"2025-01-0{day}T00:00:00Z"}
        for forecaster, value in {"near": 11, "far": 20, "farther": 30}.items():
            events.append({"type": "forecast", **about, "forecaster": forecaster, "value": value})
        about["time"] = f"2025-01-0{day}T12:00:00Z"
        events.append({"type": "resolution", **about, "outcome": 10})
    output = subprocess.run(
        [sys.executable, "-m", "stream_agg", "replay", "-", "--method", "best_so_far"],
        input="\n".join(map(json.dumps, events)),
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])},
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    said = [(e["method"], e["value"]) for e in map(json.loads, output.splitlines()) if "value" in e]
    assert (said[0], said[-1]) == (("median", 20), ("best_so_far", 11))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("raise RuntimeError('broken')", "does not load: broken"),
        ("BestSoFar = 1", "is not a subclass"),
        (guide("python").replace('"best_so_far"', '"mean"'), "takes the name mean"),
        (guide("python").replace('name = "best_so_far"', ""), "must set `name` and `kinds`"),
    ],
    ids=["broken", "no method", "name in use", "nameless"],
)
def test_a_faulty_package_is_named(install, source, message):
    install(source)
    with pytest.raises(StreamAggError, match=f"best_so_far:BestSoFar {message}"):
        available()


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("medain", {}, "did you mean median"),
        ("trimmed_mean", {"trim": 0.5}, "trimmed_mean.*trim"),
        ("mean", {"trim": 0.1}, "unknown field `trim`"),
    ],
)
def test_a_wrong_name_or_setting_is_explained(name, settings, message):
    with pytest.raises(StreamAggError, match=message):
        create(name, **settings)

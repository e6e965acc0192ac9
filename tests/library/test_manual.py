"""The package's top level, and the page that describes it."""

import doctest
import subprocess
import sys
from pathlib import Path

import stream_agg

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "reference" / "python.md"


def test_the_examples_of_the_page_are_true(monkeypatch, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    text = PAGE.read_text().replace("```", "")
    examples = doctest.DocTestParser().get_doctest(text, {}, PAGE.name, str(PAGE), 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    assert result.attempted > 10
    assert not result.failed


def test_every_public_name_is_there_and_is_described():
    for name in stream_agg.__all__:
        assert getattr(stream_agg, name).__name__ == name
        assert name in dir(stream_agg)
        assert f"`{name}" in PAGE.read_text()
    assert not hasattr(stream_agg, "Frame")


_WITH_ARROW_ALONE = """
import sys
import stream_agg
assert not {"numpy", "narwhals", "faust", "msgspec"} & sys.modules.keys()

class Absent:
    def find_spec(self, name, *_):
        if name in ("pandas", "polars"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import pyarrow.csv
print(stream_agg.consensus(pyarrow.csv.read_csv(sys.argv[1])).num_rows)
"""


def test_the_import_loads_nothing_and_neither_pandas_nor_polars_is_needed():
    command = [sys.executable, "-c", _WITH_ARROW_ALONE, ROOT / "examples/data/forecasts.csv"]
    assert int(subprocess.check_output(command)) == 3

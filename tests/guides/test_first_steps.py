"""The pages that a newcomer reads first print what they show."""

import pytest

from stream_agg.methods import available
from tests.guides.reader import ROOT, Reader, shows, steps


@pytest.mark.parametrize(
    ("shown", "printed", "is_shown"),
    [
        ("a (1.5)\n", "a (1.5)\n", True),
        ("a 1.5\n", "a 1.50001\n", False),
        ("a 1.2345678\n", "a 1.2345679\n", True),
        ("a 1.2345678\n", "a 1.2445678\n", False),
        ("a\n", "a\nb\n", False),
        ("a ... c\n...\n", "a b c\nd\ne\n", True),
        ("a ... c\n", "a b d\n", False),
    ],
)
def test_a_page_may_differ_only_in_what_it_leaves_out_and_in_last_digits(shown, printed, is_shown):
    assert shows(shown, printed) == is_shown


def test_the_readme(tmp_path):
    _make, first_consensus = steps("README.md")
    Reader(tmp_path).follow([first_consensus])
    assert f"all {len(available())} methods" in " ".join((ROOT / "README.md").read_text().split())


def test_the_tutorial(tmp_path):
    tutorial = steps("docs/tutorial.md")
    assert all(step.shown for step in tutorial)
    Reader(tmp_path).follow(tutorial)


def test_getting_started(make_rig, tmp_path):
    _install, _demo, *others = steps("docs/getting-started.md")
    Reader(tmp_path, make_rig(shards=2, partitions=1)).follow(others)
    assert "ada" in (tmp_path / "report.html").read_text()
    assert "north" in (tmp_path / "consensus.csv").read_text()

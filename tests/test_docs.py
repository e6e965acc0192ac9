"""The manual's links lead somewhere, and what it shows is what the product does."""

import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from stream_agg.cli.main import cli
from stream_agg.events.rejection import REASONS
from stream_agg.worker.metrics import Metrics

ROOT = Path(__file__).parents[1]
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/**/*.md")),
    ROOT / "examples" / "README.md",
]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_example_of_distributions_is_real():
    page = (ROOT / "docs" / "reference" / "distributions.md").read_text()
    command, cdf = re.search(
        r'^stream-agg (replay.*?)\n.*?`("cdf":.*?)`', page, re.S | re.M
    ).groups()
    _, path, *flags = command.split()
    assert (ROOT / path).read_text() in page
    assert cdf in CliRunner().invoke(cli, ["replay", str(ROOT / path), *flags]).output


def test_every_metric_and_reason_is_documented():
    operations, events = (
        (ROOT / "docs/reference" / f"{n}.md").read_text() for n in ("operations", "events")
    )
    for family in Metrics().registry.collect():
        if family.name.startswith("stream_agg_"):
            assert re.search(f"`{family.name.removeprefix('stream_agg_')}(_total)?`", operations)
    assert [reason for reason in REASONS if f"`{reason}`" not in events] == []

import json
from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from stream_agg.errors import StreamAggError
from stream_agg.methods import available
from tests.streams import forecast, resolution

HOSTILE = ["<script>alert(1)</script>", r"$\frac{$", "\x1b[2Jbell\x07", "[red]x[/blue]", "予報"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", ["binary", "choice", "numeric", "quantile"])
def test_every_method_that_serves_the_kind_is_compared(invoke, crowd, tmp_path, kind):
    result = invoke(crowd(kind), "--json", "--refits", 3, "--html", tmp_path / "report.html")
    assert result.exit_code == 0
    [found] = json.loads(result.stdout, parse_constant=pytest.fail)["kinds"]
    serving = {name for name, method in available().items() if kind in method.kinds}
    assert found["skipped"] == []
    assert {row["method"] for row in found["methods"]} == serving
    ratios = [row["loss_vs_mean"]["value"] for row in found["methods"]]
    assert ratios == sorted(ratios)
    assert "Backtesting" in result.stderr
    text = Page(tmp_path / "report.html").text
    assert ("What auto leans on" in text, "One distribution" in text) == (True, False)


@pytest.mark.parametrize("draws", [([0, 1, 1], [40, 42]), ([0.5], [0.5]), ([1e-9, 2e-9], [2e30])])
def test_the_report_shows_the_last_distribution(invoke, tmp_path, draws):
    events = []
    for day, name in enumerate(["first", HOSTILE[0]]):
        events += [forecast(n, day, name, samples=each) for n, each in enumerate(draws)]
        events.append(resolution(day + 0.5, name, outcome=1))
    result = invoke(events, "--method", "linear_pool", "--html", tmp_path / "report.html")
    assert result.exit_code == 0
    page = Page(tmp_path / "report.html")
    assert f"thresholds: {HOSTILE[0]} in" in page.text
    chart = ElementTree.fromstring(b64decode(page.addresses[-1].partition(",")[2]))
    assert {"forecasters", "linear_pool", "median", "outcome"} <= set(chart.itertext())


def test_ids_stay_text_in_a_report_that_needs_nothing_else(invoke, crowd, tmp_path):
    events = crowd(count=200, names=HOSTILE, domain="</style><script>\x1b")
    methods = ("--method", "lvbc", "--method", "partial_information", "--refits", 3)
    assert invoke(events, *methods, "--html", tmp_path / "report.html").exit_code == 0
    page = Page(tmp_path / "report.html")
    shown = [*HOSTILE[:2], r"\x1b[2Jbell\x07", *HOSTILE[3:]]
    assert all(name in page.text for name in [*shown, "LVBC groups", "Information structure"])
    assert "script" not in page.tags
    assert "\x1b" not in page.text
    assert all(address.startswith("data:") for address in page.addresses)
    *_, heat_map = charts = [
        b64decode(x.partition(",")[2]) for x in page.addresses if "svg" in x[:20]
    ]
    assert len(charts) == 3
    assert set(shown[1:]) <= set(ElementTree.fromstring(heat_map).itertext())


def test_ids_stay_text_in_the_terminal(invoke, crowd, monkeypatch):
    monkeypatch.setattr(available()["trimmed_mean"], "predict", lambda *_: 1 / 0)
    result = invoke(crowd(domain="[/red]\x1b[2J"), "--method", "trimmed_mean")
    assert r"trimmed_mean failed in the domain [/red]\x1b[2J" in result.stdout


def test_one_question_with_one_forecast_makes_a_report(invoke, tmp_path):
    events = [forecast("a", 1, value=3), resolution(2, outcome=3)]
    result = invoke(events, "--html", tmp_path / "report.html")
    assert result.exit_code == 0
    assert "too few questions" in result.stdout
    assert "nan" not in (result.stdout + Page(tmp_path / "report.html").text).split()


def test_an_absurd_forecast_leaves_the_table_readable(invoke, crowd):
    absurd = forecast("z", 52, "s005", value=2.3e30, domain="d")
    table = invoke([*crowd(), absurd], "--method", "mean").stdout
    assert "capped: mean (1)" in " ".join(table.split())
    assert "e+" not in table


def test_rejected_events_are_named_and_the_rest_is_compared(invoke, crowd):
    result = invoke([forecast("a", 1, probability=70), *crowd()], "--method", "median")
    assert result.exit_code == 3
    assert "events.jsonl: line 1:" in result.stderr
    assert "40 numeric questions in 1 domain" in result.stdout


def test_a_method_says_which_kind_it_does_not_serve(invoke, crowd):
    message = "logit_mean does not serve numeric questions"
    mixed = invoke(crowd() + crowd("binary", domain="e"), "--method", "logit_mean")
    assert mixed.exit_code == 0
    assert message in mixed.stdout
    assert message in str(invoke(crowd(), "--method", "logit_mean").exception)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "nothing to backtest"),
        (("--method", "medain"), "did you mean median"),
        (("--html", "{folder}/absent/report.html"), "there is no folder"),
        (("--html", "{folder}/events.jsonl"), "would overwrite an input"),
    ],
)
def test_mistakes_are_explained(invoke, tmp_path, arguments, message):
    arguments = (each.format(folder=tmp_path) for each in arguments)
    error = invoke([forecast("a", 1, value=3)], *arguments).exception
    assert isinstance(error, StreamAggError)
    assert message in str(error)


def test_the_report_is_written_even_if_nobody_reads_the_table(invoke, tmp_path, monkeypatch):
    def closed(*arguments):
        raise BrokenPipeError

    monkeypatch.setattr("stream_agg.cli.backtest.show", closed)
    events = [forecast("a", 1, value=3), resolution(2, outcome=3)]
    assert invoke(events, "--html", tmp_path / "report.html").exit_code == 1
    assert "mean" in Page(tmp_path / "report.html").text


def test_the_report_fits_a_phone_and_follows_the_theme(invoke, crowd, tmp_path, browser):
    long, report = "w" * 200, tmp_path / "report.html"
    events = crowd(count=60, names=[long, *HOSTILE], domain=long) + crowd("binary", count=12)
    methods = [f"--method={name}" for name in ("auto", "lvbc", "partial_information")]
    assert invoke(events, *methods, "--refits", 2, "--html", report).exit_code == 0
    page = browser.new_page(viewport={"width": 360, "height": 740})
    page.goto(report.as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    overflowing = "all => all.filter(each => each.scrollWidth > each.clientWidth).length"
    assert page.locator("section, .advice, .tile").evaluate_all(overflowing) == 0
    for box in (each.bounding_box() for each in page.locator(".chosen .ratio").all()):
        assert box["x"] + box["width"] <= 360
    looks = "body => [getComputedStyle(body).backgroundColor, getComputedStyle(body).color]"
    for theme in ("light", "dark"):
        page.emulate_media(color_scheme=theme)
        paper, ink = (int(rgb[4:].split(",")[0]) for rgb in page.locator("body").evaluate(looks))
        assert (paper - ink) * (1 if theme == "light" else -1) > 180

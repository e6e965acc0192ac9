import json
from functools import partial
from html import unescape

import numpy as np
import pytest
from scipy.signal import lfilter

from stream_agg.backtest.losses import Bootstrap
from stream_agg.backtest.recommendation import recommend
from stream_agg.methods import Method, Pooled
from tests.streams import at

NAMES = ["auto", *(f"rival{number}" for number in range(1, 20))]


def equal_losses(random, cutoffs, memory=0.0):
    """The losses of equally good methods, whose errors are alike and may last over cutoffs."""
    noise = lfilter([1], [1, -memory], random.normal(size=(cutoffs, len(NAMES) + 1)), axis=0)
    return np.abs(noise[:, :1] + 0.4 * noise[:, 1:])


def choose(*domains):
    def bootstrap(parts):
        cutoffs = np.concatenate([np.arange(float(len(part))) for part in parts])
        return Bootstrap(np.vstack(parts), cutoffs, 0)

    apart = {f"d{n}": partial(bootstrap, [each]) for n, each in enumerate(domains)}
    return recommend(NAMES, "auto", bootstrap(domains), apart if len(apart) > 1 else {}, 1)[0]


@pytest.fixture
def random(monkeypatch):
    monkeypatch.setattr("stream_agg.backtest.losses.DRAWS", 100)
    return np.random.default_rng(0)


@pytest.mark.parametrize(("cutoffs", "memory"), [(10, 0), (60, 0), (60, 0.5)])
def test_luck_seldom_brings_a_switch(random, cutoffs, memory):
    worlds = [equal_losses(random, cutoffs, memory) for _ in range(200)]
    assert np.mean([choose(each).method != "auto" for each in worlds]) <= 0.06
    plain = (Bootstrap(each, np.arange(float(cutoffs)), 0) for each in worlds)
    winners = (each.sum(axis=0).argmin() for each in worlds)
    assert np.mean([x.ratio(n, 0).is_better for x, n in zip(plain, winners, strict=True)]) > 0.15


def test_luck_seldom_brings_an_exception_among_many_domains(random):
    choices = [choose(*(equal_losses(random, 40) for _ in range(8))) for _ in range(100)]
    assert np.mean([each.method != "auto" or bool(each.exceptions) for each in choices]) <= 0.06


def test_a_better_method_is_found(random):
    gain = np.where(np.array(NAMES) == "rival7", 0.8, 1)
    found = [choose(gain * equal_losses(random, 300)).method for _ in range(50)]
    assert found.count("rival7") >= 45


def test_a_domain_with_a_better_method_of_its_own_is_an_exception(random):
    first, second = equal_losses(random, 200), equal_losses(random, 200)
    first[:, 3] *= 0.6
    second[:, 3] *= 1.5
    choice = choose(first, second)
    assert (choice.method, choice.exceptions) == ("auto", {"d0": "rival3"})


def test_intervals_widen_with_rivals_and_tests_but_not_with_copies(random):
    losses = equal_losses(random, 100)

    def high(columns, tests=1):
        return Bootstrap(losses[:, columns], np.arange(100.0), 0).simultaneous(0, tests)[1].high

    assert high([0, 1]) == pytest.approx(high([0, 1, 1, 1, 0]))
    assert high([0, 1]) < high(range(20)) < high(range(20), tests=4)


class First(Method, frozen=True):
    """Repeats the first forecaster, who in `seer`'s crowds knows the outcome."""

    name = "first"
    kinds = ("numeric",)

    def predict(self, panel, model):
        return Pooled(panel.values[panel.forecaster == list(panel.names).index("a")])


@pytest.fixture
def seer(crowd, register):
    register(First)

    def make(**shape):
        events = crowd(count=60, **shape)
        truth = {each["question"]: each["outcome"] for each in events if "outcome" in each}
        return [
            each | {"value": truth[each["question"]]} if each.get("forecaster") == "a" else each
            for each in events
        ]

    return make


RIVALS = ("--method", "auto", "--method", "first", "--refits", 1)


def test_the_terminal_the_report_and_the_json_say_the_same(invoke, seer, tmp_path):
    report = tmp_path / "report.html"
    [found] = json.loads(invoke(seer(), *RIVALS, "--json", "--html", report).stdout)["kinds"]
    sentence = found["recommendation"].pop("sentence")
    expected = {"method": "first", "benchmark": "auto", "rival": "first", "exceptions": {}}
    assert found["recommendation"] == expected
    assert sentence.startswith("Use first: it had 100.0% less loss than auto, which is too much")
    first, second, *_ = invoke(seer(), *RIVALS).stdout.splitlines()
    assert first == sentence
    assert second.startswith('To switch, set method = "first" in the settings file. With first, ')
    page = unescape(report.read_text("utf-8"))
    assert page.index(sentence) < page.index("under 1 is better") < page.index("<table")


@pytest.mark.parametrize(("lines", "times"), [(10, 2), (50, 1)])
def test_a_short_terminal_gets_the_sentence_again(invoke, crowd, monkeypatch, lines, times):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("LINES", str(lines))
    assert invoke(crowd(count=2), "--method", "auto").stdout.count("Use auto: ") == times


def test_a_lead_on_few_cutoffs_brings_no_switch(invoke, seer):
    at_once = [each | {"closes": at(700)} if "closes" in each else each for each in seer()]
    late = [each | {"time": at(800)} if "outcome" in each else each for each in at_once]
    sentence = invoke(late, *RIVALS).stdout.splitlines()[0]
    assert sentence.startswith("Use auto: its best rival, first, had 100.0% less loss")
    assert sentence.endswith("unless the questions are unrelated to each other.")


@pytest.mark.parametrize(
    ("shape", "grounds"),
    [({"count": 7}, "it takes at least 8 questions"), ({"names": "a"}, "no other method did")],
)
def test_auto_stays_where_nothing_can_be_told(invoke, crowd, shape, grounds):
    shown = invoke(crowd(**shape), "--method", "auto", "--refits", 1).stdout
    assert shown.startswith(f"Use auto: {grounds}")


@pytest.mark.parametrize(("kind", "pool"), [("numeric", "median"), ("binary", "mean")])
def test_without_auto_the_fallback_pool_is_the_benchmark(invoke, crowd, kind, pool):
    first, second, *_ = invoke(crowd(kind, count=12), "--method", "mean").stdout.splitlines()
    assert first.startswith(f"Of the methods compared, which do not include auto, use {pool}: ")
    assert second.endswith("add --method auto.")


def test_each_kind_has_a_sentence_and_a_mixed_domain_is_told_to_split(invoke, crowd, seer):
    events = seer(domain="<b>") + crowd("binary", count=7, series="t", domain="<b>")
    binary, numeric, steps, *_ = invoke(events, *RIVALS).stdout.splitlines()
    assert binary.startswith("For the binary questions, use auto: ")
    assert numeric.startswith("For the numeric questions, use first: ")
    assert "first move the numeric questions out of <b>." in steps


def test_an_exception_is_named_as_text(invoke, crowd, seer, tmp_path):
    events = seer(domain="<b>[/red]") + crowd(count=60, names="edcba", domain="noisy")
    shown = invoke(events, *RIVALS, "--html", tmp_path / "report.html").stdout
    assert shown.startswith(
        "Use auto, except where another method is clearly better (first in <b>["
    )
    assert "(first in &lt;b&gt;[/red]): over all" in (tmp_path / "report.html").read_text("utf-8")

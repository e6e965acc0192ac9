import json
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from stream_agg.backtest.results import Ratio, SeasonResult
from stream_agg.backtest.wording import on_season, signed
from stream_agg.cli.main import cli
from stream_agg.methods import Method
from tests.epidemics import as_events, epidemic
from tests.streams import Replayed, forecast, question, resolution


def rows(comparison):
    return {row.method: row for row in comparison.result.methods}


def test_a_worked_example(backtest):
    events = [
        question(0, closes=5),
        forecast("a", 1, probability=0.1),
        forecast("b", 1, probability=0.8),
        forecast("c", 1, probability=0.9),
        forecast("a", 6, probability=1),
        resolution(7, outcome=True),
    ]
    median, mean = backtest(events, "mean").result.methods
    assert mean.scores["brier"] == pytest.approx(2 * 0.4**2)
    assert mean.scores["log_score"] == pytest.approx(-np.log(0.6))
    assert mean.scores["auc"] is None
    assert median.loss_vs_mean.value == pytest.approx(0.2**2 / 0.4**2)
    assert median.loss_vs_mean.low is None


@pytest.mark.parametrize("kind", ["binary", "choice", "numeric", "quantile"])
def test_scores_agree_with_the_metrics_of_replay(backtest, crowd, kind):
    events = crowd(kind)
    expected = Replayed(events).metrics["d"]["kinds"][kind]["methods"]["median"]
    row = rows(backtest(events, "median"))["median"]
    shared = expected.keys() & row.scores.keys()
    assert len(shared) >= 2
    assert {k: row.scores[k] for k in shared} == pytest.approx({k: expected[k] for k in shared})
    assert row.loss_vs_mean.value == pytest.approx(expected["loss_vs_mean"])


def test_auc_and_r_squared_agree_with_scikit_learn(backtest, crowd):
    metrics = pytest.importorskip("sklearn.metrics")
    for kind, name, oracle in (
        ("binary", "auc", metrics.roc_auc_score),
        ("numeric", "r_squared", metrics.r2_score),
    ):
        comparison = backtest(crowd(kind), "mean")
        expected = oracle(comparison.scale.outcome, comparison.sheets["mean"].point)
        assert rows(comparison)["mean"].scores[name] == pytest.approx(expected)


@pytest.mark.parametrize("other", [{"series": "t"}, {"domain": "e"}])
def test_the_unit_of_one_series_changes_nothing(backtest, crowd, other):
    small, large = (
        rows(backtest(crowd() + crowd(unit=unit, seed=1, **other), "mean"))["median"]
        for unit in (1e-3, 1e6)
    )
    assert small.loss_vs_mean.value == pytest.approx(large.loss_vs_mean.value)
    assert small.loss_vs_mean.high == pytest.approx(large.loss_vs_mean.high)
    for name in ("scaled_mae", "scaled_rmse", "r_squared"):
        assert small.scores[name] == pytest.approx(large.scores[name])


@pytest.mark.parametrize("alone", [False, True])
def test_an_absurd_forecast_costs_a_bounded_amount(backtest, crowd, alone):
    name = "extra" if alone else "s005"
    absurd = [forecast("z", 52, name, value=2.3e30), resolution(75, name, outcome=0)]
    absurd.append(question(50, name, series="s"))
    events = crowd(count=400) + [event | {"domain": "d"} for event in absurd]
    table = rows(backtest(events, "inverse_mse"))
    assert table["mean"].capped == 1
    assert table["median"].capped == alone
    assert 0.4 < table["median"].loss_vs_mean.value < 1.1
    assert 0.5 < table["inverse_mse"].loss_vs_median.value < 0.99


def test_a_perfect_crowd_gives_ratios_of_one(backtest):
    events = [forecast("a", n, str(n), value=0) for n in range(10)]
    events += [resolution(n + 1, str(n), outcome=0) for n in range(10)]
    ratio = rows(backtest(events, "mean"))["mean"].loss_vs_median
    assert (ratio.value, ratio.low, ratio.high) == (1, 1, 1)


def test_a_failure_or_a_missing_extra_stops_no_other_method(backtest, crowd, register, monkeypatch):
    class Broken(Method, frozen=True):
        name = "broken"
        kinds = ("numeric",)

        def predict(self, panel, model):
            raise ZeroDivisionError("no luck")

    register(Broken)
    monkeypatch.setitem(sys.modules, "sklearn.ensemble", None)
    comparison = backtest(crowd(), "broken", "forest", "logit_mean", "inverse_mse")
    assert rows(comparison).keys() == {"mean", "median", "inverse_mse"}
    skipped = {each.method: (each.reason, each.detail) for each in comparison.result.skipped}
    assert skipped["broken"] == (
        "failed",
        "broken failed in the domain d: ZeroDivisionError: no luck",
    )
    assert "pip install" in skipped["forest"][1]
    assert skipped["logit_mean"][0] == "not_served"


def test_a_domain_keeps_its_own_method_settings(backtest, crowd):
    domains = {"d": {"methods": {"trimmed_mean": {"trim": 0.45}}}}
    comparison = backtest(crowd() + crowd(domain="e"), "trimmed_mean", domains=domains)
    d, e = ({row.method: row for row in each.methods} for each in comparison.result.domains)
    assert d["trimmed_mean"].loss_vs_median.value == pytest.approx(1)
    assert e["trimmed_mean"].loss_vs_mean.value == pytest.approx(1)


def test_the_least_noisy_forecaster_ranks_first(backtest, crowd):
    [domain] = backtest(crowd(count=100), "mean").result.domains
    ranking = [row.forecaster for row in domain.forecasters]
    assert ranking[:2] == ["a", "b"]


@pytest.mark.parametrize("kind", ["binary", "quantile"])
def test_forecasters_are_ranked_as_on_the_leaderboard(invoke, crowd, tmp_path, kind):
    events = crowd(kind, count=12)
    gone = forecast("gone", 1, "s000", domain="d")
    said = next(event for event in events if event["type"] == "forecast")
    events += [said | gone, forecast("gone", 2, "s000", withdrawn=True, domain="d")]
    found = invoke(events, "--method", "mean", "--json", "--html", tmp_path / "report.html")
    ranking = json.loads(found.stdout)["kinds"][0]["domains"][0]["forecasters"]
    board = CliRunner().invoke(cli, ["leaderboard", str(tmp_path / "events.jsonl"), "--json"])
    expected = [json.loads(line) for line in board.stdout.splitlines()]
    assert len(expected) == 6
    for field in ("forecaster", "rating", "rating_low", "rating_high"):
        assert [row[field] for row in ranking] == [row[field] for row in expected]
    assert f"<b>{signed(expected[0]['rating'])}</b>" in (tmp_path / "report.html").read_text()


def events(domain, **shape):
    return [event | {"domain": domain} for event in as_events(epidemic(series=3, **shape))]


def test_the_backtest_says_that_a_season_helps_where_the_history_is_long_enough(invoke, tmp_path):
    both, report = events("flu", horizon=3) + events("short", weeks=60), tmp_path / "report.html"
    shown = invoke(both, "--method", "auto", "--refits", 6, "--html", report).stdout
    for text in (shown, report.read_text("utf-8")):
        assert "A season of 364 days helps: in 1 domain," in text
        assert "It is already in use." in text


def test_the_setting_is_given_where_it_would_help():
    helps, hurts = Ratio(0.9, 0.85, 0.95), Ratio(1.1, 1.05, 1.15)
    assert "set season_days = 7 under" in on_season(SeasonResult(7, helps, {"a": 0.9}))
    assert "set season_days = 0 under" in on_season(SeasonResult(7, hurts, {"a": 1.1}, True))
    assert "season_days" not in on_season(SeasonResult(7, hurts, {"a": 1.1}))


def test_domains_that_a_season_did_not_help_are_named():
    domains = {"good": 0.8} | dict.fromkeys("abcdefg", 1.01)
    text = on_season(SeasonResult(7, Ratio(0.9, 0.85, 0.95), domains))
    assert text.endswith("It did not help in a, b, c, d, e and 2 more.")


def test_no_season_is_recommended_where_there_is_none(invoke):
    shown = invoke(events("flat", swing=0), "--method", "auto", "--refits", 6).stdout
    assert "A season of 364 days" in shown
    assert "season_days" not in shown


def test_a_declared_season_is_compared_with_none(backtest):
    flu, declared = events("flu", weeks=40, season=10), {"auto": {"season_days": 70}}
    none = {"auto": {"season_days": 0}}
    seasonal, plain = (backtest(flu, "auto", refits=6, methods=m).result for m in (declared, none))
    [season] = seasonal.seasons
    losses = [
        row.loss_vs_mean.value for row in seasonal.methods + plain.methods if row.method == "auto"
    ]
    assert (season.season_days, plain.seasons) == (70, [])
    assert season.loss_vs_none.value == pytest.approx(losses[0] / losses[1])
    assert season.loss_vs_none.value == pytest.approx(season.domains["flu"])
    assert season.loss_vs_none.high < 1


def test_a_week_is_tried_for_daily_questions(invoke):
    daily = events("shop", weeks=40, season=7)
    for event in daily:
        event |= {name: event[name] // 7 for name in ("time", "closes") if name in event}
    [found] = json.loads(invoke(daily, "--method", "auto", "--refits", 6, "--json").stdout)["kinds"]
    [season] = found["seasons"]
    assert season["season_days"] == 7
    assert season["loss_vs_none"]["high"] < 1


def test_revising_is_judged_on_those_who_stayed(backtest):
    events = [
        forecast("a", 1, probability=0.2),
        forecast("a", 2, probability=0.1),
        forecast("a", 3, probability=0.8),
        forecast("b", 1, probability=0.8),
        forecast("b", 2, probability=0.7),
        forecast("gone", 1, probability=0),
        forecast("gone", 2, withdrawn=True),
        resolution(5, outcome=True),
        forecast("b", 6, probability=1),
        forecast("a", 1, "unrevised", probability=0.5),
        resolution(5, "unrevised", outcome=True),
    ]
    found = backtest(events, "mean").result.revisions
    assert (found.questions, found.revised, found.improved, found.worsened) == (1, 2, 1, 1)
    assert found.last_vs_first.value == pytest.approx(0.25**2 / 0.5**2)

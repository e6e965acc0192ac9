import json

import pytest

from stream_agg.backtest.results import Ratio, SeasonResult
from stream_agg.backtest.wording import on_season
from tests.epidemics import as_events, epidemic


def events(domain, **shape):
    return [event | {"domain": domain} for event in as_events(epidemic(series=3, **shape))]


def test_the_backtest_says_that_a_season_helps_where_the_history_is_long_enough(invoke, tmp_path):
    both, report = events("flu", horizon=3) + events("short", weeks=60), tmp_path / "report.html"
    shown = invoke(both, "--method", "auto", "--refits", 6, "--html", report).stdout
    for text in (shown, report.read_text("utf-8")):
        assert "A season of 364 days helps: in 1 domain," in text
        assert "set season_days = 364 under [methods.auto]." in text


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
    seasonal, plain = (backtest(flu, "auto", refits=6, methods=m).result for m in (declared, {}))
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

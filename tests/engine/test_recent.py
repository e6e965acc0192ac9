"""`recent` in the metrics event, and what absurd values do to it and to the other ratios."""

import numpy as np
import pytest

from stream_agg.engine import consensus as computing
from stream_agg.engine.recent import Result
from stream_agg.engine.recent import recent as summed_up
from stream_agg.methods import create
from stream_agg.methods.aggregator import Aggregator
from tests.streams import START, Replayed, exclusion, forecast, question, resolution

DAY = 86_400
METHOD = "trimmed_mean"
VIEWS = {"trial": {"method": "median"}}
SPREADS = {"a": 1, "b": 2, "c": 3, "d": 6, "e": 9}


def rounds(count, series=20, start=0, centre=100.0):
    """Forecasts in order of time, which are less and less accurate from `a` to `e`."""
    rng, events = np.random.default_rng(start), []
    for at in range(start, start + count):
        truths = {f"{at}/{each:02}": rng.normal(centre, 10) for each in range(series)}
        for name, truth in truths.items():
            events.append(question(10 * at, name, series=name[-2:]))
            events += [
                forecast(who, 10 * at, name, value=rng.normal(truth, spread))
                for who, spread in SPREADS.items()
            ]
        events += [resolution(10 * at + 5, name, outcome=truth) for name, truth in truths.items()]
    return events


def by_hand(events, consensus, names, within=1e-9):
    """The summed losses of the consensus over those of the mean and of the median."""
    given = {name: [] for name in names}
    for event in events:
        if event["type"] == "forecast" and event["question"] in given:
            given[event["question"]].append(event["value"])
    own, mean, median = sum(
        np.abs(np.array([final["value"], np.mean(crowd), np.median(crowd)]) - final["outcome"])
        for name, crowd in given.items()
        if (final := consensus["default", name])
    )
    return pytest.approx([own / mean, own / median], abs=within)


def recent_of(result, kind="numeric"):
    return result.metrics["default"]["kinds"][kind]["recent"]


def values_of(recent):
    return [recent["loss_vs_mean"]["value"], recent["loss_vs_median"]["value"]]


def resolved(events):
    return [each["question"] for each in events if each["type"] == "resolution"]


def replayed(events, **options):
    methods = {METHOD: {"trim": 0.2}}
    return Replayed(events, **{"method": METHOD, "methods": methods, "views": VIEWS} | options)


@pytest.mark.parametrize("centre", [100, 0])
def test_the_ratios_are_those_of_the_summed_losses(centre):
    """Around 0, many losses are larger than the outcome, and none is absurd for that."""
    result = replayed(events := rounds(28, centre=centre), training_window=50)
    recent, names = recent_of(result), resolved(events)
    assert (recent["questions"], recent["without_model"], recent["absurd"]) == (500, 0, 0)
    assert values_of(recent) == by_hand(events, result.consensus, names[-500:])
    assert recent["loss_vs_mean"]["low"] < values_of(recent)[0] < recent["loss_vs_mean"]["high"] < 1
    ever = result.metrics["default"]["kinds"]["numeric"]["methods"][METHOD]
    assert [ever["loss_vs_mean"], ever["loss_vs_median"]] == by_hand(
        events, result.consensus, names
    )
    assert ever["resolved"] == result.metrics["default"]["resolved"] == 560


def test_it_follows_corrections_and_voids():
    events = rounds(26)
    changes = [resolution(300, "0/00", outcome=90), resolution(300, "25/00", void=True)]
    result = replayed([*events, *changes, resolution(301, "25/01", void=True)])
    names = [name for name in resolved(events) if name not in ("25/00", "25/01")]
    assert values_of(recent_of(result)) == by_hand(
        events, result.consensus, [*names[-499:], "0/00"]
    )


def test_a_consensus_without_a_model_is_not_held_against_a_method_that_learns():
    result = Replayed(events := rounds(8), method="auto")
    finals = {name: result.consensus["default", name] for name in resolved(events)}
    names, recent = [name for name in finals if finals[name]["model_version"]], recent_of(result)
    assert (recent["questions"], recent["without_model"]) == (len(names), 20) == (140, 20)
    assert values_of(recent) == by_hand(events, result.consensus, names)
    banded = [
        (each["quantiles"], each["outcome"]) for each in finals.values() if "quantiles" in each
    ]
    held = [band["0.05"] <= outcome <= band["0.95"] for band, outcome in banded]
    assert recent["coverage_90"] == pytest.approx(np.mean(held))


@pytest.mark.parametrize(
    ("last_known", "seconds_apart", "counted"),
    [
        pytest.param(lambda at: at - 1, DAY, 400, id="in step"),
        pytest.param(lambda at: at - 1 if at >= 28 else -50, DAY, 120, id="a backlog at first"),
        pytest.param(lambda at: 9.5 if 22 <= at < 28 else at - 1, DAY, 340, id="a backlog later"),
        pytest.param(lambda at: at - 8, DAY, 400, id="all outcomes are sent late"),
        pytest.param(lambda at: at - 1 if at >= 28 else -50, 1, 400, id="a slow refit, live"),
    ],
)
def test_a_model_that_a_backlog_overran_does_not_count(last_known, seconds_apart, counted):
    """Forty rounds of ten questions. Each round's model knows the rounds up to `last_known`."""
    results = [
        Result("auto", True, known, cutoff + 0.5, str(series), cutoff, 1, 2, 2, np.inf, 0, 0)
        for at in range(40)
        for cutoff, known in [(at * seconds_apart, last_known(at) * seconds_apart + 0.5)]
        for series in range(10)
    ]
    found = summed_up(results, create("auto"), "numeric", 2000)
    assert (found.questions, found.without_model) == (counted, 400 - counted)


@pytest.mark.parametrize("method", ["auto", "inverse_mse", "partial_information"])
def test_a_replay_overruns_no_model(method):
    start = 1000 * START
    events = [each | {"time": start + 3600 * (each["time"] - start)} for each in rounds(130, 4)]
    recent = recent_of(Replayed(events, method=method))
    assert (recent["questions"], recent["without_model"]) == (500, 0)


def test_the_pools_leave_out_whom_the_consensus_left_out():
    events = rounds(2)
    others = [each for each in events if each.get("forecaster") != "e"]
    assert recent_of(replayed([exclusion("e", -1), *events])) == recent_of(replayed(others))


def test_a_consensus_that_was_withheld_does_not_count():
    assert recent_of(replayed(rounds(1), min_forecasters=6))["questions"] == 0


def test_before_any_outcome_there_are_no_figures():
    assert recent_of(Replayed([forecast("a", 0, probability=0.7)]), "binary") == {
        **dict.fromkeys(("questions", "without_model", "absurd"), 0),
        **dict.fromkeys(("loss_vs_mean", "loss_vs_median", "coverage_90")),
    }


def all_ratios(result):
    metrics = result.metrics["default"]
    ever, view = metrics["kinds"]["numeric"]["methods"], metrics["views"]["trial"]["numeric"]
    pools = [each[f"loss_vs_{pool}"] for each in ever.values() for pool in ("mean", "median")]
    return [*pools, *values_of(recent_of(result)), view["loss_vs_consensus"]["value"]]


def odd(values, outcome):
    crowd = [forecast(who, 500, "odd", value=x) for who, x in zip(SPREADS, values, strict=False)]
    return [*crowd, resolution(505, "odd", outcome=outcome)]


ABSURD = {
    "a forecast": odd([99, 100, 101, 102, 3e38], 100),
    "a forecast in the wrong unit": odd([99, 100, 101, 102, 1e5], 100),
    "a code for no answer": odd([-9999, 279, 280, 281, 282], 280),
    "a forecast where all else is 0": odd([0, 0, 0, 0, 1e30], 0),
    "one of two forecasts": odd([100, -1e30], 100),
    "the only forecast": odd([1e30], 0),
    "an outcome": odd([99, 100, 101, 102, 103], 1e30),
    "an outcome in the wrong unit": odd([99, 100, 101, 102, 103], 1e5),
}


@pytest.mark.parametrize("method", [METHOD, "mean"])
@pytest.mark.parametrize("slip", ABSURD.values(), ids=ABSURD)
def test_an_absurd_value_sways_no_ratio(slip, method):
    clean, spoilt = (replayed(rounds(5) + more, method=method) for more in ([], slip))
    assert all_ratios(spoilt) == pytest.approx(all_ratios(clean), rel=0.01)
    assert spoilt.metrics["default"]["kinds"]["numeric"]["methods"][method]["absurd"] == 1
    assert (recent_of(spoilt)["questions"], recent_of(spoilt)["absurd"]) == (101, 1)


@pytest.mark.parametrize("slip", ABSURD.values(), ids=ABSURD)
def test_an_absurd_value_that_is_voided_leaves_no_trace(slip):
    mended = replayed([*rounds(1), *slip, resolution(506, "odd", void=True)])
    for part in ("kinds", "views"):
        assert mended.metrics["default"][part] == replayed(rounds(1)).metrics["default"][part]


def test_an_absurd_quantile_sways_no_ratio():
    def figures(top):
        events = rounds(3)
        for each in events:
            if value := each.pop("value", None):
                each["quantiles"] = {"0.05": value - 5, "0.5": value, "0.95": value + 5}
        events[1]["quantiles"]["0.95"] += top
        return values_of(recent_of(replayed(events), "quantile"))

    assert figures(1e30) == pytest.approx(figures(0), rel=0.03)


def test_a_forecaster_who_is_always_absurd_leaves_the_median_to_compare_with():
    events = [
        each | {"value": 1e30} if each.get("forecaster") == "e" else each for each in rounds(2)
    ]
    recent = recent_of(replayed(events))
    assert recent["absurd"] == 40
    assert recent["loss_vs_mean"] == recent["loss_vs_median"]
    assert recent_of(replayed(events, method="mean"))["loss_vs_median"]["value"] > 1e20


def test_a_large_series_is_not_absurd():
    events = rounds(5) + odd([0.9e9, 1e9, 1.1e9, 1.2e9, 1.6e9], 3e9)
    result = replayed(events)
    assert values_of(recent_of(result)) == by_hand(events, result.consensus, resolved(events))


def test_a_consensus_names_no_model_that_failed_to_load(monkeypatch):
    monkeypatch.setattr(computing, "aggregator_of", lambda method, fit: Aggregator(method))
    result = Replayed(rounds(4), method="auto")
    assert result.metrics["default"]["kinds"]["numeric"]["last_refit"]["model_version"] > 0
    assert {event["model_version"] for event in result.feed} == {0}
    assert (recent_of(result)["questions"], recent_of(result)["without_model"]) == (0, 80)

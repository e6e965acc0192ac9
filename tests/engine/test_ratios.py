"""The interval of a ratio holds the truth as often as it says, however questions are correlated."""

import numpy as np
import pytest
from scipy import stats

from stream_agg.engine.ratios import grouped, parse_row, ratio
from stream_agg.engine.recent import Result, recent
from stream_agg.methods.pools import Median

TRUTH, TRIALS = 0.8, 300


def losses(rng, rounds, series, by_round=0.0, by_series=0.0, memory=0.0, sizes=0.0):
    """Two methods' absolute errors as rounds × series. The first are `TRUTH` times as large.

    `by_round` and `by_series` are the shares of their variance that a round and a series have in
    common, `memory` is the correlation of neighbouring rounds, and `sizes` spreads the units.
    """
    shocks = rng.normal(size=(3, rounds, 1))
    for at in range(1, rounds):
        shocks[:, at] = memory * shocks[:, at - 1] + np.sqrt(1 - memory**2) * shocks[:, at]
    shared, own, other = (
        np.sqrt(by_round) * shocks
        + np.sqrt(by_series) * rng.normal(size=(3, 1, series))
        + np.sqrt(1 - by_round - by_series) * rng.normal(size=(3, rounds, series))
    ) * np.exp(sizes * rng.normal(size=series))
    return TRUTH * np.abs(shared + own / 2), np.abs(shared + other / 2)


def of_newest(loss, pool):
    results = [
        Result(
            "median", False, np.inf, cutoff, str(series), cutoff, own, other, other, np.inf, 0, 0
        )
        for (cutoff, series), own, other in zip(
            np.ndindex(loss.shape), loss.flat, pool.flat, strict=True
        )
    ]
    return recent(results, Median(), "numeric", 2000).loss_vs_mean


def in_groups(shape):
    """As a view's questions are summed."""
    names = [grouped("view", 604_800.0 * at, str(series)) for at, series in np.ndindex(shape)]
    rows, codes = np.unique(names, return_inverse=True)
    tags = [parse_row(row)[1] for row in rows]
    columns = {name: np.array([each[name] for each in tags]) for name in tags[0]}
    return lambda *pair: ratio(
        columns
        | {
            name: np.bincount(codes, x.flat) for name, x in zip(("loss", "main"), pair, strict=True)
        },
        "main",
    )


SHAPES = {
    "independent": {"rounds": 10, "series": 20},
    "few questions": {"rounds": 10, "series": 1},
    "rounds": {"rounds": 10, "series": 20, "by_round": 0.5},
    "three rounds": {"rounds": 3, "series": 60, "by_round": 0.5},
    "series": {"rounds": 40, "series": 5, "by_series": 0.5},
    "a hub": {
        "rounds": 10,
        "series": 20,
        "by_round": 0.3,
        "by_series": 0.3,
        "memory": 0.5,
        "sizes": 1.5,
    },
}


@pytest.mark.parametrize("is_view", [False, True], ids=["recent", "view"])
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_interval_covers_the_true_ratio(shape, is_view):
    rng = np.random.default_rng(0)
    estimate = in_groups((shape["rounds"], shape["series"])) if is_view else of_newest
    found = [estimate(*losses(rng, **shape)) for _ in range(TRIALS)]
    assert 0.91 <= np.mean([each.low <= TRUTH <= each.high for each in found]) < 1


def test_the_interval_allows_for_one_series_that_remembers_its_errors():
    rng = np.random.default_rng(0)
    found = [of_newest(*losses(rng, 200, 1, by_round=1, memory=0.8)) for _ in range(TRIALS)]
    assert 0.9 <= np.mean([each.low <= TRUTH <= each.high for each in found]) < 1


def test_independent_questions_get_about_the_textbook_interval():
    loss, pool = losses(np.random.default_rng(0), 500, 1)
    each = np.arange(500)
    found = ratio({"loss": loss[:, 0], "pool": pool[:, 0], "period": each, "series": each}, "pool")
    textbook = 1.96 * stats.sem(loss - found.value * pool)[0] / loss.mean()
    assert np.log(found.high / found.value) == pytest.approx(textbook, rel=0.02)

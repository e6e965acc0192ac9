"""Crowds on which a plain pool is hard to beat, and on which honest forecasters often agree."""

import numpy as np
import pytest

from benchmarks.hard_crowds import CROWDS, against_better_pool
from stream_agg.methods import Aggregator, Panel, create

UNFITTED = Aggregator(create("auto"))


@pytest.mark.parametrize("crowd", CROWDS)
def test_auto_is_within_three_percent_of_the_better_pool(crowd):
    assert against_better_pool(CROWDS[crowd], runs=4, patience=0.3) < 1.03


def test_a_poll_starts_near_the_share_of_its_votes():
    votes = [[1] * 9 + [0] * 3, [1] * 9 + [0] * 2 + [0.01]]
    poll, other = UNFITTED.predict(Panel.of("binary", votes)).values[:, 0]
    assert 0.75 < poll < 0.85
    choice = UNFITTED.predict(Panel.of("choice", [np.eye(2)[[0] * 9 + [1] * 3]])).values[0, 0]
    assert choice == pytest.approx(poll) != other


def test_voters_who_agree_by_chance_are_not_copies_but_lasting_copies_are():
    random = np.random.default_rng(0)
    outcome = random.random(80) < 0.5
    votes = (random.random((80, 20)) < 0.8) == outcome[:, None]
    votes[:, 1] = votes[:, 0]
    panel = Panel.of("binary", votes, outcome=outcome)
    early, late = (UNFITTED.fit(panel.take(slice(end))).model.stack for end in (12, 80))
    assert (early.copies.roster.names, late.copies.roster.names) == ([], ["0", "1"])
    assert next(iter(late.explain()["leans_on"])) == "majority"


def copies_among(good_noise, surprise, *, shared=0.0):
    """The copies that are found beside twelve others, where six have `shared` and own noise."""
    random = np.random.default_rng(0)
    signal = random.normal(0, 3, (40, 1))
    good = signal + shared * random.normal(size=(40, 1)) + good_noise * random.normal(size=(40, 6))
    forecasts = np.hstack([good, signal + random.normal(size=(40, 12))])
    panel = Panel.of("numeric", forecasts, outcome=random.normal(signal[:, 0], surprise))
    return UNFITTED.fit(panel).model.explain()["copies"]


@pytest.mark.parametrize(("noise", "surprise"), [(0, 0), (0.01, 0), (0.01, 2)])
def test_experts_who_agree_are_not_copies(noise, surprise):
    assert copies_among(noise, surprise) == 0


@pytest.mark.parametrize(("noise", "shared"), [(0, 0.1), (0.01, 0.8)])
def test_exact_copies_of_an_expert_and_close_ones_of_anyone_else_share_a_vote(noise, shared):
    assert copies_among(noise, surprise=0, shared=shared) == 5


def test_experts_keep_their_votes_where_the_others_all_err_together():
    random = np.random.default_rng(0)
    errors = random.normal(size=(40, 12)) * np.repeat([0.01, 1], 6) + np.repeat([0, 2], 6)
    signal = random.normal(0, 3, 40)
    panel = Panel.of("numeric", signal[:, None] + errors, outcome=signal)
    assert UNFITTED.fit(panel).model.explain()["copies"] == 0

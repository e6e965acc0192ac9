import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from stream_agg.methods import Aggregator, Panel, create


def peer_scores(name, panel):
    model = Aggregator(create(name, prior_questions=0)).fit(panel).model
    return np.array([fields["peer_score"] for fields in model.describe_forecasters().values()])


@pytest.mark.parametrize(("name", "tolerance"), [("peer_ssr", 0.03), ("peer_vis", 0.01)])
def test_a_peer_score_estimates_the_brier_score_without_outcomes(votes, name, tolerance):
    accuracy = np.linspace(0.65, 0.95, 30)
    ballots, truth = votes(2000, accuracy, accuracy)
    brier = 2 * ((ballots - truth) ** 2).mean(axis=0)
    assert_allclose(peer_scores(name, Panel.of("binary", ballots)), brier, atol=tolerance)


@pytest.mark.parametrize(
    ("name", "expected"), [("peer_ems", [0.18, 0]), ("peer_sps", [0.72, 1.62])]
)
def test_proxy_scores_of_a_worked_example(name, expected):
    """The mean 0.75 extremizes to 0.9. It falls short of 0.8, so no is surprisingly popular."""
    panel = Panel.of("binary", [0.6, 0.9], crowd_probability=0.8)
    assert_allclose(peer_scores(name, panel), expected, atol=1e-12)


def test_two_options_score_like_a_binary_question():
    p = np.random.default_rng(0).random((9, 4))
    choice = Panel.of("choice", np.stack([p, 1 - p], axis=2))
    assert_allclose(peer_scores("peer_ems", choice), peer_scores("peer_ems", Panel.of("binary", p)))


@pytest.mark.parametrize(("crowd", "kept"), [(6, 6), (40, 10), (150, 15)])
@pytest.mark.parametrize("pool", ["mean", "logit"])
def test_the_best_tenth_or_ten_are_pooled(crowd, kept, pool):
    p = np.linspace(0.6, 0.9, crowd)
    panel = Panel.of("binary", p, crowd_probability=0.5)
    value = Aggregator(create("peer_sps", pool=pool)).fit(panel).predict(panel).values[0, 0]
    best = p[-kept:]
    expected = best.mean() if pool == "mean" else special.expit(special.logit(best).mean())
    assert value == pytest.approx(expected)

import numpy as np
import pytest
from scipy.special import expit

from stream_agg.methods import Panel
from stream_agg.methods.auto.probabilities.votes import MIN_VOTES, Copies


def crowd(questions, size):
    random = np.random.default_rng(0)
    return expit(random.normal(0, 1.5, (questions, 1)) + random.normal(size=(questions, size)))


def among(forecasts, kind="binary"):
    return Copies.among(Panel.of(kind, forecasts, outcome=np.arange(len(forecasts)) % 2))


def test_honest_round_numbers_are_not_copies():
    assert among(crowd(40, 200).round(1)).roster.names == []


def test_agreeing_on_the_obvious_is_not_copying():
    forecasts = np.vstack([np.zeros((200, 10)), crowd(20, 10)])
    forecasts[200:, :2] = np.nan
    assert among(forecasts).roster.names == []


@pytest.mark.parametrize(("questions", "found"), [(5, []), (12, ["0", "1"])])
def test_copies_are_known_by_their_history(questions, found):
    forecasts = crowd(questions, 8)
    forecasts[:, 1] = forecasts[:, 0]
    assert among(forecasts).roster.names == found


def test_copies_are_found_in_choices():
    forecasts = np.random.default_rng(0).dirichlet(np.ones(4), (30, 8))
    forecasts[:, 5] = forecasts[:, 2]
    assert among(forecasts, "choice").roster.names == ["2", "5"]


def test_a_vote_is_shared_among_the_copies_who_answered():
    forecasts = crowd(30, 10)
    forecasts[:, :4] = forecasts[:, :1]
    copies = among(forecasts)
    forecasts[1, :2] = np.nan
    votes = copies.votes(Panel.of("binary", forecasts[:2]))
    assert votes == pytest.approx([0.25] * 4 + [1] * 6 + [0.5] * 2 + [1] * 6)


def test_one_dissenter_does_not_get_half_the_say():
    forecasts = crowd(30, 12)
    forecasts[:, 1:] = forecasts[:, 1:2]
    votes = among(forecasts).votes(Panel.of("binary", forecasts[:1]))
    assert votes[0] / votes.sum() == pytest.approx(1 / MIN_VOTES)

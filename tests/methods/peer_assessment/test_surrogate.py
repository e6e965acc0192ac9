import numpy as np
import pytest
from numpy.testing import assert_allclose

from stream_agg.methods import Panel
from stream_agg.methods.peer_assessment import error_rates, surrogate_score
from stream_agg.methods.peer_assessment.surrogate import agreement_rates


def test_the_surrogate_score_is_unbiased():
    assert surrogate_score(0.7, 1, 0.2, 0.1) == pytest.approx(0.0657143)
    assert surrogate_score(0.7, 0, 0.2, 0.1) == pytest.approx(1.2085714)
    assert_allclose(surrogate_score(0.7, np.array([0.2, 0.9]), 0.2, 0.1), [0.98, 0.18])


def test_error_rates_are_recovered_from_votes(votes):
    ballots, _ = votes(20_000, np.full(5, 0.9), np.full(5, 0.8))
    rates = error_rates(*agreement_rates(Panel.of("binary", ballots)))
    assert rates == pytest.approx((0.2, 0.1), abs=0.01)


@pytest.mark.parametrize("rates", [(0, 0, 0), (0.5, 0.25, 0.125), (0.5, 0.1, 0), (1, 1, 1)])
def test_peers_who_show_no_agreement_are_taken_at_their_word(rates):
    assert error_rates(*rates) == (0, 0)

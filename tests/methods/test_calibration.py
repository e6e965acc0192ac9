import numpy as np
import pytest
from scipy import special

from stream_agg.events.kinds import BAND_LEVELS
from stream_agg.methods.calibration import (
    error_band,
    periods,
    regress_errors,
    regress_events,
    width_factor,
)

LEVELS = np.array(BAND_LEVELS)


def test_many_outcomes_decide_the_coefficients_whatever_a_few_wild_ones_say():
    random, times = np.random.default_rng(0), np.arange(3000.0)
    moves, priors = random.normal(size=(3000, 2)), [(0, 0.5), (1, 0.5)]
    errors = random.normal(moves @ [0.8, -0.3])
    found = regress_events(moves, np.full(3000, 0.4), 1.0 * (errors > -0.4), times, priors)
    assert found == pytest.approx([0.8, -0.3], abs=0.07)
    errors[::100] = 2e30
    assert regress_errors(moves, errors, times, priors) == pytest.approx([0.8, -0.3], abs=0.07)


def test_a_few_outcomes_leave_the_prior_as_it_is():
    assert regress_errors(np.ones((9, 1)), np.ones(9), np.arange(9.0), [(0.3, 1)]) == [0.3]


def test_errors_that_come_in_runs_count_for_less():
    random, times = np.random.default_rng(0), np.arange(400.0)
    runs = random.normal(size=20).repeat(20)
    runs += 0.5 - runs.mean()
    shuffled = random.permutation(runs)
    found = [
        regress_errors(np.ones((400, 1)), errors, when, [(0, 0.1)])[0]
        for errors, when in [(shuffled, times), (runs, times), (shuffled, np.zeros(400))]
    ]
    assert found[0] > 2 * found[1] > 0
    assert found[0] > 10 * found[2] > 0


def test_a_period_never_splits_questions_that_closed_together():
    assert periods(np.array([5.0, 1, 1, 1, 2, 9]), 2).tolist() == [1, 0, 0, 0, 0, 1]


def test_the_band_is_wider_when_its_errors_come_from_few_times():
    errors = special.ndtri(np.arange(1, 1000) / 1000)
    assert error_band(errors, errors) == pytest.approx(special.ndtri(LEVELS), rel=0.01)
    assert error_band(errors, np.arange(999) % 5) == pytest.approx(1.2 * special.ndtri(LEVELS))
    assert np.isnan(error_band(errors[:19], errors[:19])).all()


def test_the_width_follows_the_errors_as_far_as_there_are_times():
    errors = 4 * special.ndtri(np.arange(1, 1000) / 1000)
    shapes = np.tile(special.ndtri(LEVELS), (999, 1))
    assert width_factor(shapes, errors, LEVELS, errors) == pytest.approx(4, rel=0.03)
    assert width_factor(shapes, errors, LEVELS, np.arange(999) % 10) == pytest.approx(2, rel=0.03)
    assert width_factor(0 * shapes, errors, LEVELS, errors) == 1

from itertools import product

import numpy as np
from scipy import stats

from stream_agg.methods import Aggregator, Panel, create


def test_variational_nears_the_posterior_under_the_true_coins(votes):
    sensitivity, specificity = np.linspace(0.55, 0.95, 7), np.linspace(0.9, 0.6, 7)
    history, _ = votes(10_000, sensitivity, specificity)
    fitted = Aggregator(create("variational")).fit(Panel.of("binary", history))
    ballots = np.array(list(product([0, 1], repeat=7)))
    yes, no = (stats.bernoulli.pmf(ballots, p).prod(axis=1) for p in (sensitivity, 1 - specificity))
    values = fitted.predict(Panel.of("binary", ballots)).values[:, 0]
    assert np.abs(values - yes / (yes + no)).mean() < 0.015

import numpy as np
import pytest

from stream_agg.methods.auto.numbers.resolution_order import ResolutionOrder
from stream_agg.methods.auto.numbers.running_averages import RunningAverages
from stream_agg.methods.panel import Panel


@pytest.mark.parametrize("horizon", [0, 1, 7])
def test_averages_hold_only_what_was_resolved_before_the_cutoff(horizon):
    random = np.random.default_rng(0)
    cutoff = np.arange(60.0) // 2
    resolved = cutoff + horizon
    question = np.arange(60).repeat(3)
    key = np.concatenate([random.permutation(5)[:3] for _ in range(60)])
    amounts = random.normal(size=180)

    def expected(owner, moment):
        past = amounts[(key == owner) & (resolved[question] < moment)][::-1]
        weights = 0.5 ** (np.arange(len(past)) / 4)
        return past @ weights / (weights.sum() + 2)

    panel = Panel.of("numeric", np.ones((60, 1)), outcome=0, cutoff=cutoff, resolved=resolved)
    averages = RunningAverages(ResolutionOrder(panel), key, question, keys=6)
    then, now = averages.average(amounts, half_life=4, prior_count=2)
    assert then == pytest.approx(list(map(expected, key, cutoff[question])))
    assert now == pytest.approx([expected(owner, np.inf) for owner in range(6)])

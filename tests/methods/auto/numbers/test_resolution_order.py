import numpy as np

from stream_agg.methods.auto.numbers.resolution_order import ResolutionOrder
from stream_agg.methods.panel import Panel


def order_of(count, **fields):
    return ResolutionOrder(Panel.of("numeric", np.ones((count, 1)), outcome=0, **fields))


def test_a_cycle_is_the_same_whether_outcomes_come_together_or_one_by_one():
    series, week = list("abcde") * 10, np.arange(50) // 5
    together = order_of(50, series=series, cutoff=week, resolved=week + 0.5)
    apart = order_of(50, series=series, cutoff=week, resolved=week + 0.5 + np.arange(50) / 1000)
    assert together.cycle_size == apart.cycle_size == 5


def test_questions_that_err_together_count_as_fewer():
    random, week = np.random.default_rng(0), np.arange(2000) // 10
    terms = np.column_stack([random.normal(size=2000), random.normal(size=200)[week]])
    alone, together = order_of(2000, cutoff=week, resolved=week + 0.5).dependence(terms)
    assert alone < 1.5
    assert 7 < together < 13

"""Exact sums do not depend on order, and what is subtracted leaves nothing behind."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_agg.engine.sums import ExactSums, Span, SumColumns

COLUMNS = SumColumns({"count": Span(0, 1), "x": Span(-64, 6)})
value_lists = st.lists(st.floats(-1e36, 1e36), min_size=1, max_size=30)


def add(table, values, sign=1):
    digits = COLUMNS.encode({"count": np.ones(len(values)), "x": np.array(values)}, len(values))
    table.add(["a"], np.zeros(len(values), np.int64), sign * digits)
    return table


@given(value_lists)
def test_the_sum_is_the_exact_sum(values):
    exact = float(sum(map(Fraction, values)))
    assert add(ExactSums(COLUMNS), values).sums()["x"] == pytest.approx(
        [exact], rel=1e-14, abs=1e-18
    )


@given(value_lists, value_lists)
def test_what_is_subtracted_leaves_no_trace(kept, passing):
    table = add(add(add(ExactSums(COLUMNS), passing), kept), passing, sign=-1)
    assert table.take_changes() == add(ExactSums(COLUMNS), kept).take_changes()


@given(value_lists, value_lists)
def test_shards_merge_to_the_same_digits_as_one_table(first, second):
    merged = ExactSums(COLUMNS)
    for values in (first, second):
        merged.merge(add(ExactSums(COLUMNS), values).take_changes())
    assert merged.sums() == add(ExactSums(COLUMNS), first + second).sums()


def test_a_value_beyond_the_range_of_its_column_is_capped():
    assert add(ExactSums(COLUMNS), [1e200]).sums()["x"] == pytest.approx([2.0**128])

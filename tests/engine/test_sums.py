"""Exact sums do not depend on order, and what is subtracted leaves nothing behind."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_agg.engine.sums import ExactSums, Span, SumColumns, add_to_each

COLUMNS = SumColumns({"count": Span(0, 1), "x": Span(-64, 6)})
value_lists = st.lists(st.floats(-1e36, 1e36), min_size=1, max_size=30)


def add(table, values, sign=1):
    digits = COLUMNS.encode({"count": np.ones(len(values)), "x": np.array(values)}, len(values))
    first = np.zeros(len(values), np.int64)
    add_to_each([table], first, ["a"], first, sign * digits)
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


@given(value_lists)
def test_the_digits_are_those_of_the_value_in_whole_grains(values):
    rows = COLUMNS.encode({"x": np.array(values)}, len(values)).tolist()
    for value, row in zip(values, rows, strict=True):
        grains = round(Fraction(value) * 2**64)
        digits = [abs(grains) >> 32 * place & 2**32 - 1 for place in range(6)]
        assert row == [0, *(digit if grains > 0 else -digit for digit in digits)]


@pytest.mark.parametrize("seed", range(5))
def test_each_of_several_tables_gets_its_own_rows(seed):
    draw, names = np.random.default_rng(seed), list("abcdefg")
    owner, codes = draw.choice([0, 1, 3], 20), draw.integers(0, len(names), 20)
    digits = draw.integers(-(2**32), 2**32, (20, COLUMNS.width))
    tables = [ExactSums(COLUMNS) for _ in range(5)]
    add_to_each(tables, owner, names, codes, digits)
    for number, table in enumerate(tables):
        assert table.take_changes() == {
            names[code]: digits[(owner == number) & (codes == code)].sum(axis=0).tobytes()
            for code in codes[owner == number]
        }
        assert table.take_changes() == {}


def test_a_value_beyond_the_range_of_its_column_is_capped():
    assert add(ExactSums(COLUMNS), [1e200]).sums()["x"] == pytest.approx([2.0**128])

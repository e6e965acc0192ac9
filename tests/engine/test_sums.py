from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_agg.engine.sums import ExactSums, Span, SumColumns

LAYOUT = SumColumns({"count": Span(0, 1), "x": Span(-64, 6)})
terms = st.lists(st.floats(-1e36, 1e36), min_size=1, max_size=30)


def post(track_records, values, sign=1):
    digits = LAYOUT.encode({"count": np.ones(len(values)), "x": np.array(values)}, len(values))
    track_records.add(["a"], np.zeros(len(values), np.int64), sign * digits)
    return track_records


@given(terms)
def test_the_sum_is_the_exact_sum(values):
    exact = float(sum(map(Fraction, values)))
    assert post(ExactSums(LAYOUT), values).sums()["x"] == pytest.approx(
        [exact], rel=1e-14, abs=1e-18
    )


@given(terms, terms)
def test_what_is_taken_back_leaves_no_trace(kept, passing):
    track_records = post(post(post(ExactSums(LAYOUT), passing), kept), passing, sign=-1)
    assert track_records.take_changes() == post(ExactSums(LAYOUT), kept).take_changes()


@given(terms, terms)
def test_shards_merge_to_the_same_digits_as_one_ledger(first, second):
    merged = ExactSums(LAYOUT)
    for values in (first, second):
        merged.merge(post(ExactSums(LAYOUT), values).take_changes())
    assert merged.sums() == post(ExactSums(LAYOUT), first + second).sums()


def test_a_term_beyond_the_span_is_cut_off():
    assert post(ExactSums(LAYOUT), [1e200]).sums()["x"] == pytest.approx([2.0**128])

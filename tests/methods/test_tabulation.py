import numpy as np
from numpy.testing import assert_allclose

from stream_agg.methods.tabulation import padded_blocks


def test_padding_leaves_the_solution_of_each_question_as_it_is():
    draw = np.random.default_rng(0)
    factors = draw.normal(size=(20, 40))
    sigma, values = factors @ factors.T, draw.normal(size=(21, 20))
    for count, row in enumerate(values):
        row[draw.permutation(20)[count:]] = np.nan
    solved = []
    for batch in padded_blocks(sigma, values):
        for question, block, padded, is_real in zip(*batch, strict=True):
            given, found = ~np.isnan(values[question]), np.linalg.solve(block, padded)
            expected = np.linalg.solve(sigma[given][:, given], values[question, given])
            assert_allclose(found[is_real], expected)
            assert not found[~is_real].any()
            solved.append(question)
    assert sorted(solved) == list(range(1, 21))

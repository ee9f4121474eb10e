import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptree import paper
from adaptree.paper.streams import MATCHED


def test_the_batch_regressor_is_least_squares_in_each_quadrant():
    X, y = paper.mismatched(500)
    quadrants = 2 * (X[:, 0] >= 0) + (X[:, 1] >= 0)
    terms = np.hstack([(quadrants == q)[:, None] * np.c_[X, np.ones(500)] for q in range(4)])
    expected = terms @ np.linalg.lstsq(terms, y)[0]
    assert_allclose(paper.optimal_batch(X, y, MATCHED), expected, atol=1e-9)
    assert_allclose(paper.optimal_batch(X * [1e-9, 1e9], y, MATCHED), expected, atol=1e-9)


def test_a_region_with_one_row_or_none_is_no_trouble():
    assert_allclose(paper.optimal_batch([[1, 1], [-1, -1]], [3, 4], MATCHED), [3, 4])


@pytest.mark.parametrize(
    ("X", "y", "splits", "problem"),
    [
        ([[1, 2]], [1, 2], MATCHED, "a row for each"),
        ([[1, 2]], [1], MATCHED[:2], "splits"),
        ([[1]], [1], MATCHED, "splits"),
        ([[1, 2], [1, np.nan]], [1, 2], MATCHED, "row 1, column 1"),
        ([[1, 2]], [np.inf], MATCHED, "row 0, column 'target'"),
    ],
)
def test_bad_input_is_named(X, y, splits, problem):
    with pytest.raises(ValueError, match=problem):
        paper.optimal_batch(X, y, splits)

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adaptree import paper


def third_order_sign(a, b):
    if 4 * a - b >= 0.5:
        return (b if a + b >= 1 else a) >= 0.5
    return (-a if -a - 2 * b < 0.5 else -b) < 0.5


IS_POSITIVE = {
    paper.matched: lambda a, b: (a >= 0) == (b >= 0),
    paper.mismatched: lambda a, b: a + b >= 1 if 4 * a - b >= 0.5 else a + 2 * b < -1,
    paper.first_order: lambda a, b: 4 * a - b >= 0.5,
    paper.third_order: third_order_sign,
}


@pytest.mark.parametrize("stream", IS_POSITIVE)
def test_a_piecewise_stream_follows_the_papers_cases(stream):
    X, y = stream(20_000, 1)
    noise = y - [a + b if IS_POSITIVE[stream](a, b) else -a - b for a, b in X.tolist()]
    assert noise.var() == pytest.approx(0.1, rel=0.03)
    assert abs(noise).max() < 1.6
    assert_allclose(np.cov(X.T), np.eye(2), atol=0.03)


def test_the_henon_map():
    X, y = paper.henon(500)
    assert_allclose(y, 1 - 1.4 * X[:, 0] ** 2 + 0.3 * X[:, 1], atol=1e-12)
    assert_array_equal(X[2:], np.column_stack([y[1:-1], y[:-2]]))


def test_the_lorenz_attractor():
    X, x = paper.lorenz(5000)
    y, z = X.T
    slopes = np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
    assert_allclose(np.diff([x, y, z]), 0.01 * slopes[:, :-1], atol=1e-12)
    assert x.min() < -10 < 10 < x.max()


@pytest.mark.parametrize("stream", [*IS_POSITIVE, paper.henon, paper.lorenz])
def test_a_seed_fixes_a_stream_of_any_length(stream):
    assert_array_equal(stream(50, 3)[1], stream(80, 3)[1][:50])
    assert not np.array_equal(stream(50, 3)[1], stream(50, 4)[1])
    assert stream(0)[0].shape == (0, 2)
    with pytest.raises(ValueError, match="rows"):
        stream(-1)


def test_the_streams_need_neither_matplotlib_nor_numba():
    code = "import sys, adaptree.paper; assert not {'matplotlib', 'numba'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)

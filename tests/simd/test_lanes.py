import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adaptree.simd.compiling import Kernel
from adaptree.simd.lane_math import bits, greatest, least, maximum, minimum, pick, total, where
from adaptree.simd.lanes import item, load, load_where, store
from adaptree.simd.vectors import dots
from adaptree.trees.dat import logistic


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanes_agree_with_numpy(dtype):
    def compute(given, out):
        a, b = load(given, 0), load(given, (1, 0))
        store(out, 0, (2 - a) * b / 3 + np.float32(1))
        store(out, 1, maximum(minimum(a, b), -0.5))
        store(out, 2, where(((a < b) & ~(b >= 0.5)) | (a == a * 0), abs(b), 7.0))
        store(out, 3, np.floor(3 * a))
        store(out, 4, load_where(given, (0, -1), b > b * 0))
        store(out, 5, total(a) + 10 * least(a) + 100 * greatest(a))
        store(out, 6, pick(a, 2) - item(given, (1, 3)) + bits(a > 0))

    given = np.random.default_rng(3).normal(size=(2, 32 // np.dtype(dtype).itemsize)).astype(dtype)
    given[0, 1], given[1, 0] = 0, -1
    (a, b), out = given, np.zeros((7, given.shape[1]), dtype)
    Kernel(compute, cache=False)(given, out)
    expected = (
        (2 - a) * b / 3 + 1,
        np.minimum(a, b).clip(-0.5),
        np.where(((a < b) & (b < 0.5)) | (a == 0), abs(b), 7),
        np.floor(3 * a),
        np.where(b > 0, np.roll(a, 1), np.nan),
        a.sum() + 10 * a.min() + 100 * a.max(),
        a[2] - b[3] + np.sum(2 ** np.flatnonzero(a > 0)),
    )
    assert_allclose(out, np.broadcast_arrays(*expected), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.int16, np.int32])
def test_a_store_converts_all_eight_lanes(dtype):
    given, out = np.linspace(-9, 9, 8, dtype=np.float32), np.zeros(10, dtype)
    Kernel(lambda given, out: store(out, 1, load(given, 0)), "convert", cache=False)(given, out)
    assert_array_equal(out, np.r_[0, given.astype(dtype), 0])


@pytest.mark.parametrize("rows", [1, 3, 4, 7])
def test_products_with_four_rows_at_a_time(rows):
    def multiply(matrix, x, out):
        for first in range(0, len(matrix), 4):
            store(out, first, dots(matrix, first, x))

    random, out = np.random.default_rng(0), np.zeros(8)
    matrix, x = random.normal(size=(rows, 12)), random.normal(size=12)
    Kernel(multiply, cache=False)(matrix, x, out)
    assert_allclose(out[:rows], matrix @ x, rtol=1e-13)


def test_the_logistic_function_is_right_to_rounding():
    def apply(z, out):
        for first in range(0, len(z), 4):
            store(out, first, logistic(load(z, first)))

    z = np.r_[np.linspace(-40, 40, 9996), -1e300, -np.inf, np.inf, 1e300]
    out = np.empty(len(z))
    Kernel(apply, cache=False)(z, out)
    assert_allclose(out, np.exp(-np.logaddexp(0, z)), rtol=2e-14, atol=1e-250)

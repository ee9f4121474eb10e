import gc
from typing import Any, NamedTuple

import numpy as np
from numpy.testing import assert_array_equal

from adaptree.simd.compiling import Kernel, step
from adaptree.simd.lanes import address_of
from adaptree.simd.pinning import Pinned


class Inner(NamedTuple):
    cube: np.ndarray
    nothing: None
    small: np.float32


class Outer(NamedTuple):
    flag: bool
    inner: Inner
    records: np.ndarray
    count: int
    rate: float
    found: Any


@step
def from_inner(inner):
    return inner.cube[1, 2, 3] + inner.small


def read(outer):
    outer.found[0], outer.found[1], outer.found[2] = outer.flag, outer.count, outer.rate
    outer.found[3], outer.found[4] = from_inner(outer.inner), outer.records[1].b
    outer.found[5] = outer.inner.cube.size + len(outer.inner.cube[0])


def test_a_kernel_finds_every_kind_of_field_whatever_the_shapes():
    kernel = Kernel(read, cache=False)
    for shape, flag in ((2, 3, 4), True), ((3, 5, 6), False):
        cube, found = np.arange(np.prod(shape), dtype=np.int16).reshape(shape), np.zeros(6)
        records = np.array([(1, 2), (3, 4)], [("a", np.int16), ("b", np.float64)])
        pinned = Pinned(
            Outer(flag, Inner(cube.copy(), None, np.float32(-0.5)), records, -7, -0.25, found)
        )
        gc.collect()
        kernel(pinned)
        assert_array_equal(found, [flag, -7, -0.25, cube[1, 2, 3] - 0.5, 4, cube.size + shape[1]])


def test_an_address_is_the_one_that_numpy_gives():
    array = np.zeros((5, 3))
    for view in array, array[2:], array.view(np.recarray), np.frombuffer(b"12345678"):
        assert address_of(view) == view.ctypes.data

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptree.engine.scaling import (
    CLIP,
    NARROW_SUSPECT,
    NARROW_TARGET,
    input_limits,
    new_scales,
    observe,
)
from adaptree.simd.compiling import Kernel
from adaptree.simd.lanes import load, store
from tests.naive.scaling import NaiveScale

LANES = np.arange(4.0)


def _follow(scales, table, limits, found):
    for row in range(len(table)):
        observe(scales[0], load(table, row), load(LANES, 0) == 0, limits[row], NARROW_SUSPECT)
        store(found, (row, 0), load(scales[0].centre, 0))
        store(found, (row, 1), load(scales[0].std, 0))
        store(found, (row, 2), input_limits(scales[0]))


FOLLOW = Kernel(_follow, cache=False)


def follow(table, limits=CLIP):
    """The scales of a target and three inputs; and each row's frames and limits."""
    scales, found = new_scales(4, True), np.empty((len(table), 3, 4))
    FOLLOW(scales, np.ascontiguousarray(table, float), np.full(len(table), limits), found)
    return scales[0], found


def frames(values):
    """A target's centre and spread after each value."""
    return follow(np.column_stack([values] * 4))[1][:, :2, 0]


def normal(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def troubled(random):
    """A column that shifts, shrinks, sticks, has gaps and has faults."""
    stretches = []
    while sum(map(len, stretches)) < 6000:
        noise = random.standard_t(random.choice([2, 30]), random.choice([5, 40, 300, 1500]))
        stretches.append(random.choice([0, 0, 50]) + random.choice([0, 1e-4, 1, 1, 30]) * noise)
    values = np.concatenate(stretches)[:6000]
    for odd, count in (np.nan, 300), (1e20, 3), (-9999, 5):
        values[(6000 * random.random(count) ** 4).astype(int)] = odd
    return values


@pytest.mark.parametrize("seed", range(10))
def test_each_lane_equals_the_naive_scaler(seed):
    random = np.random.default_rng(seed)
    table = np.column_stack([troubled(random) for _ in LANES])
    limits = random.choice([CLIP, CLIP, 50.0], len(table))
    for lane, found in enumerate(follow(table, limits)[1].T):
        naive, expected = NaiveScale(lane == 0, NARROW_SUSPECT if lane else NARROW_TARGET), []
        for value, limit in zip(table[:, lane], limits, strict=True):
            naive.observe(value, CLIP if lane else limit)
            expected.append((naive.centre, naive.std, max(naive.peak, CLIP)))
        assert_allclose(found.T, expected, rtol=1e-6, atol=1e-9)


def test_the_moments_are_those_of_numpy():
    table = 1e9 + 3 * normal((1500, 4))
    scales, _ = follow(table)
    assert scales["mean"] == pytest.approx(table.mean(axis=0), abs=1e-4)
    assert scales["variance"] == pytest.approx(table.var(axis=0), rel=1e-5)


def test_the_frame_of_a_steady_column_comes_to_rest():
    found = frames(5 + 2 * normal(50_000))
    assert (found[300:] == found[-1]).all()
    assert found[-1] == pytest.approx([5, 2], abs=0.5)


@pytest.mark.parametrize(
    "rows", [[0], [1], [0, 3], [15], [16], [900, 901, 902], range(20, 999, 99)]
)
def test_wild_values_leave_no_trace(rows):
    values = normal(1000)
    values[rows] = 1e100
    assert frames(values)[-1] == pytest.approx([0, 1], abs=0.3)


def test_a_long_constant_stretch_keeps_the_spread():
    assert frames(np.r_[normal(1000), np.zeros(100_000)])[-1] == pytest.approx([0, 1], abs=0.3)


def test_a_rare_flag_has_the_scale_of_its_jumps():
    assert frames(normal(50_000) > 3)[-1] == pytest.approx([0.5, 0.5], abs=0.3)


@pytest.mark.parametrize(("centre", "std"), [(100, 1), (1e12, 1), (0, 1e3), (0, 1e-4)])
def test_a_lasting_change_is_followed(centre, std):
    found = frames(np.r_[normal(5000), centre + std * normal(400, seed=1)])[-1]
    assert found == pytest.approx([centre, std], abs=0.3 * std, rel=0)


def test_a_column_with_two_modes_ends_up_with_a_frame_for_both():
    found = frames(normal(20_000) + 1000 * (np.arange(20_000) // 300 % 2))
    assert (found[10_000:, 1] > 200).all()


def test_an_endless_trend_never_restarts_the_frame():
    spreads = frames(np.arange(200_000.0))[:, 1]
    assert (spreads[1:] > 0.99 * spreads[:-1])[1:].all()

import numpy as np
import pytest

from adaptree.core.compiling import Kernel
from adaptree.core.scaling import CLIP, new_scales, observe_target


def _follow(scales, values, frames):
    for row in range(len(values)):
        observe_target(scales[0], values[row], CLIP)
        frames[row, 0], frames[row, 1] = scales[0].centre, scales[0].spread


FOLLOW = Kernel(_follow, cache=False)


def frames(values):
    """The centre and the spread after each value."""
    found = np.empty((len(values), 2))
    FOLLOW(new_scales(1, True), np.asarray(values, float), found)
    return found


def normal(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def test_the_moments_are_those_of_numpy():
    values, scales = 1e9 + 3 * normal(1500), new_scales(1, True)
    FOLLOW(scales, values, np.empty((len(values), 2)))
    assert scales["mean"][0] == pytest.approx(values.mean(), abs=1e-4)
    assert scales["variance"][0] == pytest.approx(values.var(), rel=1e-5)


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


@pytest.mark.parametrize(("centre", "spread"), [(100, 1), (1e12, 1), (0, 1e3), (0, 1e-4)])
def test_a_lasting_change_is_followed(centre, spread):
    found = frames(np.r_[normal(5000), centre + spread * normal(400, seed=1)])[-1]
    assert found == pytest.approx([centre, spread], abs=0.3 * spread, rel=0)


def test_a_column_with_two_modes_ends_up_with_a_frame_for_both():
    found = frames(normal(20_000) + 1000 * (np.arange(20_000) // 300 % 2))
    assert (found[10_000:, 1] > 200).all()

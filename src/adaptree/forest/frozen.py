"""Frozen copies of the learners, which are tested on arriving rows to give errors at every delay.

Each copy is renewed on a cycle of its own. Its chance of a test falls as 1 / age, which spreads the
tests evenly over the logarithm of the delay.
"""

from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.scaling import capped_input_limits
from adaptree.engine.stream import Loop
from adaptree.simd.compiling import step
from adaptree.simd.lanes import aligned_zeros, load, store
from adaptree.simd.vectors import STRIDE, clamp_lanes

# By copy. The cycles are primes, so that they avoid the data's own.
CYCLES = np.array([31, 293, 1201])
FIRST_AGES = np.array([1, 24, 200])  # Younger ones are left to the copy before.
TEST_RATES = np.array(
    [0.6, 6.0, 30.0]
)  # The chance of a test, times the age, while the model is young.
COPIES = len(CYCLES)
LONGEST = 4**4  # Cycles that the last copy can be kept for.

# The copy of the replayed member has an output that `gain` and `level` put on the copy's frame.
CLOCK = np.dtype(
    [(name, np.float64) for name in ("age", "life", "renewals", "unit", "level", "gain")]
)
CENTRE, INVERSE_STD = range(2)


class Frozen(NamedTuple):
    clocks: np.ndarray  # By copy.
    frames: np.ndarray  # By copy, centre or inverse deviation, and place in x. 0 is the target.

    def saved(self) -> dict[str, Any]:
        return {"clocks": self.clocks, "frames": self.frames}


def new_frozen(size: int, wanted: bool) -> Frozen:
    return Frozen(np.zeros(COPIES * wanted, CLOCK), aligned_zeros((COPIES * wanted, 2, size)))


@step
def renew(frozen: Frozen, copy: int, scales: np.ndarray, unit: float, rows: int) -> None:
    """The last copy lives 4 times as long at every 4th renewal, 16 at every 16th, and so on."""
    clock, cycles = frozen.clocks[copy], 1
    clock.renewals += 1
    while copy == COPIES - 1 and cycles < LONGEST and clock.renewals % (4 * cycles) == 0:
        cycles *= 4
    # A copy of a far younger model would say little about this one.
    clock.age, clock.life, clock.unit = 0.0, min(cycles * CYCLES[copy], rows), unit
    for group in range(len(scales)):
        store(frozen.frames, (copy, CENTRE, STRIDE * group), load(scales[group].centre, 0))
        store(
            frozen.frames, (copy, INVERSE_STD, STRIDE * group), load(scales[group].inverse_std, 0)
        )


@step
def rescale(frozen: Frozen, copy: int, loop: Loop, x: np.ndarray) -> None:
    """Fill x as the copy would, whose frames are frozen too."""
    for group in range(len(loop.scales)):
        j = STRIDE * group
        offsets = load(loop.raw, j) - load(frozen.frames, (copy, CENTRE, j))
        scaled = offsets * load(frozen.frames, (copy, INVERSE_STD, j))
        store(
            x,
            j,
            clamp_lanes(scaled, capped_input_limits(loop.scales[group], loop.counts[0].input_clip)),
        )
    x[0] = 1.0

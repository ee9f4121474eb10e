"""Recent rows, to be learned again in random order (experience replay).

They are kept standardised by frames of their own, and converted to the stream's frames when drawn.
"""

from typing import Any, NamedTuple

import numpy as np

from adaptree.forest.distances import KEY_UNIT
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import bits, where
from adaptree.simd.lanes import aligned_zeros, item, load, store
from adaptree.simd.vectors import STRIDE, clamp, padded

ROWS = 3072
# Draws for each row that arrives. A young model has the most to gain, but more than 2 make it too
# sure of its few rows.
MOST_DRAWS, FEWEST_DRAWS, YOUNG_ROWS = 2.0, 0.0625, 6_000.0
LARGEST_INPUT = 16.0  # The most that fits in 16 bits.

# Offsets in standard deviations, or factors on them: past the first, the kept rows are converted
# for good. A target past the second has changed so much that they are dropped.
ASTRAY, CHANGED = 2.0, 8.0
SHIFT, GAIN = range(2)

PROGRESS = np.dtype([(name, np.int64) for name in ("rows", "random")])


class ReplayBuffer(NamedTuple):
    inputs: np.ndarray  # By row and input, in 16 bits.
    outcomes: np.ndarray  # By row: its target and its weight.
    frames: np.ndarray  # By centre or standard deviation, and place in x. Place 0 is the target.
    progress: np.ndarray

    # Scratch.
    conversion: np.ndarray  # As the frames: to the stream's, add the first to a multiple.
    x: np.ndarray  # A row that is not the one at hand.

    def saved(self) -> dict[str, Any]:
        return {
            "inputs": self.inputs,
            "outcomes": self.outcomes,
            "frames": self.frames,
            "progress": self.progress,
        }


def new_replay(inputs: int, seed: int, wanted: bool) -> ReplayBuffer:
    rows, x = ROWS * wanted, aligned_zeros((padded(inputs + 1),))
    x[0] = 1.0
    progress = np.array([(0, seed)], PROGRESS)
    frames, conversion = aligned_zeros((2, 2, len(x)))
    kept = np.zeros((rows, inputs), np.int16), np.zeros((rows, 2), np.float32)
    return ReplayBuffer(*kept, frames, progress, conversion, x)


@step
def uniform(replay: ReplayBuffer) -> float:
    """The next number from 0 to 1, by Knuth's linear congruential generator."""
    progress = replay.progress[0]
    # Unsigned, since only then may a product overflow.
    state = np.uint64(progress.random) * np.uint64(6364136223846793005)
    progress.random = state + np.uint64(1442695040888963407)
    return (progress.random >> 32 & 0xFFFFFFFF) * 2.0**-32


@step
def replay_rate(replay: ReplayBuffer) -> float:
    """The mean number of draws for this row."""
    return min(FEWEST_DRAWS + YOUNG_ROWS / replay.progress[0].rows, MOST_DRAWS)


@step
def follow_frames(replay: ReplayBuffer, scales: np.ndarray) -> bool:
    """Work out the conversion for this row. Returns whether the target's frame has moved far."""
    before = replay.frames[0, 0], replay.frames[1, 0]
    for group in range(len(scales)):
        j, centre, std = STRIDE * group, load(scales[group].centre, 0), load(scales[group].std, 0)
        offset, own = load(replay.frames, (0, j)) - centre, load(replay.frames, (1, j))
        inverse = load(scales[group].inverse_std, 0)
        store(replay.conversion, (SHIFT, j), offset * inverse)
        store(replay.conversion, (GAIN, j), own * inverse)
        astray = (abs(offset) > ASTRAY * std) | (own > ASTRAY * std) | (std > ASTRAY * own)
        if bits(astray):
            _convert(replay, j, bits(astray))
            store(replay.frames, (0, j), where(astray, centre, load(replay.frames, (0, j))))
            store(replay.frames, (1, j), where(astray, std, own))
    return before[1] > 0 and before != (replay.frames[0, 0], replay.frames[1, 0])


@rare_step
def _convert(replay: ReplayBuffer, first: int, lanes: int) -> None:
    for j in range(first, min(first + STRIDE, replay.inputs.shape[1] + 1)):
        if lanes >> (j - first) & 1:
            shift, gain = replay.conversion[SHIFT, j], replay.conversion[GAIN, j]
            if j == 0 and not (abs(shift) < CHANGED and 1 / CHANGED < gain < CHANGED):
                replay.progress[0].rows = 0
            for row in range(min(replay.progress[0].rows, ROWS)):
                if j:
                    replay.inputs[row, j - 1] = _packed(
                        shift + gain * replay.inputs[row, j - 1] / KEY_UNIT
                    )
                else:
                    replay.outcomes[row, 0] = shift + gain * replay.outcomes[row, 0]
            replay.conversion[SHIFT, j], replay.conversion[GAIN, j] = 0.0, 1.0


@step
def _packed(value: float) -> int:
    return int(np.rint(KEY_UNIT * clamp(value, LARGEST_INPUT)))


@step
def _to_own(replay: ReplayBuffer, j: int, value: float) -> float:
    gain = item(replay.conversion, (GAIN, j))
    return (value - item(replay.conversion, (SHIFT, j))) / gain if gain else 0.0


@step
def _to_stream(replay: ReplayBuffer, j: int, value: float) -> float:
    return item(replay.conversion, (SHIFT, j)) + item(replay.conversion, (GAIN, j)) * value


@step
def keep(replay: ReplayBuffer, x: np.ndarray, target: float, weight: float) -> None:
    row = replay.progress[0].rows % ROWS
    for j in range(1, replay.inputs.shape[1] + 1):
        replay.inputs[row, j - 1] = _packed(_to_own(replay, j, item(x, j)))
    replay.outcomes[row, 0], replay.outcomes[row, 1] = _to_own(replay, 0, target), weight
    replay.progress[0].rows += 1


@step
def draw(replay: ReplayBuffer) -> tuple[float, float]:
    """Put a random row in `x`. Returns its target and its weight."""
    row = int(uniform(replay) * min(replay.progress[0].rows, ROWS))
    for j in range(1, replay.inputs.shape[1] + 1):
        replay.x[j] = _to_stream(replay, j, item(replay.inputs, (row, j - 1)) * (1 / KEY_UNIT))
    return _to_stream(replay, 0, replay.outcomes[row, 0]), float(replay.outcomes[row, 1])

"""Learning the memory's rows again, in random order (experience replay).

Shuffled, a trend would be noise. So the replayed member learns each target less the *trend* at its
time: a piecewise-linear curve over the whole history, which is fitted to that member's errors. It
learns in the memory's frame for the target, so that no burst in the stream can distort it.

References
    Lin (1992), Self-improving reactive agents based on reinforcement learning, planning and
        teaching, Machine Learning 8.
    Buja, Hastie and Tibshirani (1989), Linear smoothers and additive models, Annals of Statistics
        17(2): backfitting.
"""

import numpy as np

from adaptree.forest.distances import KEY_UNIT
from adaptree.forest.members import REPLAYED, Members, learn, predict_members
from adaptree.forest.memory import (
    CELL_ROWS,
    GAIN,
    TARGET,
    WEIGHT,
    Memory,
    age_of,
    key_place,
    to_stream,
    uniform,
    youngest_row,
)
from adaptree.simd.compiling import step
from adaptree.simd.lanes import item

# Draws for each row that arrives. A young model has the most to gain, but more than 2 make it too
# sure of its few rows.
MOST_DRAWS, FEWEST_DRAWS, DRAW_DECAY_ROWS = 2.0, 0.0625, 7_000.0
RECENT_DRAWS = 3  # Half of the rows that are replayed are the youngest of so many.
TREND_RATE = 0.01


@step
def replay_rate(memory: Memory) -> float:
    """The mean number of draws for this row. The metric is learned as often."""
    return min(FEWEST_DRAWS + DRAW_DECAY_ROWS / max(memory.progress[0].rows, 1), MOST_DRAWS)


@step
def _trend_at(memory: Memory, rows: float) -> tuple[float, int, float]:
    """Its level after so many rows, the knot before, and the share of the way to the next."""
    place = max(rows, 0.0) / memory.progress[0].span
    knot = int(place)
    first, along = item(memory.trend, knot), place - knot
    return first + along * (item(memory.trend, knot + 1) - first), knot, along


@step
def present_level(memory: Memory) -> float:
    """In the stream's frame. It is taken half a span back, where more rows have had a say."""
    progress = memory.progress[0]
    return to_stream(memory, 0, _trend_at(memory, progress.rows - progress.span / 2)[0])


@step
def replayed_guess(members: Members, memory: Memory) -> float:
    """In the stream's frame."""
    return memory.conversion[GAIN, 0] * members.outputs[REPLAYED].guess + present_level(memory)


@step
def replay_row(members: Members, memory: Memory, x: np.ndarray, relevance: np.ndarray) -> None:
    """Teach the replayed member one random row, favouring each cell's recent ones."""
    cell = int(uniform(memory) * memory.progress[0].cells)
    row = youngest_row(memory, cell, RECENT_DRAWS if uniform(memory) < 0.5 else 1)
    weight = float(item(memory.outcomes, (cell, WEIGHT, row)))
    if weight > 0:
        for j in range(1, len(members.slots)):
            key = item(memory.keys, key_place(cell * CELL_ROWS + row, j - 1))
            key += 0.5 * ((key > 0) - (key < 0))  # It was rounded toward 0.
            x[j] = to_stream(memory, j, key * (1 / KEY_UNIT))
        level, knot, along = _trend_at(memory, memory.progress[0].rows - age_of(memory, cell, row))
        target = item(memory.outcomes, (cell, TARGET, row)) - level
        predict_members(members, REPLAYED, REPLAYED + 1, x)
        error = target - members.outputs[REPLAYED].guess
        change = TREND_RATE * min(weight, 10.0) * error
        memory.trend[knot] += change * (1 - along)
        memory.trend[knot + 1] += change * along
        learn(members, REPLAYED, x, target, error, weight, relevance)

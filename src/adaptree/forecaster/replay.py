"""Recent tests, which the inner model learns in a shuffled order.

Tests that follow each other share most of their error. Learned as they come, they would teach the
model to lean on the latest errors, which a real forecast does not have. For the same reason a test
is drawn only once it is a horizon old.
"""

import math
from typing import NamedTuple

import numpy as np

from adaptree.simd.compiling import rare_step, step

ROWS = 1024
MOST_PER_STEP = 4.0
HORIZONS = 8  # The rows span at least so many.
GOLDEN, SILVER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1

COUNTS = np.dtype([(name, np.float64) for name in ("offered", "kept", "drawn")])


class Replay(NamedTuple):
    inputs: np.ndarray
    targets: np.ndarray
    counts: np.ndarray
    share: float  # Of the tests that are kept.
    too_recent: int  # Rows.

    def saved(self) -> dict[str, np.ndarray]:
        return {"inputs": self.inputs, "targets": self.targets, "counts": self.counts}


def new_replay(width: int, horizon: int, bands: int) -> Replay:
    per_step = min(MOST_PER_STEP, bands, ROWS / (HORIZONS * horizon))
    inputs, too_recent = np.full((ROWS, width), np.nan), math.ceil(per_step * horizon) + bands
    return Replay(inputs, np.zeros(ROWS), np.zeros(1, COUNTS), per_step / bands, too_recent)


@step
def scatter(count: float, ratio: float) -> float:
    """Numbers from 0 to 1 that spread evenly, and fall in with no season."""
    return count * ratio % 1.0


@rare_step
def offer(replay: Replay, inputs: np.ndarray, target: float) -> None:
    counts = replay.counts[0]
    counts.offered += 1
    if not math.isnan(target) and scatter(counts.offered, SILVER) < replay.share:
        place = int(counts.kept) % ROWS
        for i in range(len(inputs)):
            replay.inputs[place, i] = inputs[i]
        replay.targets[place] = target
        counts.kept += 1


@step
def is_due(replay: Replay) -> bool:
    """One row is drawn for each that has grown old enough."""
    return replay.counts[0].drawn < replay.counts[0].kept - replay.too_recent


@rare_step
def draw(replay: Replay, inputs: np.ndarray) -> float:
    counts = replay.counts[0]
    counts.drawn += 1
    choices = min(counts.kept, ROWS) - replay.too_recent
    place = int(counts.kept - replay.too_recent - scatter(counts.drawn, GOLDEN) * choices) % ROWS
    for i in range(len(inputs)):
        inputs[i] = replay.inputs[place, i]
    return replay.targets[place]

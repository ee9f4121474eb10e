"""The last rows, whose errors tell the mixer what the trees miss near the row at hand.

Distance counts each input by its relevance, the mean square of the trees' slope in it. A row's
closeness is 1 / (1 + sharpness * distance^2), and the sharpness adapts so that a few rows are near.
"""

import math
from typing import NamedTuple

import numpy as np

from adaptree.core.compiling import rare_step, step
from adaptree.core.lanes import Vector, aligned_zeros, broadcast, load, minimum, store, total
from adaptree.forest.temperaments import LANES

ROWS = 1024
PAGE = 4 * LANES  # Rows measured at once: enough independent sums to keep the processor busy.
NEIGHBOURS = 3.0  # The summed closeness^4 at which the sharpness aims.
SHARPNESS_STEP = 1.02
BLUNTEST, SHARPEST = 0.01, 1e4
FARTHEST = 1e3  # Keeps closeness^8 a normal float32: smaller ones are slow on many processors.
LEAST_RELEVANCE = 1e-9
LATEST = 16  # Rows in the hint that also counts age.
HALF_AGE = 4.0
# Imagined rows with no error, which draw each hint to 0 where little is near.
WIDE_DOUBT, NARROW_DOUBT, LATEST_DOUBT = 0.5, 0.08, 0.2
HINTS = 4

_FRESHNESS = (1 / (1 + (np.arange(1, LATEST + 1) / HALF_AGE) ** 2)).astype(np.float32)


class Memory(NamedTuple):
    keys: np.ndarray  # By page, slot and row in the page: the input times its stretch.
    errors: np.ndarray  # By row.
    targets: np.ndarray
    weights: np.ndarray  # 0 where no row is yet.
    relevance: np.ndarray  # By slot.
    stretches: np.ndarray  # By slot: the root of its share of the relevance, when last looked at.
    sharpness: np.ndarray  # One number.

    # Scratch.
    query: np.ndarray  # By slot: the key of the row at hand.
    closeness: np.ndarray  # By row: its square.
    crowd: np.ndarray  # One number: the summed closeness^4.

    LEARNED = (  # type: ignore[misc]
        *("keys", "errors", "targets", "weights"),
        *("relevance", "stretches", "sharpness"),
    )


def new_memory(slots: int) -> Memory:
    # A gap, since arrays that are exactly 4 KiB apart compete for the same places in the cache.
    errors, targets, weights, closeness = (
        row[:ROWS] for row in aligned_zeros((4, ROWS + 144), np.float32)
    )
    return Memory(
        keys=aligned_zeros((ROWS // PAGE, slots, PAGE), np.float32),
        errors=errors,
        targets=targets,
        weights=weights,
        relevance=np.zeros(slots),
        stretches=np.ones(slots, np.float32),
        sharpness=np.ones(1, np.float32),
        query=np.zeros(slots, np.float32),
        closeness=closeness,
        crowd=np.zeros(1, np.float32),
    )


@step
def _add_gap(memory: Memory, page: int, slot: int, part: int, distance: Vector) -> Vector:
    gap = load(memory.keys, (page, slot, part * LANES)) - memory.query[slot]
    return distance + gap * gap


@rare_step
def recall(memory: Memory, slots: int, rows: int, guess: float, hints: np.ndarray) -> None:
    """Write four estimates of the error of `guess`, for the row in `query`."""
    zero, sharpness = broadcast(np.float32(0)), memory.sharpness[0]
    for page in range(ROWS // PAGE):
        a = b = c = d = zero
        for slot in range(1, slots):
            a, b = _add_gap(memory, page, slot, 0, a), _add_gap(memory, page, slot, 1, b)
            c, d = _add_gap(memory, page, slot, 2, c), _add_gap(memory, page, slot, 3, d)
        store(memory.closeness, page * PAGE, a)
        store(memory.closeness, page * PAGE + LANES, b)
        store(memory.closeness, page * PAGE + 2 * LANES, c)
        store(memory.closeness, page * PAGE + 3 * LANES, d)
    # Three short loops: in one, the processor would wait for each division.
    for row in range(0, ROWS, LANES):
        closeness = 1.0 / minimum(1.0 + sharpness * load(memory.closeness, row), FARTHEST)
        store(memory.closeness, row, closeness * closeness)

    wide = wide_errors = wide_targets = narrow = narrow_errors = zero
    for row in range(0, ROWS, LANES):
        fourth = load(memory.closeness, row) * load(memory.closeness, row)
        share, error = fourth * load(memory.weights, row), load(memory.errors, row)
        wide += share
        wide_errors += share * error
        wide_targets += share * load(memory.targets, row)
        narrow += share * fourth
        narrow_errors += share * fourth * error

    latest = latest_errors = np.float32(0)
    for age in range(LATEST):
        row = (rows - 1 - age) & (ROWS - 1)
        fresh = _FRESHNESS[age] * memory.closeness[row] * memory.weights[row]
        latest += fresh
        latest_errors += fresh * memory.errors[row]

    crowd = memory.crowd[0] = total(wide)
    hints[0] = total(wide_errors) / (crowd + WIDE_DOUBT)
    hints[1] = (total(wide_targets) - guess * crowd) / (crowd + WIDE_DOUBT)
    hints[2] = total(narrow_errors) / (total(narrow) + NARROW_DOUBT)
    hints[3] = latest_errors / (latest + LATEST_DOUBT)


@step
def memorise(
    memory: Memory, slots: int, rows: int, guess: float, error: float, weight: float
) -> None:
    """Put the row that was just recalled in the place of the oldest."""
    row = rows & (ROWS - 1)
    for slot in range(1, slots):
        memory.keys[row // PAGE, slot, row % PAGE] = memory.query[slot]
    memory.errors[row], memory.targets[row], memory.weights[row] = error, guess + error, weight
    factor = SHARPNESS_STEP if memory.crowd[0] > NEIGHBOURS else 1 / SHARPNESS_STEP
    memory.sharpness[0] = min(max(memory.sharpness[0] * factor, BLUNTEST), SHARPEST)


@rare_step
def restretch(memory: Memory, slots: int) -> None:
    """Bring the stretches, and so the keys, up to date with the relevance."""
    summed = 0.0
    for slot in range(1, slots):
        summed += memory.relevance[slot] + LEAST_RELEVANCE
    for slot in range(1, slots):
        stretch = math.sqrt((memory.relevance[slot] + LEAST_RELEVANCE) / summed)
        factor, memory.stretches[slot] = stretch / memory.stretches[slot], stretch
        for page in range(ROWS // PAGE):
            for row in range(0, PAGE, LANES):
                store(memory.keys, (page, slot, row), load(memory.keys, (page, slot, row)) * factor)

"""The last rows, whose errors tell the mixer what the trees miss near the row at hand.

Distance counts each input by its relevance, the mean square of the trees' slope in it. A row's
closeness is 1 / (1 + sharpness * distance^2), and the sharpness adapts so that a few rows are near.
"""

import math
from typing import NamedTuple

import numpy as np

from adaptree.core.compiling import rare_step, step
from adaptree.core.lanes import Vector, aligned_zeros, broadcast, load, minimum, store, total
from adaptree.forest.distances import DISTANCE_UNIT, KEY_UNIT, STRETCH_UNIT, squared_gaps
from adaptree.forest.temperaments import LANES

ROWS = 768
PAGE = 4 * LANES  # Rows measured at once: enough independent sums to keep the processor busy.
NEIGHBOURS = 3.0  # The summed closeness^4 at which the sharpness aims.
SHARPNESS_STEP = 1.02
BLUNTEST, SHARPEST = 0.01, 1e4
FARTHEST = 1e3  # Keeps closeness^8 a normal float32: smaller ones are slow on many processors.
LEAST_RELEVANCE = 1e-9
NEGLIGIBLE = 0.001  # An input with less of the relevance, and less than the mean, is not measured.
LATEST = 16  # Rows in the hint that also counts age.
HALF_AGE = 4.0
# Imagined rows with no error, which draw each hint to 0 where little is near.
WIDE_DOUBT, NARROW_DOUBT, LATEST_DOUBT = 0.5, 0.08, 0.2
HINTS = 4

_FRESHNESS = (1 / (1 + (np.arange(1, LATEST + 1) / HALF_AGE) ** 2)).astype(np.float32)


class Memory(NamedTuple):
    """The constant has no place here, so slot s is input s - 1."""

    keys: np.ndarray  # By page, pair of inputs, and then row in the page and input in the pair.
    errors: np.ndarray  # By row.
    targets: np.ndarray
    weights: np.ndarray  # 0 where no row is yet.
    relevance: np.ndarray  # By slot.
    stretches: np.ndarray  # By input: the root of its share of the relevance, when last looked at.
    sharpness: np.ndarray  # One number.

    # Scratch.
    query: np.ndarray  # By input: the key of the row at hand.
    heeded: np.ndarray  # The pairs that count in the distance.
    closeness: np.ndarray  # By row: its square.
    crowd: np.ndarray  # One number: the summed closeness^4.

    @property
    def LEARNED(self) -> tuple[str, ...]:
        return (
            *("keys", "errors", "targets", "weights"),
            *("relevance", "stretches", "sharpness"),
        )


def new_memory(slots: int) -> Memory:
    pairs = slots // 2
    errors, targets, weights, closeness = aligned_zeros((4, ROWS), np.float32)
    return Memory(
        keys=aligned_zeros((ROWS // PAGE, pairs, 2 * PAGE), np.int16),
        errors=errors,
        targets=targets,
        weights=weights,
        relevance=np.zeros(slots),
        stretches=np.zeros(2 * pairs, np.int16),
        sharpness=np.ones(1, np.float32),
        query=np.zeros(2 * pairs, np.int16),
        heeded=np.zeros(pairs, np.uint32),
        closeness=closeness,
        crowd=np.zeros(1, np.float32),
    )


@step
def ask(memory: Memory, slot: int, value: float) -> None:
    """Set one input of the row to recall, which must be within 8 spreads."""
    memory.query[slot - 1] = KEY_UNIT * value


@step
def _gaps(memory: Memory, page: int, pair: int, part: int) -> Vector:
    at = page, pair, 2 * LANES * part
    return squared_gaps(memory.keys, at, memory.query, memory.stretches, pair)


@rare_step
def recall(memory: Memory, slots: int, rows: int, guess: float, hints: np.ndarray) -> None:
    """Write four estimates of the error of `guess`, for the row that was asked for."""
    zero, sharpness = broadcast(np.float32(0)), memory.sharpness[0] / DISTANCE_UNIT
    heeded = 0
    for pair in range(slots // 2):
        memory.heeded[heeded] = pair
        heeded += memory.stretches[2 * pair] | memory.stretches[2 * pair + 1] != 0
    for page in range(ROWS // PAGE):
        a = b = c = d = zero
        for place in range(heeded):
            pair = memory.heeded[place]
            a, b = a + _gaps(memory, page, pair, 0), b + _gaps(memory, page, pair, 1)
            c, d = c + _gaps(memory, page, pair, 2), d + _gaps(memory, page, pair, 3)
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
    newest = (rows - 1) % ROWS
    for age in range(LATEST):
        row = newest - age + ROWS * (age > newest)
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
    row = rows % ROWS
    for j in range(slots - 1):
        memory.keys[row // PAGE, j // 2, row % PAGE * 2 + j % 2] = memory.query[j]
    memory.errors[row], memory.targets[row], memory.weights[row] = error, guess + error, weight
    factor = SHARPNESS_STEP if memory.crowd[0] > NEIGHBOURS else 1 / SHARPNESS_STEP
    memory.sharpness[0] = min(max(memory.sharpness[0] * factor, BLUNTEST), SHARPEST)


@rare_step
def restretch(memory: Memory, slots: int) -> None:
    """Bring the stretches up to date with the relevance."""
    summed = 0.0
    for slot in range(1, slots):
        summed += memory.relevance[slot] + LEAST_RELEVANCE
    for slot in range(1, slots):
        share = (memory.relevance[slot] + LEAST_RELEVANCE) / summed
        matters = share > min(NEGLIGIBLE, 1 / slots)
        memory.stretches[slot - 1] = STRETCH_UNIT * math.sqrt(share) if matters else 0.0

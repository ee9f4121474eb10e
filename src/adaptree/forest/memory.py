"""Kernel regression on recent rows, which tells the mixer what the trees miss near a row.

The rows are dealt into cells by an online k-means, and only the cell of the row at hand is read.
Distance counts each input by its relevance, the mean square of the trees' slope in it. A row's
closeness is 1 / (1 + sharpness * distance^2), and the sharpness adapts so that a few rows are near.

References
    Nadaraya (1964), On estimating regression, Theory of Probability and its Applications 9(1).
    Ahalt et al. (1990), Competitive learning algorithms for vector quantization, Neural
        Networks 3(3).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forest.distances import DISTANCE_UNIT, KEY_UNIT, PAGE, STRETCH_UNIT, measure
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import least, minimum, total, where
from adaptree.simd.lanes import (
    LANE_NUMBERS,
    LANES,
    Vector,
    aligned_zeros,
    broadcast,
    item,
    load,
    store,
)
from adaptree.simd.vectors import unsigned

# The first page holds the latest rows and then the cells' centres. The cells' own rows follow.
LATEST = CELLS = PAGE // 2
CELL_ROWS = 4 * PAGE
CENTRE_SHIFT = 6  # A centre moves 2^-6 of the way to each of its rows.
USAGE_RATE = 0.001  # A cell seems as much farther as it is busier, so that all stay in use.
IDLE = 0.3  # The usage below which a centre jumps to its next row: the stream has left it behind.
NEIGHBOURS = 3.0  # The summed closeness^4 at which the sharpness aims.
SHARPNESS_STEP = 1.02
BLUNTEST, SHARPEST = 0.01, 1e4
FARTHEST = 1e3  # Keeps closeness^8 a normal float32: smaller ones are slow on many processors.
LEAST_RELEVANCE = 1e-9
HALF_AGE = 3.0
# Imagined rows with no error, which draw each estimate to 0 where little is near.
WIDE_PSEUDO_COUNT, NARROW_PSEUDO_COUNT, LATEST_PSEUDO_COUNT = 0.6, 0.04, 0.08
ESTIMATES = 3

# The ages of the ring of the latest rows, twice over, so that any turn of it can be loaded.
_AGES = np.tile(np.arange(LATEST, 0, -1), 2).astype(np.float32)
_CELL_AGES = np.tile(np.arange(CELL_ROWS, 0, -1), 2).astype(np.float32)

SEARCH = np.dtype([(name, np.float64) for name in ("cell", "neighbours")])


class Memory(NamedTuple):
    """The constant has no place here, so slot s is input s - 1."""

    keys: np.ndarray  # By page, pair of inputs, and then row in the page and input in the pair.
    errors: np.ndarray  # By row.
    targets: np.ndarray
    weights: np.ndarray  # 0 where no row is yet.
    arrivals: np.ndarray  # By cell: how many rows it has been given.
    usage: np.ndarray  # By cell: its recent share of the rows, over an even share.
    relevance: np.ndarray  # By input.
    stretches: np.ndarray  # By input: the root of its share of the relevance, when last looked at.
    sharpness: np.ndarray  # One number.

    # Scratch.
    query: np.ndarray  # By input: the key of the row at hand.
    closeness: np.ndarray  # Its square, by row in the cell and then by latest row.
    search: np.ndarray  # The cell that was read, and its summed closeness^4.

    def saved(self) -> dict[str, Any]:
        return {
            "keys": self.keys,
            "errors": self.errors,
            "targets": self.targets,
            "weights": self.weights,
            "arrivals": self.arrivals,
            "usage": self.usage,
            "relevance": self.relevance,
            "stretches": self.stretches,
            "sharpness": self.sharpness,
        }


def new_memory(inputs: int) -> Memory:
    pairs, rows = -(-inputs // 2), PAGE + CELLS * CELL_ROWS
    errors, targets, weights = aligned_zeros((3, rows), np.float32)
    return Memory(
        keys=aligned_zeros((rows // PAGE, pairs, 2 * PAGE), np.int16),
        errors=errors,
        targets=targets,
        weights=weights,
        arrivals=np.zeros(CELLS, np.int64),
        usage=np.ones(CELLS, np.float32),
        relevance=np.zeros(inputs),
        stretches=np.zeros(2 * pairs, np.int16),
        sharpness=np.ones(1, np.float32),
        query=np.zeros(inputs + LANES, np.int16),
        closeness=aligned_zeros((CELL_ROWS + LATEST,), np.float32),
        search=np.zeros(1, SEARCH),
    )


@step
def ask(memory: Memory, first: int, values: Vector) -> None:
    """Set 8 inputs of the row to recall, which must be within 8 standard deviations."""
    store(memory.query, first, KEY_UNIT * values)


@step
def _squared_closeness(distances: Vector, sharpness: float) -> Vector:
    closeness = 1.0 / minimum(1.0 + sharpness * distances, FARTHEST)
    return closeness * closeness


@step
def _nearest_cell(usage: np.ndarray, low: Vector, high: Vector) -> int:
    """From the distances to the centres of the low 8 cells and of the high 8."""
    low, high = (low + 1) * load(usage, 0), (high + 1) * load(usage, LANES)
    best, numbers = least(minimum(low, high)), load(LANE_NUMBERS, 0)
    return int(least(where(low == best, numbers, where(high == best, numbers + LANES, CELLS - 1))))


@step
def search(memory: Memory, inputs: int, rows: int) -> None:
    """Find the cell of the row that was asked for, and how close its rows and the latest are."""
    keys, query, stretches, pairs = memory.keys, memory.query, memory.stretches, (inputs + 1) // 2
    sharpness = memory.sharpness[0] * np.float32(1 / DISTANCE_UNIT)
    guide = measure(keys, 0, query, stretches, pairs)
    cell = _nearest_cell(memory.usage, guide[2], guide[3]) if rows >= CELL_ROWS else 0
    memory.search[0].cell = cell
    for row in range(0, CELL_ROWS, PAGE):
        page = measure(keys, 1 + (cell * CELL_ROWS + row) // PAGE, query, stretches, pairs)
        for part in range(PAGE // LANES):
            store(memory.closeness, row + part * LANES, _squared_closeness(page[part], sharpness))
    for part in range(LATEST // LANES):
        store(
            memory.closeness, CELL_ROWS + part * LANES, _squared_closeness(guide[part], sharpness)
        )


@step
def nearby_errors(memory: Memory, guess: float, hidden: int) -> tuple[float, float]:
    """Two estimates of the error of `guess`, as if the cell's last `hidden` rows had not come."""
    cell = int(memory.search[0].cell)
    first, turn = PAGE + cell * CELL_ROWS, CELL_ROWS - item(memory.arrivals, cell) % CELL_ROWS
    wide = wide_targets = narrow = narrow_errors = broadcast(np.float32(0))
    for row in range(0, CELL_ROWS, LANES):
        fourth = load(memory.closeness, row) * load(memory.closeness, row)
        share = fourth * load(memory.weights, first + row)
        if hidden:
            share = where(load(_CELL_AGES, turn + row) > hidden, share, 0.0)
        wide += share
        wide_targets += share * load(memory.targets, first + row)
        narrow += share * fourth
        narrow_errors += share * fourth * load(memory.errors, first + row)
    neighbours = memory.search[0].neighbours = total(wide)
    return (
        (total(wide_targets) - guess * neighbours) / (neighbours + WIDE_PSEUDO_COUNT),
        total(narrow_errors) / (total(narrow) + NARROW_PSEUDO_COUNT),
    )


@step
def latest_error(memory: Memory, rows: int, shift: float, delay: float) -> float:
    """A third estimate, from the rows that lie more than `delay` and at most 16 before this one.

    `shift` is the number of rows between the last one memorised and this one.
    """
    shares = errors = broadcast(np.float32(0))
    for row in range(0, LATEST, LANES):
        age = load(_AGES, LATEST - rows % LATEST + row) + shift
        share = load(memory.closeness, CELL_ROWS + row) * load(memory.weights, row)
        share /= 1 + age * age * (1 / HALF_AGE**2)
        share = where((age > delay) & (age < LATEST + 1), share, 0.0)
        shares += share
        errors += share * load(memory.errors, row)
    return total(errors) / (total(shares) + LATEST_PSEUDO_COUNT)


@step
def _key_place(row: int, j: int) -> tuple[int, int, int]:
    return unsigned(row // PAGE), unsigned(j >> 1), unsigned(row % PAGE * 2 + (j & 1))


@step
def _write(memory: Memory, row: int, inputs: int, guess: float, error: float, w: float) -> None:
    for j in range(inputs):
        memory.keys[_key_place(row, j)] = item(memory.query, j)
    at = unsigned(row)
    memory.errors[at], memory.targets[at], memory.weights[at] = error, guess + error, w


@step
def store_row(
    memory: Memory, inputs: int, rows: int, guess: float, error: float, weight: float
) -> None:
    """Put the row that was just recalled in the place of its cell's oldest."""
    found = memory.search[0]
    cell = int(found.cell)
    row = PAGE + cell * CELL_ROWS + item(memory.arrivals, cell) % CELL_ROWS
    _write(memory, row, inputs, guess, error, weight)
    _write(memory, rows % LATEST, inputs, guess, error, weight)
    memory.arrivals[unsigned(cell)] += 1
    shift = CENTRE_SHIFT if item(memory.usage, cell) > IDLE else 0
    if rows < CELL_ROWS:  # The first rows all go to cell 0, and some of them become the centres.
        cell, shift = rows * CELLS // CELL_ROWS, 0
    if rows == CELL_ROWS - 1:
        _copy_first_cell(memory)
    for j in range(inputs):
        at = _key_place(LATEST + cell, j)
        memory.keys[at] += (item(memory.query, j) - memory.keys[at] + (1 << shift >> 1)) >> shift
    for part in range(0, CELLS, LANES):
        share = where(load(LANE_NUMBERS, 0) == cell - part, CELLS, 0)
        usage = load(memory.usage, part)
        store(memory.usage, part, usage + USAGE_RATE * (share - usage))
    factor = SHARPNESS_STEP if found.neighbours > NEIGHBOURS else 1 / SHARPNESS_STEP
    memory.sharpness[0] = min(max(memory.sharpness[0] * factor, BLUNTEST), SHARPEST)


@rare_step
def _copy_first_cell(memory: Memory) -> None:
    """So that no cell starts empty."""
    for row in range(PAGE + CELL_ROWS, len(memory.errors), LANES):
        source = row - CELL_ROWS
        for array in memory.errors, memory.targets, memory.weights:
            store(array, row, load(array, source))
        for pair in range(memory.keys.shape[1]):
            keys = load(memory.keys, (source // PAGE, pair, source % PAGE * 2))
            store(memory.keys, (row // PAGE, pair, row % PAGE * 2), keys)


@rare_step
def update_metric(relevance: np.ndarray, stretches: np.ndarray, inputs: int) -> None:
    """Bring the stretches up to date with the relevance."""
    summed = 0.0
    for j in range(inputs):
        summed += relevance[j] + LEAST_RELEVANCE
    for j in range(inputs):
        stretches[j] = STRETCH_UNIT * math.sqrt((relevance[j] + LEAST_RELEVANCE) / summed)

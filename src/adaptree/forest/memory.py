"""The rows that a Forest keeps, for its nearest neighbours and its replay.

They lie in *cells*, each around a centre (an inverted file). A row joins the cell with the nearest
centre, and a full cell is split in two while there is room. After that a new row replaces the
younger of two random ones in its cell, so the share of rows older than a falls only as 1 / a. Where
the stream has moved on, a busy cell is still split, and the younger of two random cells is merged
with its neighbour.

Rows are kept standardised by frames of the memory's own, which move far less than the stream's.

References
    Sivic and Zisserman (2003), Video Google: a text retrieval approach to object matching in
        videos, ICCV.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forest.distances import KEY_UNIT, PAGE, measure
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import bits, least, minimum, total, where
from adaptree.simd.lanes import LANE_NUMBERS, LANES, aligned_zeros, broadcast, item, load, store
from adaptree.simd.vectors import STRIDE, clamp, padded, unsigned

CELL_ROWS = 4 * PAGE
TARGET, ERROR, WEIGHT = range(3)
LARGEST_INPUT = 16.0  # In standard deviations: the most that fits in 16 bits.
# A fleet has thousands of young models, so the memory stays this small for so many rows.
FIRST_CELLS, YOUNG_CELLS, YOUNG_ROWS = 4, 22, 3000
BUSY = 3  # A cell is busy if it gets this many times an even share of the rows.
FADE_SHIFT = 5  # A cell's interval is summed over about 2^5 arrivals.
KNOTS = 32

# Offsets in standard deviations, or factors on them, between the two frames. Past the first the
# rows are converted. Past the second the unit is taken to have changed, and none are.
CONVERSION_LIMIT, NEW_UNIT_LIMIT = 2.0, 32.0
LONGEST_FAULT = 512  # Rows that an old memory waits before either, in case the frames come back.
SHIFT, GAIN, INVERSE_GAIN = range(3)

# `span` is the rows from one knot of the trend to the next. No row is kept while the target
# has changed and the memory waits, since that may be a fault.
PROGRESS = np.dtype(
    [
        (name, np.int64)
        for name in ("rows", "cells", "random", "span", "rows_astray", "is_target_changed")
    ]
)
CELL = np.dtype([(name, np.int64) for name in ("rows", "last_arrival", "interval")])


class Memory(NamedTuple):
    """The constant has no key, so place j in x is input j - 1."""

    keys: np.ndarray  # By page, pair of inputs, and then row in the page and input in the pair.
    outcomes: np.ndarray  # By cell; target, error or weight; and row. A free row has no weight.
    births: np.ndarray  # By cell and row: `progress.rows` once it had come, in 32 bits.
    centres: np.ndarray  # As the keys, with a row for each cell.
    penalties: np.ndarray  # By cell: a factor on its distance, infinite if it takes no rows.
    cells: np.ndarray
    stretches: np.ndarray  # By input: what its gaps are multiplied by in a distance.
    trend: np.ndarray  # By knot: the targets' level at that time, as the replay finds it.
    frames: np.ndarray  # By centre or standard deviation, and place in x. Place 0 is the target.
    conversion: np.ndarray  # As the frames: to the stream's, add the shift to a multiple.
    progress: np.ndarray
    most_cells: int

    # Scratch.
    key: np.ndarray  # By input: that of the row at hand, until it has been added.
    ranks: np.ndarray  # By row of a cell that is being split.

    def saved(self) -> dict[str, Any]:
        return {
            "keys": self.keys,
            "outcomes": self.outcomes,
            "births": self.births,
            "centres": self.centres,
            "penalties": self.penalties,
            "cells": self.cells,
            "stretches": self.stretches,
            "trend": self.trend,
            "frames": self.frames,
            "conversion": self.conversion,
            "progress": self.progress,
        }


def new_memory(inputs: int, cells: int, most_cells: int, seed: int) -> Memory:
    pairs, pages = -(-inputs // 2), -(-cells // PAGE)
    penalties = aligned_zeros((pages * PAGE,), np.float32)
    frames, conversion = (aligned_zeros((parts, padded(inputs + 1))) for parts in (2, 3))
    penalties[0], penalties[1:], conversion[GAIN:] = 1, np.inf, 1
    return Memory(
        keys=aligned_zeros((cells * CELL_ROWS // PAGE, pairs, 2 * PAGE), np.int16),
        outcomes=aligned_zeros((cells, 3, CELL_ROWS), np.float32),
        births=aligned_zeros((cells, CELL_ROWS), np.int32),
        centres=aligned_zeros((pages, pairs, 2 * PAGE), np.int16),
        penalties=penalties,
        cells=np.zeros(cells, CELL),
        stretches=np.zeros(2 * pairs, np.int16),
        trend=np.zeros(KNOTS + 1),
        frames=frames,
        conversion=conversion,
        progress=np.array([(0, 1, seed, CELL_ROWS // 2, 0, 0)], PROGRESS),
        most_cells=most_cells,
        key=np.zeros(padded(inputs + 2), np.int16),
        ranks=aligned_zeros((CELL_ROWS,), np.float32),
    )


def check_memory(memory: Memory) -> None:
    (rows, cells, _, span, *_), counts = memory.progress[0].tolist(), memory.cells["rows"]
    if not (1 <= cells <= len(counts) and 0 <= counts.min() <= counts.max() <= CELL_ROWS):
        raise ValueError("its memory's cells are not valid")
    if not 0 <= rows < KNOTS * span < 2**52 or span & (span - 1):
        raise ValueError("its count of rows is not valid")


def cell_bytes(inputs: int) -> int:
    """At most, counting its centre and its tallies as two more rows."""
    return (CELL_ROWS + 2) * (2 * (inputs + 1) + 16)


def more_cells(cells: int, most: int) -> int:
    return min(2 * cells if cells >= YOUNG_CELLS else YOUNG_CELLS, most)


@step
def is_full(memory: Memory) -> bool:
    return memory.progress[0].cells >= memory.most_cells


@step
def needs_cells(memory: Memory) -> bool:
    cells, progress = len(memory.cells), memory.progress[0]
    is_due = cells < YOUNG_CELLS or progress.rows > YOUNG_ROWS
    return progress.cells == cells and cells < memory.most_cells and is_due


@step
def uniform(memory: Memory) -> float:
    """The next number from 0 to 1, by Knuth's linear congruential generator."""
    progress = memory.progress[0]
    # Unsigned, since only then may a product overflow.
    state = np.uint64(progress.random) * np.uint64(6364136223846793005)
    progress.random = state + np.uint64(1442695040888963407)
    return (progress.random >> 32 & 0xFFFFFFFF) * 2.0**-32


@step
def key_place(row: int, j: int) -> tuple[int, int, int]:
    return unsigned(row // PAGE), unsigned(j >> 1), unsigned(row % PAGE * 2 + (j & 1))


@step
def age_of(memory: Memory, cell: int, row: int) -> int:
    return (memory.progress[0].rows - item(memory.births, (cell, row))) & 0x7FFFFFFF


@step
def to_memory(memory: Memory, target: float) -> float:
    return (target - memory.conversion[SHIFT, 0]) * memory.conversion[INVERSE_GAIN, 0]


@step
def to_stream(memory: Memory, j: int, value: float) -> float:
    return item(memory.conversion, (SHIFT, j)) + item(memory.conversion, (GAIN, j)) * value


@rare_step
def nearest_cell(memory: Memory) -> int:
    """To `key`."""
    best, numbers = broadcast(np.float32(math.inf)), load(LANE_NUMBERS, 0)
    places, cells = numbers, memory.progress[0].cells
    for first in range(0, cells, PAGE):
        distances = measure(memory.centres, first // PAGE, memory.key, memory.stretches)
        for part in range(PAGE // LANES):
            cost = (distances[part] + 1) * load(memory.penalties, first + part * LANES)
            places, best = where(cost < best, numbers, places), minimum(cost, best)
            numbers += LANES
    return int(min(least(where(best == least(best), places, math.inf)), cells - 1))


@rare_step
def youngest_row(memory: Memory, cell: int, draws: int) -> int:
    """Of so many random rows of a cell."""
    found, youngest = 0, 1 << 31
    for _ in range(draws):
        row = int(uniform(memory) * memory.cells[cell].rows)
        age = age_of(memory, cell, row)
        found, youngest = row if age < youngest else found, min(age, youngest)
    return found


@step
def add_row(memory: Memory, cell: int, target: float, error: float, weight: float) -> None:
    """Keep the row at hand, once counted. The target and the error are in the stream's frame."""
    progress, own = memory.progress[0], memory.cells[unsigned(cell)]
    row = own.rows if own.rows < CELL_ROWS else youngest_row(memory, cell, 2)
    own.rows += own.rows < CELL_ROWS
    own.interval += progress.rows - own.last_arrival - (own.interval >> FADE_SHIFT)
    own.last_arrival = progress.rows
    for j in range(len(memory.stretches)):
        memory.keys[key_place(cell * CELL_ROWS + row, j)] = item(memory.key, j)
    outcomes, at = memory.outcomes[unsigned(cell)], unsigned(row)
    outcomes[TARGET, at], outcomes[WEIGHT, at] = to_memory(memory, target), weight
    outcomes[ERROR, at] = error * memory.conversion[INVERSE_GAIN, 0]
    memory.births[unsigned(cell), at] = progress.rows


@step
def count_row(memory: Memory) -> None:
    """Whether it is to be kept or not."""
    progress, trend = memory.progress[0], memory.trend
    progress.rows += 1
    if progress.rows & (progress.span - 1) == 0:
        if progress.rows == KNOTS * progress.span:
            progress.span *= 2
            for knot in range(KNOTS // 2 + 1):
                trend[knot] = trend[2 * knot]
        knot = progress.rows // progress.span
        trend[knot + 1] = trend[knot]


@step
def make_room(memory: Memory, cell: int) -> None:
    """Split a full cell. If no other is free and this one is busy, two others merge first."""
    progress, own = memory.progress[0], memory.cells[unsigned(cell)]
    if own.rows == CELL_ROWS:
        if progress.cells < len(memory.cells):
            progress.cells += 1
            _split(memory, cell, progress.cells - 1)
        elif BUSY * own.interval < progress.cells << FADE_SHIFT and is_full(memory):
            first, second = (
                int(uniform(memory) * progress.cells),
                int(uniform(memory) * progress.cells),
            )
            is_younger = memory.cells[first].last_arrival >= memory.cells[second].last_arrival
            freed = first if is_younger else second
            if freed != cell:
                _merge(memory, freed)
                _split(memory, cell, freed)


@rare_step
def _move(memory: Memory, cell: int, row: int, to_cell: int, to_row: int) -> None:
    for j in range(len(memory.stretches)):
        value = item(memory.keys, key_place(cell * CELL_ROWS + row, j))
        memory.keys[key_place(to_cell * CELL_ROWS + to_row, j)] = value
    for part in range(3):
        memory.outcomes[to_cell, part, to_row] = memory.outcomes[cell, part, row]
    memory.births[to_cell, to_row] = memory.births[cell, row]


@rare_step
def _moments(memory: Memory, cell: int, j: int) -> tuple[float, float]:
    """The mean and the variance of one input's keys."""
    rows, summed, squares = max(memory.cells[cell].rows, 1), 0, 0
    for row in range(cell * CELL_ROWS, cell * CELL_ROWS + rows):
        value = item(memory.keys, key_place(row, j))
        summed, squares = summed + value, squares + value * value
    return summed / rows, squares / rows - (summed / rows) * (summed / rows)


@rare_step
def _recentre(memory: Memory, cell: int) -> None:
    for j in range(len(memory.stretches)):
        memory.centres[key_place(cell, j)] = _moments(memory, cell, j)[0]
    for row in range(memory.cells[cell].rows, CELL_ROWS):
        memory.outcomes[cell, WEIGHT, row] = 0.0
    memory.penalties[cell] = 1.0


@rare_step
def _split(memory: Memory, cell: int, free: int) -> None:
    """At the median of the input that adds most to the distances."""
    widest, largest = -1, 0.0
    for j in range(len(memory.stretches)):
        spread = _moments(memory, cell, j)[1] * memory.stretches[j] * memory.stretches[j]
        if spread > largest:
            widest, largest = j, spread
    for row in range(CELL_ROWS):
        value = item(memory.keys, key_place(cell * CELL_ROWS + row, widest)) if largest else 0
        memory.ranks[row] = value * CELL_ROWS - row  # No two are equal.
    own, other = memory.cells[cell], memory.cells[free]
    own.rows = other.rows = 0
    for row in range(CELL_ROWS):
        below = broadcast(np.float32(0))
        for part in range(0, CELL_ROWS, LANES):
            below += where(load(memory.ranks, part) < memory.ranks[row], 1.0, 0.0)
        to_cell = cell if total(below) < CELL_ROWS // 2 else free
        _move(memory, cell, row, to_cell, memory.cells[to_cell].rows)
        memory.cells[to_cell].rows += 1
    own.interval = other.interval = 2 * own.interval
    other.last_arrival = own.last_arrival
    _recentre(memory, cell)
    _recentre(memory, free)


@step
def _merge(memory: Memory, cell: int) -> None:
    """Free a cell. Its rows fill up the nearest one, and then replace about half of that's."""
    for j in range(len(memory.stretches)):
        memory.key[j] = item(memory.centres, key_place(cell, j))
    memory.penalties[cell] = math.inf
    nearest = nearest_cell(memory)
    other = memory.cells[nearest]
    for row in range(memory.cells[cell].rows):
        if other.rows < CELL_ROWS or uniform(memory) < 0.5:
            _move(memory, cell, row, nearest, other.rows if other.rows < CELL_ROWS else row)
            other.rows += other.rows < CELL_ROWS
    _recentre(memory, nearest)


@step
def follow_frames(memory: Memory, scales: np.ndarray, has_moved: bool) -> float:
    """Work out the conversion for the next row.

    Returns the factor by which that changed the kept targets' scale.
    """
    progress, astray, woken = memory.progress[0], 0, 0
    if not (has_moved or progress.rows_astray):
        return 1.0
    for group in range(len(scales)):
        j, std = STRIDE * group, load(scales[group].std, 0)
        offset = load(memory.frames, (0, j)) - load(scales[group].centre, 0)
        own, inverse = load(memory.frames, (1, j)), load(scales[group].inverse_std, 0)
        is_near = _is_within(offset, own, std, NEW_UNIT_LIMIT)
        store(memory.conversion, (SHIFT, j), where(is_near, offset * inverse, 0.0))
        store(memory.conversion, (GAIN, j), where(is_near, own * inverse, 1.0))
        store(memory.conversion, (INVERSE_GAIN, j), where(is_near, std / own, 1.0))
        if group == 0:
            progress.is_target_changed = bits(~is_near & (own > 0)) & 1
        astray |= bits((std > 0) & ~_is_within(offset, own, std, CONVERSION_LIMIT))
        woken |= bits((own == 0) & ((std > 0) | ~(offset == 0)))
    progress.rows_astray = progress.rows_astray + 1 if astray else 0
    is_due = progress.rows_astray > min(progress.rows // KNOTS, LONGEST_FAULT)
    return _take_frames(memory, scales, is_due) if is_due or woken else 1.0


@step
def _is_within(offset: Any, own: Any, std: Any, factor: float) -> Any:
    return (abs(offset) < factor * std) & (own < factor * std) & (std < factor * own)


@rare_step
def _take_frames(memory: Memory, scales: np.ndarray, is_due: bool) -> float:
    """For the columns that were constant so far and, if it is due, those that are astray."""
    progress, frames, gain = memory.progress[0], memory.frames, 1.0
    for j in range(frames.shape[1]):
        centre, std = scales[j // STRIDE].centre[j % STRIDE], scales[j // STRIDE].std[j % STRIDE]
        offset, own = frames[0, j] - centre, frames[1, j]
        if own and not (is_due and std and not _is_within(offset, own, std, CONVERSION_LIMIT)):
            continue
        if std and (_is_within(offset, own, std, NEW_UNIT_LIMIT) or (j and offset and not own)):
            if j:
                _convert_keys(
                    memory.keys, progress.cells * CELL_ROWS, j - 1, offset / std, own / std
                )
                _convert_keys(memory.centres, progress.cells, j - 1, offset / std, own / std)
            else:
                gain = own / std
                _convert_outcomes(memory, offset / std, gain)
        elif j == 0 and own and progress.rows < YOUNG_ROWS:  # The first frames may well be wrong.
            gain = 0.0
            _convert_outcomes(memory, 0.0, gain)
        progress.is_target_changed *= j > 0
        frames[0, j], frames[1, j], memory.conversion[SHIFT, j] = centre, std, 0.0
        memory.conversion[GAIN, j] = memory.conversion[INVERSE_GAIN, j] = 1.0
    return gain


@rare_step
def _convert_keys(keys: np.ndarray, rows: int, j: int, shift: float, gain: float) -> None:
    for row in range(rows if j < 2 * keys.shape[1] else 0):
        value = KEY_UNIT * shift + gain * item(keys, key_place(row, j))
        keys[key_place(row, j)] = np.rint(clamp(value, KEY_UNIT * LARGEST_INPUT))


@step
def _convert_outcomes(memory: Memory, shift: float, gain: float) -> None:
    """A gain of 0 drops the rows."""
    for knot in range(KNOTS + 1):
        memory.trend[knot] = shift + gain * memory.trend[knot]
    for cell in range(memory.progress[0].cells):
        for row in range(0, CELL_ROWS, LANES):
            for at, offset in ((cell, TARGET, row), shift), ((cell, ERROR, row), 0.0):
                store(memory.outcomes, at, offset + gain * load(memory.outcomes, at))
            if gain == 0:
                store(memory.outcomes, (cell, WEIGHT, row), 0.0)

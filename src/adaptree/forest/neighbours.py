"""Kernel regression on the memory's rows, which tells what the trees miss near the row at hand.

A row's closeness is 1 / (1 + distance^2 / bandwidth). The distance counts each input by the mean
square of the trees' slope in it, times a factor. The factors and the bandwidth are learned by
gradient steps on the Forest's error, and the bandwidth is wider where even the nearest row is far.
A row also counts for 1 / (1 + (age / horizon)^2), and the horizon is learned in the same way.

References
    Nadaraya (1964), On estimating regression, Theory of Probability and its Applications 9(1).
    Weinberger and Tesauro (2007), Metric learning for kernel regression, AISTATS.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forest.distances import (
    DISTANCE_UNIT,
    KEY_UNIT,
    PAGE,
    STRETCH_UNIT,
    ages,
    load_pair,
    measure,
)
from adaptree.forest.memory import (
    CELL_ROWS,
    ERROR,
    GAIN,
    INVERSE_GAIN,
    LARGEST_INPUT,
    SHIFT,
    TARGET,
    WEIGHT,
    Memory,
    is_full,
    key_place,
    nearest_cell,
    to_memory,
)
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import least, minimum, total, where
from adaptree.simd.lanes import LANES, Vector, aligned_zeros, broadcast, item, load, prefetch, store
from adaptree.simd.vectors import STRIDE, clamp, clamp_lanes, padded, unsigned

LATEST, HALF_AGE = PAGE // 2, 3.0
FARTHEST = 1e3  # Keeps closeness^8 a normal float32: smaller ones are slow on many processors.
# Trees that explain little have slopes that are mere noise. So this share of a tree's squared error
# is divided among the inputs, as a floor on their relevance.
UNEXPLAINED_SHARE = 0.6
# Imagined rows with no error, which draw each estimate to 0 where little is near.
WIDE_PSEUDO_COUNT, NARROW_PSEUDO_COUNT, LATEST_PSEUDO_COUNT = 0.01, 0.003, 0.08
FIRST_BANDWIDTH, LATEST_BANDWIDTH = 0.025, 0.4  # In variances.
WIDENING = 0.7  # The bandwidth grows by this times the nearest row's squared distance,
WIDEST_SQUARE = 0.5  # taken as at most this. Farther rows fade, and the trees extrapolate alone.
METRIC_RATE, METRIC_FADE, LARGEST_STEP = 0.008, 0.01, 3.0
# Few rows may show nothing of a fine surface. A metric that had given up could never find it later.
INPUT_FACTORS, BANDWIDTH_FACTORS = (0.01, 100.0), (1.0, 1e4)
HORIZON_RATE, SHORTEST_HORIZON = 0.02, 100.0
HORIZON_OVER_ROWS = 4.0  # The most: far past the oldest row, its gradient would vanish.
NO_HORIZON = 1e15  # Until the first step, so that an older model predicts as it did.
# Below this contribution, one row in so many is looked up. The number is prime, to avoid cycles.
LEAST_CONTRIBUTION, CONTRIBUTION_RATE, SEARCH_INTERVAL = 0.005, 0.005, 11
NO_CELL = -1.0
TARGETS_SHARE = 0.25  # Of the first estimate in the metric's gradient. The second has the rest.

# The ages of the ring of the latest rows, twice over, so that any turn of it can be loaded.
_AGES = np.tile(np.arange(LATEST, 0, -1), 2).astype(np.float32)

# The settings are saved, so that an older model predicts as it did until it has learned.
SETTINGS = np.dtype(
    [(name, np.float64) for name in ("bandwidth", "latest_bandwidth", "widening", "largest_input")]
    + [(name, np.float64) for name in ("wide_pseudo_count", "narrow_pseudo_count")]
)
METRIC = np.dtype([(name, np.float64) for name in ("factor", "mean_square")])
HORIZON = np.dtype([(name, np.float64) for name in ("rows", "mean_square")])
# `wide` and `narrow` are the sums of the weights, and `remoteness` the widening's share.
SEARCH = np.dtype([(n, np.float64) for n in ("cell", "sharpness", "wide", "narrow", "remoteness")])


class Neighbours(NamedTuple):
    latest_keys: np.ndarray  # One page, whose first half is a ring.
    latest: np.ndarray  # By error or weight, and row of the ring.
    relevance: np.ndarray  # By slot, less 1.
    metric: np.ndarray  # By place in x. The factor at 0 divides the bandwidth.
    horizon: np.ndarray  # The age, in rows, at which a kept row counts half.
    settings: np.ndarray
    contribution: np.ndarray  # One number: the recent square of what they add, over the noise.

    # Scratch.
    values: np.ndarray  # By place in x: the row in the memory's frames, or the metric's slopes.
    distances: np.ndarray  # Squared, by row in the cell and then by latest row.
    closeness: np.ndarray  # By row in the cell.
    search: np.ndarray

    def saved(self) -> dict[str, Any]:
        return {
            "latest_keys": self.latest_keys,
            "latest": self.latest,
            "relevance": self.relevance,
            "metric": self.metric,
            "horizon": self.horizon,
            "settings": self.settings,
            "contribution": self.contribution,
        }


def new_neighbours(inputs: int) -> Neighbours:
    metric = np.zeros(1 + inputs, METRIC)
    metric["factor"] = 1
    return Neighbours(
        latest_keys=aligned_zeros((1, -(-inputs // 2), 2 * PAGE), np.int16),
        latest=aligned_zeros((2, LATEST), np.float32),
        relevance=np.zeros(inputs),
        metric=metric,
        horizon=np.array([(NO_HORIZON, 0)], HORIZON),
        settings=np.ones(1, SETTINGS),
        contribution=np.ones(1),
        values=aligned_zeros((padded(inputs + 1) + STRIDE,)),
        distances=aligned_zeros((CELL_ROWS + LATEST,), np.float32),
        closeness=aligned_zeros((CELL_ROWS,), np.float32),
        search=np.zeros(1, SEARCH),
    )


@step
def set_key(near: Neighbours, memory: Memory, x: np.ndarray) -> None:
    conversion, largest = memory.conversion, broadcast(near.settings[0].largest_input)
    for j in range(0, len(x), STRIDE):
        own = (load(x, j) - load(conversion, (SHIFT, j))) * load(conversion, (INVERSE_GAIN, j))
        store(near.values, j, clamp_lanes(own, largest))
    for j in range(len(memory.stretches)):
        memory.key[unsigned(j)] = np.float32(KEY_UNIT) * np.float32(item(near.values, j + 1))
    page = measure(near.latest_keys, 0, memory.key, memory.stretches)
    for part in range(LATEST // LANES):
        store(near.distances, CELL_ROWS + part * LANES, page[part])
    near.search[0].cell = NO_CELL


@step
def is_worth_searching(near: Neighbours, memory: Memory) -> bool:
    """On a smooth surface the neighbours add nothing, and a full memory then takes fewer rows."""
    is_due = memory.progress[0].rows % SEARCH_INTERVAL == 0
    return near.contribution[0] > LEAST_CONTRIBUTION or is_due or not is_full(memory)


@rare_step
def find_cell(near: Neighbours, memory: Memory) -> None:
    """It comes before the trees, so that the cell's rows are fetched while those are busy."""
    cell = nearest_cell(memory)
    near.search[0].cell = cell
    for line in range(0, 3 * CELL_ROWS, 16):
        prefetch(memory.outcomes, (cell, 0, line))
    for line in range(0, min(memory.keys.shape[1], 8) * 2 * CELL_ROWS, 32):
        prefetch(memory.keys, (cell * CELL_ROWS // PAGE, 0, line))


@rare_step
def measure_cell(near: Neighbours, memory: Memory) -> None:
    first = int(near.search[0].cell) * CELL_ROWS
    for row in range(0, CELL_ROWS, PAGE):
        page = measure(memory.keys, (first + row) // PAGE, memory.key, memory.stretches)
        for part in range(PAGE // LANES):
            store(near.distances, row + part * LANES, page[part])


@step
def _closeness(distances: Vector, sharpness: float) -> Vector:
    return 1.0 / minimum(1.0 + sharpness * distances, FARTHEST)


@step
def _recency(age: Vector, horizon: float) -> Vector:
    share = age * (1 / horizon)
    return 1.0 / (1.0 + share * share)


@rare_step
def nearby_errors(
    near: Neighbours, memory: Memory, guess: float, delay: float, hidden: float
) -> tuple[float, float]:
    """Two estimates of the error of `guess` at a delay, as if the last `hidden` rows had not come.

    The first is from the neighbours' targets, and the second from the nearest ones' errors.
    """
    found, settings, outcomes = near.search[0], near.settings[0], memory.outcomes
    cell, nearest = int(found.cell), broadcast(np.float32(DISTANCE_UNIT * WIDEST_SQUARE))
    horizon = near.horizon[0].rows + delay  # From far ahead, the recent rows are old too.
    for row in range(0, CELL_ROWS, LANES):
        age = ages(memory.births, (cell, row), memory.progress[0].rows) - hidden
        weights = where(age >= 0, load(outcomes, (cell, WEIGHT, row)) * _recency(age, horizon), 0.0)
        store(near.closeness, row, weights)
        nearest = minimum(where(weights > 0, load(near.distances, row), math.inf), nearest)
    widening = settings.widening * least(nearest)
    found.sharpness = sharpness = 1 / (DISTANCE_UNIT * settings.bandwidth + widening)
    wide = wide_targets = narrow = narrow_errors = broadcast(np.float32(0))
    for row in range(0, CELL_ROWS, LANES):
        closeness = _closeness(load(near.distances, row), sharpness)
        fourth = (closeness * closeness) * (closeness * closeness)
        share = fourth * load(near.closeness, row)
        store(near.closeness, row, closeness)
        wide += share
        wide_targets += share * load(outcomes, (cell, TARGET, row))
        narrow += share * fourth
        narrow_errors += share * fourth * load(outcomes, (cell, ERROR, row))
    found.wide, found.narrow, found.remoteness = total(wide), total(narrow), widening * sharpness
    gain, excess = (
        memory.conversion[GAIN, 0],
        total(wide_targets) - to_memory(memory, guess) * found.wide,
    )
    return (
        gain * excess / (found.wide + settings.wide_pseudo_count),
        gain * total(narrow_errors) / (found.narrow + settings.narrow_pseudo_count),
    )


@step
def latest_error(near: Neighbours, rows: int, shift: float, delay: float) -> float:
    """A third estimate, from the rows that lie more than `delay` and at most 16 before this one.

    `shift` is the number of rows between the last one learned and this one.
    """
    shares = errors = broadcast(np.float32(0))
    sharpness = 1 / (DISTANCE_UNIT * near.settings[0].latest_bandwidth)
    for row in range(0, LATEST, LANES):
        age = load(_AGES, LATEST - rows % LATEST + row) + shift
        closeness = _closeness(load(near.distances, CELL_ROWS + row), sharpness)
        share = closeness * closeness * load(near.latest, (1, row))
        share /= 1 + age * age * (1 / HALF_AGE**2)
        share = where((age > delay) & (age < LATEST + 1), share, 0.0)
        shares += share
        errors += share * load(near.latest, (0, row))
    return total(errors) / (total(shares) + LATEST_PSEUDO_COUNT)


@step
def note_latest(near: Neighbours, key: np.ndarray, rows: int, error: float, weight: float) -> None:
    row = rows % LATEST
    for j in range(2 * near.latest_keys.shape[1]):
        near.latest_keys[key_place(row, j)] = item(key, j)
    near.latest[0, unsigned(row)], near.latest[1, unsigned(row)] = error, weight


@rare_step
def learn_metric(
    near: Neighbours, memory: Memory, target: float, narrow_error: float, error: float
) -> None:
    """Move the factors and the horizon, given the two estimates for the row just counted."""
    found, settings, slopes, metric = near.search[0], near.settings[0], near.values, near.metric
    cell, inverse_gain, outcomes = (
        int(found.cell),
        memory.conversion[INVERSE_GAIN, 0],
        memory.outcomes,
    )
    target, narrow_error = to_memory(memory, target), narrow_error * inverse_gain
    wide_scale = TARGETS_SHARE / (found.wide + settings.wide_pseudo_count)
    narrow_scale = 2 * (1 - TARGETS_SHARE) / (found.narrow + settings.narrow_pseudo_count)
    pulls, horizon, rows = near.closeness, near.horizon[0], memory.progress[0].rows
    overall = ageing = broadcast(np.float32(0))
    for row in range(0, CELL_ROWS, LANES):
        closeness = load(near.closeness, row)
        fourth = (closeness * closeness) * (closeness * closeness)
        pull = wide_scale * (target - load(outcomes, (cell, TARGET, row)))
        pull += narrow_scale * fourth * (narrow_error - load(outcomes, (cell, ERROR, row)))
        recency = _recency(ages(memory.births, (cell, row), rows - 1), horizon.rows)
        pull *= load(outcomes, (cell, WEIGHT, row)) * fourth * recency
        store(pulls, row, pull * closeness)
        overall += pull * closeness * load(near.distances, row)
        ageing += pull * (1.0 - recency)
    moved = horizon.rows * _rmsprop(horizon, -error * total(ageing), HORIZON_RATE)
    horizon.rows = max(min(moved, HORIZON_OVER_ROWS * rows), SHORTEST_HORIZON)
    slopes[0] = total(overall)
    for j in range(0, len(memory.stretches), 2):
        evens = odds = broadcast(np.float32(0))
        for row in range(0, CELL_ROWS, LANES):
            even, odd = load_pair(memory.keys, key_place(cell * CELL_ROWS + row, j))
            even, odd = even - memory.key[j], odd - memory.key[j + 1]
            evens, odds = (
                evens + load(pulls, row) * even * even,
                odds + load(pulls, row) * odd * odd,
            )
        slopes[j + 1], slopes[j + 2] = total(evens), total(odds)
    for j in range(len(metric)):
        own, slope = metric[j], slopes[j]
        if j:  # The stretches keep their sum of squares, so what one gains the others lose.
            share = (memory.stretches[j - 1] / STRETCH_UNIT) ** 2
            slope = share * (slope * (STRETCH_UNIT / 2**16) ** 2 - slopes[0])
        moved = own.factor * _rmsprop(own, slope * error * found.sharpness, METRIC_RATE)
        lowest, highest = INPUT_FACTORS if j else BANDWIDTH_FACTORS
        own.factor = min(max(moved, lowest), highest)


@step
def _rmsprop(parameter: Any, slope: float, rate: float) -> float:
    """The factor by which a step up this slope in its logarithm moves a parameter."""
    parameter.mean_square += METRIC_FADE * (slope * slope - parameter.mean_square) + 1e-30
    half = rate * clamp(slope / math.sqrt(parameter.mean_square), LARGEST_STEP)
    return (1 + half) / (1 - half)


@step
def follow_stream(near: Neighbours, has_changed: bool) -> None:
    """The horizon grows with each row. After a change it starts again, and so do the searches."""
    near.horizon[0].rows += 1
    if has_changed:
        near.horizon[0].rows, near.contribution[0] = SHORTEST_HORIZON, 1.0


@rare_step
def update_metric(near: Neighbours, stretches: np.ndarray, slots: np.ndarray, noise: float) -> None:
    """Bring the stretches and the settings up to date. `noise` is that of the first tree."""
    weights, summed, settings = near.values, 1e-300, near.settings[0]
    floor = UNEXPLAINED_SHARE * noise / len(slots)
    for j in range(1, len(slots)):
        relevance = near.relevance[slots[j] - 1] + floor if slots[j] else 0.0
        weights[j] = relevance * near.metric[j].factor
        summed += weights[j]
    for j in range(1, len(slots)):
        stretches[j - 1] = STRETCH_UNIT * math.sqrt(weights[j] / summed)
    settings.bandwidth = FIRST_BANDWIDTH / near.metric[0].factor
    settings.latest_bandwidth, settings.widening = LATEST_BANDWIDTH, WIDENING
    settings.largest_input = LARGEST_INPUT
    settings.wide_pseudo_count, settings.narrow_pseudo_count = (
        WIDE_PSEUDO_COUNT,
        NARROW_PSEUDO_COUNT,
    )


@step
def novelty(near: Neighbours) -> float:
    """From -1/2 for a row that was seen before, to 1/2 for one that is far from all."""
    return near.search[0].remoteness - 0.5 if near.contribution[0] > LEAST_CONTRIBUTION else 0.0

"""What a missing input means: 0 if the input is sparse, and perhaps something about the target.

Encoders of text and categories leave zeros out, while a sensor's gap hides a usual value. An input
is on trial for its first values, which tell the two apart. A *sparse* one is 0 when it is missing,
and any other takes its mean.

A gap can also be news in itself. So each input has an *offset*, which is added to the prediction
when the input is in its unusual state: missing or, if it is sparse, present.

References
    Breiman (1995), Better subset regression using the nonnegative garrote, Technometrics 37(4).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.simd.compiling import shared_step, step
from adaptree.simd.vectors import STRIDE

TRIAL = 256  # Values of an input, after which it stays sparse or not.
FEWEST_GAPS = 4
SIGNIFICANT = 9.0  # A squared estimate, in variances of its error, that is taken to be no chance.
PRIOR = 0.1  # An offset's variance at the start, in variances of the target.
DRIFT = 1e-4  # What a row adds to the variance of its offsets together, as a share of the noise.
NOISE_RATE, NOISE_FLOOR = 0.02, 1e-12

INPUT = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("sparse", "offset", "variance"),
            *("values", "mean", "squares", "mean_target", "products"),  # Of rows with a value.
            *("gaps", "gap_target"),
        )
    ]
)
Input = Any
"""One record of dtype INPUT."""


class Gaps(NamedTuple):
    inputs: np.ndarray
    noise: np.ndarray  # The recent squared error of rows with offsets. It is 0 until the first gap.
    values: np.ndarray  # Scratch: the row's inputs, and NaN where they were missing.

    def saved(self) -> dict[str, Any]:
        return {"inputs": self.inputs, "noise": self.noise}


def new_gaps(inputs: int) -> Gaps:
    records = np.zeros(inputs, INPUT)
    records["variance"] = PRIOR
    return Gaps(records, np.zeros(1), np.zeros(inputs))


@step
def has_met_gaps(gaps: Gaps) -> bool:
    """Until it has learned from a row with a gap, a model needs none of this."""
    return gaps.noise[0] > 0


@shared_step
def fill_gaps(gaps: Gaps, given: np.ndarray) -> float:
    """Put 0 for the missing sparse inputs, from given[1] on. Returns the row's scaled offset."""
    offset = 0.0
    for j in range(len(gaps.inputs)):
        record, gaps.values[j] = gaps.inputs[j], given[j + 1]
        if record.sparse and math.isnan(given[j + 1]):
            given[j + 1] = 0.0
        if _is_unusual(record, gaps.values[j]):
            offset += _shrunk_offset(record)
    return offset


@shared_step
def learn_gaps(gaps: Gaps, scales: np.ndarray, target: float, error: float, weight: float) -> None:
    """Learn from the row last filled. The target is in the user's units, and the error scaled."""
    if not has_met_gaps(gaps):
        gaps.noise[0] = 1.0
        return
    _correct_offsets(gaps, error, weight)
    for j in range(len(gaps.inputs)):
        record = gaps.inputs[j]
        if record.values < TRIAL:
            _tally(record, gaps.values[j], target)
            if _seems_sparse(record, scales[0].std[0] ** 2) != record.sparse:
                if record.sparse:  # Its scale starts afresh, without the zeros.
                    scales[(j + 1) // STRIDE].changes[(j + 1) % STRIDE] = 0.0
                record.sparse, record.offset, record.variance = 1 - record.sparse, 0.0, PRIOR


@step
def _is_unusual(record: Input, value: float) -> bool:
    return record.values > 0 and math.isnan(value) != record.sparse


@step
def _shrunk_offset(record: Input) -> float:
    """The non-negative garrote: 0 if the offset could be chance, so random gaps cost nothing."""
    threshold = SIGNIFICANT * record.variance
    return record.offset - threshold / record.offset if record.offset**2 > threshold else 0.0


@step
def _correct_offsets(gaps: Gaps, error: float, weight: float) -> None:
    """A Kalman step with no covariances."""
    count = variance = 0.0
    for j in range(len(gaps.inputs)):
        if _is_unusual(gaps.inputs[j], gaps.values[j]):
            count, variance = count + 1, variance + gaps.inputs[j].variance
    if count == 0:
        return
    noise = gaps.noise[0]
    noise = gaps.noise[0] = max(noise + NOISE_RATE * (error * error - noise), NOISE_FLOOR)
    for j in range(len(gaps.inputs)):
        record = gaps.inputs[j]
        if _is_unusual(record, gaps.values[j]):
            gain = record.variance / (noise / weight + variance)
            record.offset += gain * (error + _shrunk_offset(record) - record.offset)
            record.variance = min(record.variance * (1 - gain) + DRIFT * noise / count, PRIOR)


@step
def _tally(record: Input, value: float, target: float) -> None:
    if not math.isnan(value):
        record.values += 1
        deviation = value - record.mean
        record.mean += deviation / record.values
        record.mean_target += (target - record.mean_target) / record.values
        record.squares += deviation * (value - record.mean)
        record.products += deviation * (target - record.mean_target)
    elif record.values:
        record.gaps += 1
        record.gap_target += (target - record.gap_target) / record.gaps


@step
def _seems_sparse(record: Input, target_variance: float) -> bool:
    """Whether gaps look like zeros, by the line of the target on the input's values.

    At 0 it must meet the gaps' mean target. That is enough for an input that is mostly missing.
    For one that is often missing, it must also miss that target at the input's mean.
    """
    values, gaps, mean, squares = record.values, record.gaps, record.mean, record.squares
    if gaps < FEWEST_GAPS or abs(mean) > 1 + 3 * math.sqrt(squares / values):
        return False  # Zeros would swamp the scale of such values. Counts and shares are near 0.
    if squares == 0:
        return mean != 0 and (gaps > 2 * values or values >= FEWEST_GAPS)  # It is one-hot.
    jump = record.gap_target - record.mean_target
    sampling_variance = target_variance * (1 / values + 1 / gaps)
    miss = jump + mean * record.products / squares
    if miss**2 > SIGNIFICANT * (sampling_variance + target_variance * mean**2 / squares):
        return False
    mostly_missing = gaps > (values if record.sparse else 2 * values)
    return mostly_missing or (4 * gaps > values and jump**2 > 2 * SIGNIFICANT * sampling_variance)

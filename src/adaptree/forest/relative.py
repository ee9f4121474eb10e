"""Two regressions with relative errors, for heavy tails: populations, prices, claims, bytes.

Standardised, such a column is a few values that are cut off and many that cannot be told apart.
These take the values as they come. One is linear in the logarithms, for products and powers, and a
smearing factor makes its output a mean. The other is linear in the values, with an error that
grows with its output, for sums and proportions. Stacking gives each the share of the prediction
that lowers the squared error. On most streams that is none, and they then run only in trials.

Each column is measured in units of its first value that is not 0.

References
    Duan (1983), Smearing estimate: a nonparametric retransformation method, JASA 78(383).
    Breiman (1996), Stacked regressions, Machine Learning 24.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.repeats import TRIAL_CYCLE
from adaptree.engine.scaling import CLIP, FORESEEN
from adaptree.forest.kalman import (
    NOISE_FLOOR,
    NOISE_SHARE,
    OUTLIER,
    SPAN,
    Kalman,
    add_drift,
    correct,
    new_kalman,
    noise_rate,
)
from adaptree.forest.members import LINEAR_DRIFT, MAINTENANCE_ROWS
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import clamp, dot, padded

LOGARITHMIC, LINEAR = range(2)
# Variances at the start: of an exponent, of a scaled input's slope, and of all that is in units.
POWER_PRIOR, SLOPE_PRIOR, UNIT_PRIOR = 0.2, 0.01, 30.0
# The linear one's variance is its output squared, plus so many squares of a typical target.
TYPICAL_SQUARES = 10.0
TRIAL_ROWS, FEWEST_ROWS, STACK_RATE = 2048, 8, 0.001
MARGIN = 0.1  # A share within this of 0 or 1 is taken to be that.
LARGEST = 1e30  # In units. It keeps every square finite.

# `floor` is the least size above 0, which stands in for 0 in a logarithm.
COLUMN = np.dtype([(name, np.float64) for name in ("inverse_unit", "floor", "mean_logarithm")])
STACK = np.dtype([(name, np.float64) for name in ("share", "products", "squares")])
# `targets / outputs` is the smearing factor.
TOTALS = np.dtype([(name, np.float64) for name in ("rows", "largest", "targets", "outputs")])
# Together they have the `share` of the prediction, and give this `mean` in the user's units.
OUTPUTS = np.dtype(
    [(name, np.float64) for name in ("is_running", "logarithm", "share", "mean")]
    + [("means", np.float64, 2)]
)


class RelativeRegressions(NamedTuple):
    logarithmic: Kalman
    linear: Kalman
    columns: np.ndarray  # By place in x. Place 0 is the target.
    stacks: np.ndarray  # By regression.
    totals: np.ndarray
    is_wanted: bool

    # Scratch.
    logarithms: np.ndarray  # By place in x: the scaled input, and its centred logarithm.
    values: np.ndarray
    outputs: np.ndarray

    def saved(self) -> dict[str, Any]:
        return {
            "logarithmic": self.logarithmic,
            "linear": self.linear,
            "columns": self.columns,
            "stacks": self.stacks,
            "totals": self.totals,
        }


def new_relative(inputs: int, is_wanted: bool) -> RelativeRegressions:
    logarithmic = new_kalman(2 * (inputs + 1), POWER_PRIOR, 1, 1)
    scaled = np.arange(2, len(logarithmic.gain), 2)
    logarithmic.covariance[0, scaled, scaled % SPAN] = SLOPE_PRIOR
    logarithmic.covariance[0, 0, 0] = UNIT_PRIOR
    return RelativeRegressions(
        logarithmic=logarithmic,
        linear=new_kalman(inputs + 1, UNIT_PRIOR, 1, 1),
        columns=np.zeros(inputs + 1, COLUMN),
        stacks=np.zeros(2, STACK),
        totals=np.zeros(1, TOTALS),
        is_wanted=is_wanted,
        logarithms=aligned_zeros((padded(2 * (inputs + 1)),)),
        values=aligned_zeros((padded(inputs + 1),)),
        outputs=np.zeros(1, OUTPUTS),
    )


@step
def predict_relative(
    relative: RelativeRegressions, x: np.ndarray, raw: np.ndarray, rows: int
) -> None:
    outputs, first, second = (
        relative.outputs[0],
        relative.stacks[LOGARITHMIC].share,
        relative.stacks[LINEAR].share,
    )
    outputs.share = first + second - first * second
    outputs.is_running = outputs.share > 0 or (
        relative.is_wanted and rows % TRIAL_CYCLE < TRIAL_ROWS
    )
    if outputs.is_running:
        _predict(relative, x, raw)


@rare_step
def _predict(relative: RelativeRegressions, x: np.ndarray, raw: np.ndarray) -> None:
    logarithms, totals, outputs = relative.logarithms, relative.totals[0], relative.outputs[0]
    logarithms[0] = relative.values[0] = 1.0
    for j in range(1, len(relative.columns)):
        own = relative.columns[j]
        value = relative.values[j] = clamp(raw[j] * own.inverse_unit, LARGEST)
        logarithms[2 * j] = clamp(x[j], CLIP)
        logarithms[2 * j + 1] = (
            math.log(max(abs(value), own.floor)) - own.mean_logarithm if own.floor else 0.0
        )
    outputs.logarithm = clamp(dot(relative.logarithmic.weights, 0, logarithms), math.log(LARGEST))
    outputs.means[LOGARITHMIC] = (
        math.exp(outputs.logarithm) * totals.targets / (totals.outputs + 1e-300)
    )
    outputs.means[LINEAR] = clamp(dot(relative.linear.weights, 0, relative.values), LARGEST)
    if outputs.share > 0:
        # Where the truth is no power, an exponential overshoots by far.
        power = clamp(outputs.means[LOGARITHMIC], totals.largest)
        second = relative.stacks[LINEAR].share
        # Only a target with a heavy tail follows an input far past all that it has been.
        tail = totals.largest * math.exp(-relative.columns[0].mean_logarithm)
        line = clamp(outputs.means[LINEAR], totals.largest * (1 + tail * tail))
        mean = second * line + (outputs.share - second) * power
        outputs.mean = mean / (outputs.share * relative.columns[0].inverse_unit)


@rare_step
def learn_relative(
    relative: RelativeRegressions,
    raw: np.ndarray,
    truth: float,
    plausible: float,
    others: float,
    std: float,
    weight: float,
) -> None:
    """`plausible` is the truth as the scaling lets it in. `others` is the rest's prediction."""
    totals, outputs, target = relative.totals[0], relative.outputs[0], relative.columns[0]
    unit = target.inverse_unit
    if unit:
        value, others, std = (
            clamp(truth * unit, LARGEST),
            clamp(others * unit, LARGEST),
            min(std * unit, LARGEST),
        )
        totals.rows, totals.largest = totals.rows + 1, max(totals.largest, abs(value))
        rate = min(max(4 / (totals.rows + 4), STACK_RATE) * weight, 0.8)
        for kind in range(2):
            stack, mean = relative.stacks[kind], outputs.means[kind]
            capped = clamp(value, max(abs(plausible * unit), FORESEEN * abs(mean)))
            gap, error = mean - others, capped - others
            others += stack.share * gap
            norm = 4 * std * std + gap * gap + 1e-300  # So that no one row decides.
            stack.products += rate * (gap * error / norm - stack.products)
            stack.squares += rate * (gap * gap / norm - stack.squares)
            slope = stack.products / (stack.squares + 1e-300) if totals.rows > FEWEST_ROWS else 0.0
            stack.share = min(max((slope - MARGIN) / (1 - 2 * MARGIN), 0.0), 1.0)
            if kind == LOGARITHMIC:
                output = math.exp(outputs.logarithm)
                totals.targets += rate * (capped / (output + std) - totals.targets)
                totals.outputs += rate * (output / (output + std) - totals.outputs)
        if abs(value) > 1 / LARGEST:
            logarithm = math.log(abs(value))
            target.mean_logarithm += rate * (logarithm - target.mean_logarithm)
            _correct(
                relative.logarithmic,
                relative.logarithms,
                logarithm - outputs.logarithm,
                1.0,
                weight,
                totals.rows,
            )
        mean = outputs.means[LINEAR]
        variance = TYPICAL_SQUARES * math.exp(2 * target.mean_logarithm) + mean * mean
        _correct(relative.linear, relative.values, value - mean, variance, weight, totals.rows)
    weights = relative.logarithmic.weights[0]
    for j in range(len(relative.columns)):
        own, size = relative.columns[j], abs(raw[j] if j else truth)
        if own.floor and j:  # Centred logarithms are quicker to learn. The output stays as it is.
            shift = relative.logarithms[2 * j + 1] / (totals.rows + 1)
            own.mean_logarithm += shift
            weights[0] += weights[2 * j + 1] * shift
            own.floor = (
                min(own.floor, max(size * own.inverse_unit, 1 / LARGEST)) if size else own.floor
            )
        elif size > 1e-150 and not own.floor:
            own.inverse_unit, own.floor = 1 / size, 1.0


@rare_step
def _correct(
    model: Kalman, x: np.ndarray, error: float, variance: float, weight: float, rows: float
) -> None:
    """The error's variance is `variance` times the noise."""
    noise, square = model.noise[0], error * error / variance
    correct(model, 0, x, error, weight / variance, 1 / (OUTLIER * variance))
    noise += noise_rate(int(rows), weight, OUTLIER) * (
        min(square, NOISE_SHARE * OUTLIER * noise) - noise
    )
    model.noise[0] = max(noise, NOISE_FLOOR)
    for i in range(len(x)):
        if model.covariance[0, i, i % SPAN] < 0:  # Rounding did it, and it would run away.
            for j in range(len(model.gain)):
                model.weights[0, j] = 0.0
                for k in range(model.covariance.shape[2]):
                    model.covariance[0, j, k] = model.prior * (k == j % SPAN)
    if rows % MAINTENANCE_ROWS == 0:
        add_drift(model, 0, MAINTENANCE_ROWS * LINEAR_DRIFT * noise)

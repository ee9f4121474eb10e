"""The linear experts: the combined smoothers, and Huber ridge regressions that correct them.

A forecast is begun at its origin, but cannot be finished before its step's known columns have come.
So its features and coefficients wait in a slot, where nothing learned afterwards can reach them.

References:
    Hoerl and Kennard (1970), Ridge regression: biased estimation for nonorthogonal problems.
    Huber (1964), Robust estimation of a location parameter.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forecaster.mixer import Weights, combine, new_weights, score
from adaptree.forecaster.smoothing import (
    CHANGE,
    PARTS,
    VARIANTS,
    Bank,
    forecast_parts,
    last_season,
    new_bank,
    smoother_forecasts,
)
from adaptree.inputs.kinds import CATEGORY, NUMBER
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import total
from adaptree.simd.lanes import broadcast, load, store
from adaptree.simd.vectors import STRIDE, inner, padded

PLAIN, LOGARITHM = range(2)
TRANSFORMS = 2  # The target's forms. On the second, seasons and trends multiply.
CATEGORIES = 4
WIDTHS = {NUMBER: 2, CATEGORY: CATEGORIES}
LOG_KNEE = 0.01  # Below this share of the first target, the logarithm turns into a line through 0.
HUGE = 1e100  # Values are cut off here, so that their squares stay finite.

FORGETTING = 0.0002
SIZE_RATE = 0.01
HUBER = 2.0  # An error of more typical ones than this pulls no harder.
LEVERAGE = 5.0  # A row whose features pass so many typical errors counts for less.
# The penalties, in rows. Features in the target's units have both. Those of the known columns have
# a small one of the second kind, which is relative to the feature's own size.
PENALTY, RELATIVE_PENALTY, KNOWN_PENALTY = 15.0, 10.0, 0.3
LARGEST = 1e100  # Of a feature over the typical error, so that sums of squares stay finite.

SMOOTHER_LOSS_RATE, SMOOTHER_POWER = 0.005, 25.0
LATEST_CHANGES = 2
KNOWN_FEATURES = 3  # A channel less its own forecast, less its latest value, and less its level.

ORIGIN = np.dtype(
    [(name, np.float64) for name in ("position", "age", "steps", "size", "last_season")]
    + [(name, np.float64, TRANSFORMS) for name in ("latest", "smoothed", "corrected")]
)


class Channels(NamedTuple):
    """The series that the smoothers follow: the target, its logarithm, and the known columns.

    A number gives two channels: itself, and its distance from its mean, since heat and cold may
    both raise a load. Text gives one for each of its first few values, of which missing may be one.
    """

    kinds: np.ndarray  # Of the known columns.
    starts: np.ndarray  # Each one's first channel, and then the number of channels.
    counts: np.ndarray  # By column: how many values it has had, or how many distinct ones.
    references: np.ndarray  # By channel: a number's first value and its mean, or a text's value.

    def saved(self) -> dict[str, np.ndarray]:
        return {"counts": self.counts, "notes": self.references}


def new_channels(kinds: tuple[int, ...]) -> Channels:
    starts = np.cumsum([TRANSFORMS, *(WIDTHS[kind] for kind in kinds)])
    return Channels(np.array(kinds, np.int64), starts, np.zeros(len(kinds)), np.zeros(starts[-1]))


@rare_step
def observe(channels: Channels, target: float, known: np.ndarray) -> None:
    references = channels.references
    if references[LOGARITHM] == 0:
        references[LOGARITHM] = LOG_KNEE * abs(target)
    for column in range(len(known)):
        value, at, count = known[column], channels.starts[column], channels.counts[column]
        if channels.kinds[column] == CATEGORY:
            is_new = count < CATEGORIES
            for other in range(CATEGORIES):
                is_new = is_new and not (other < count and references[at + other] == _code(value))
            if is_new:
                references[at + max(int(count), 0)] = _code(value)
                channels.counts[column] += 1
        elif not math.isnan(value):
            if count == 0:
                references[at] = value
            references[at + 1] += (value - references[at + 1]) / (count + 1)
            channels.counts[column] += 1


@rare_step
def encode(channels: Channels, target: float, known: np.ndarray, values: np.ndarray) -> None:
    """Each known channel starts at 0, which is the past that it has if it joins late."""
    references = channels.references
    values[PLAIN] = target
    values[LOGARITHM] = math.asinh(target / references[LOGARITHM]) if references[LOGARITHM] else 0.0
    for column in range(len(known)):
        value, at, count = known[column], channels.starts[column], channels.counts[column]
        if channels.kinds[column] == CATEGORY:
            for other in range(CATEGORIES):
                found = other < count and references[at + other] == _code(value)
                values[at + other] = found - (other == 0 and count > 0)
        elif count == 0:
            values[at] = values[at + 1] = math.nan
        else:
            values[at], values[at + 1] = value - references[at], abs(value - references[at + 1])


@step
def from_logarithm(channels: Channels, value: float) -> float:
    return channels.references[LOGARITHM] * math.sinh(min(max(value, -700.0), 700.0))


@step
def _code(value: float) -> float:
    return 0.0 if math.isnan(value) else value  # No text has the code 0.


class Ridge(NamedTuple):
    """For each band, the normal equations, solved by one Gauss-Seidel sweep after every row.

    That costs what recursive least squares does, but keeps its penalty while it forgets.
    """

    products: np.ndarray  # (bands, features, features)
    moments: np.ndarray  # (bands, features): of the features with the target.
    coefficients: np.ndarray  # (bands, features)
    rows: np.ndarray  # By band.
    sizes: np.ndarray  # By band: the recent mean absolute error.
    scaled: np.ndarray  # Scratch: a row of features.
    own: int  # How many of the features come from the target's past.

    def saved(self) -> dict[str, np.ndarray]:
        names = "products", "moments", "coefficients", "rows", "sizes"
        return {name: getattr(self, name) for name in names}


def new_ridge(bands: int, own: int, features: int) -> Ridge:
    moments, coefficients = np.zeros((2, bands, features))
    products, (rows, sizes) = np.zeros((bands, features, features)), np.zeros((2, bands))
    return Ridge(products, moments, coefficients, rows, sizes, np.zeros(features), own)


@rare_step
def update_ridge(
    ridge: Ridge, band: int, steps: int, x: np.ndarray, target: float, error: float
) -> None:
    """`error` is what the regression made of this row, `steps` steps ago."""
    ridge.rows[band] += 1
    rows, scaled = ridge.rows[band], ridge.scaled
    ridge.sizes[band] += max(1 / rows, SIZE_RATE) * (abs(error) - ridge.sizes[band])
    size, square = ridge.sizes[band], 0.0
    for i in range(ridge.own):
        square += x[i] * x[i]
    spread = math.hypot(size, math.sqrt(square / ridge.own) / LEVERAGE)
    if spread < 1 / LARGEST**3:
        return
    unit = (math.sqrt(HUBER * size / abs(error)) if abs(error) > HUBER * size else 1.0) / spread
    for i in range(len(x)):
        scaled[i] = min(max(x[i] * unit, -LARGEST), LARGEST)

    products, moments = ridge.products[band], ridge.moments[band]
    coefficients, keep = ridge.coefficients[band], 1 - FORGETTING
    overlap = math.sqrt(steps)  # Rows whose spans overlap tell less than separate ones would.
    share = overlap / min(rows, 1 / FORGETTING)
    for i in range(len(x)):
        sums, feature = broadcast(0.0), scaled[i]
        for j in range(0, len(x), STRIDE):
            row = keep * load(products, (i, j)) + feature * load(scaled, j)
            store(products, (i, j), row)
            sums += row * load(coefficients, j)
        moments[i] = keep * moments[i] + feature * (target * unit)
        penalty = KNOWN_PENALTY * share * products[i, i]
        if i < ridge.own:
            penalty = PENALTY * overlap + RELATIVE_PENALTY * share * products[i, i]
        if penalty > 1 / LARGEST**2:
            slope = moments[i] - total(sums) - penalty * coefficients[i]
            coefficients[i] += slope / (products[i, i] + penalty)


class Experts(NamedTuple):
    """The weights and the regressions are kept for each form of the target, and by band."""

    bank: Bank
    weights: tuple[Weights, ...]
    ridges: tuple[Ridge, ...]
    origins: np.ndarray  # By slot.
    features: np.ndarray  # (slots, forms, features)
    coefficients: np.ndarray  # Likewise.
    parts: np.ndarray  # Scratch: (channels, each smoother's parts).
    forecasts: np.ndarray  # Scratch.

    def saved(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("origins", "features", "coefficients")}
        arrays |= {f"weights{form}": part for form, part in enumerate(self.weights)}
        return (
            arrays | {f"ridge{v}": part for v, part in enumerate(self.ridges)} | {"bank": self.bank}
        )


def new_experts(seasons: tuple[float, ...], channels: int, bands: int, slots: int) -> Experts:
    bank = new_bank(seasons, channels)
    parts, forecasts = len(bank.smoothers) * PARTS, len(bank.smoothers) * VARIANTS
    own = parts + 1 + LATEST_CHANGES
    width = padded(own + KNOWN_FEATURES * (channels - TRANSFORMS))
    forms = range(TRANSFORMS)
    return Experts(
        bank=bank,
        weights=tuple(
            new_weights(bands, forecasts, SMOOTHER_LOSS_RATE, SMOOTHER_POWER) for _ in forms
        ),
        ridges=tuple(new_ridge(bands, own, width) for _ in forms),
        origins=np.zeros(slots, ORIGIN),
        features=np.zeros((slots, TRANSFORMS, width)),
        coefficients=np.zeros((slots, TRANSFORMS, width)),
        parts=np.zeros((channels, parts)),
        forecasts=np.zeros(forecasts),
    )


@rare_step
def begin_forecast(
    experts: Experts, slot: int, band: int, steps: int, age: int, recent: np.ndarray, now: int
) -> None:
    """Forecast from the present step, whose channels are `recent[now]`. `recent` is a ring."""
    origin, parts, forecasts = experts.origins[slot], experts.parts, experts.forecasts
    forecast_parts(experts.bank, steps, age, parts)
    origin.steps, origin.age, origin.size = steps, age, experts.ridges[PLAIN].sizes[band]
    origin.last_season = recent[now, PLAIN] + last_season(experts.bank, steps, age)
    for form in range(TRANSFORMS):
        x, shares = experts.features[slot, form], experts.weights[form].values[band]
        smoother_forecasts(parts[form], steps, age, forecasts)
        origin.latest[form] = recent[now, form]
        origin.smoothed[form] = combine(shares, forecasts)
        at = parts.shape[1]
        for i in range(at):
            x[i] = parts[form, i]
        x[at] = origin.smoothed[form]
        for lag in range(1, LATEST_CHANGES + 1):
            x[at + lag] = recent[now, form] - recent[now - min(lag, age), form]
        at += 1 + LATEST_CHANGES
        for channel in range(TRANSFORMS, len(parts)):
            # What the same smoothers miss in a known channel explains what they miss in the target.
            smoother_forecasts(parts[channel], steps, age, forecasts)
            x[at] = recent[now, channel] + combine(shares, forecasts)
            x[at + 1] = recent[now, channel]
            x[at + 2] = recent[now, channel] + parts[channel, PARTS - 1]
            at += KNOWN_FEATURES
        coefficients = experts.ridges[form].coefficients[band]
        for i in range(len(x)):
            experts.coefficients[slot, form, i] = coefficients[i]


@rare_step
def score_smoothers(experts: Experts, slot: int, band: int, values: np.ndarray) -> None:
    """This comes before `finish_forecast`, which changes the features."""
    origin, forecasts = experts.origins[slot], experts.forecasts
    for form in range(TRANSFORMS):
        x = experts.features[slot, form]
        smoother_forecasts(x, int(origin.steps), int(origin.age), forecasts)
        score(experts.weights[form], band, forecasts, values[form] - origin.latest[form])


@rare_step
def finish_forecast(experts: Experts, slot: int, values: np.ndarray) -> None:
    """Add the known channels at the forecast step. One that is missing is taken as expected."""
    origin = experts.origins[slot]
    for form in range(TRANSFORMS):
        x, at = experts.features[slot, form], experts.ridges[form].own
        for change in range(CHANGE, experts.parts.shape[1], PARTS):
            x[change] -= origin.smoothed[form]
        for channel in range(TRANSFORMS, len(values)):
            value = x[at] if math.isnan(values[channel]) else values[channel]
            for i in range(at, at + KNOWN_FEATURES):
                x[i] = value - x[i]
            at += KNOWN_FEATURES
        origin.smoothed[form] += origin.latest[form]
        origin.corrected[form] = origin.smoothed[form] + inner(x, experts.coefficients[slot, form])


@rare_step
def learn_corrections(experts: Experts, slot: int, band: int, values: np.ndarray) -> None:
    origin = experts.origins[slot]
    for form in range(TRANSFORMS):
        target, error = values[form] - origin.smoothed[form], values[form] - origin.corrected[form]
        x = experts.features[slot, form]
        update_ridge(experts.ridges[form], band, int(origin.steps), x, target, error)

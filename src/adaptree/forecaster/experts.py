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

FORMS = 2  # The target's channels. On the second, seasons and trends multiply.
PLAIN, LOGARITHM = range(FORMS)
CATEGORIES = 4
FLAG, BLANKS = -2, -3  # Kinds of channels, beside NUMBER and CATEGORY.
WIDTHS = {NUMBER: 2, CATEGORY: CATEGORIES, FLAG: 1, BLANKS: 2}
OUTLIER_RANGES = 3.0  # A value is winsorised at so many ranges beyond all earlier ones.
LOG_KNEE = 0.01  # Below this share of the first target, the logarithm turns into a line through 0.
HUGE = 1e100  # Values are cut off here, so that their squares stay finite.

FORGETTING = 0.0002
SIZE_RATE = 0.01
HUBER = 2.0  # An error of more typical ones than this pulls no harder.
LEVERAGE = 5.0  # A row whose features pass so many typical errors counts for less.
# The penalties, in rows. Features in the target's units have both. Those of the known columns have
# a small one of the second kind, which is relative to the feature's own size.
PENALTY, RELATIVE_PENALTY, KNOWN_PENALTY = 15.0, 10.0, 0.3
PRIOR_FADING = 0.05  # For each row, over the steps ahead.
LARGEST = 1e100  # Of a feature over the typical error, so that sums of squares stay finite.

SMOOTHER_LOSS_RATE, SMOOTHER_POWER = 0.005, 25.0
LATEST_CHANGES = 2
KNOWN_FEATURES = 3  # A channel less its own forecast, less its latest value, and less its level.

ORIGIN = np.dtype(
    [(name, np.float64) for name in ("position", "age", "steps", "size", "last_season")]
    + [(name, np.float64, FORMS) for name in ("latest", "smoothed", "corrected")]
)


class Channels(NamedTuple):
    """The series that the smoothers follow: the target, its logarithm, and the known columns.

    A number gives two channels: itself, and its distance from its mean, since heat and cold may
    both raise a load. Text gives one for each of its first few values, of which missing may be one.
    A flag gives one. A number that is often blank gives two more: whether it is, else its value.
    """

    kinds: np.ndarray  # By group of channels.
    sources: np.ndarray  # By group: its known column.
    starts: np.ndarray  # By group: its first channel. Then the number of channels.
    counts: np.ndarray  # By group: how many values it has had, or how many distinct ones.
    references: np.ndarray  # By channel: a number's first value and its mean, or a text's value.
    ranges: np.ndarray  # (known columns, 2): a number's lowest and highest value.

    def saved(self) -> dict[str, np.ndarray]:
        return {"counts": self.counts, "notes": self.references, "ranges": self.ranges}


def new_channels(groups: tuple[tuple[int, int], ...], columns: int) -> Channels:
    """Each group is a kind and a source."""
    kinds, sources = np.array(groups, np.int64).reshape(-1, 2).T.copy()
    starts = np.cumsum([FORMS, *(WIDTHS[kind] for kind, _ in groups)])
    ranges = np.tile([math.inf, -math.inf], (columns, 1))
    return Channels(kinds, sources, starts, np.zeros(len(kinds)), np.zeros(starts[-1]), ranges)


@step
def winsorised(value: float, lowest: float, highest: float) -> float:
    reach = OUTLIER_RANGES * (highest - lowest)
    if reach > 0 and not math.isnan(value):
        return min(max(value, lowest - reach), highest + reach)
    return value


@step
def _number(channels: Channels, known: np.ndarray, column: int) -> float:
    """A slope that was fitted over a narrow range says little of values far outside it."""
    return winsorised(known[column], channels.ranges[column, 0], channels.ranges[column, 1])


@rare_step
def observe(channels: Channels, target: float, known: np.ndarray) -> None:
    references = channels.references
    if references[LOGARITHM] == 0:
        references[LOGARITHM] = LOG_KNEE * abs(target)
    for group in range(len(channels.kinds)):
        kind, at, count = channels.kinds[group], channels.starts[group], channels.counts[group]
        value = _number(channels, known, channels.sources[group])
        if kind == CATEGORY:
            is_new = count < CATEGORIES
            for other in range(CATEGORIES):
                is_new = is_new and not (other < count and references[at + other] == _code(value))
            if is_new:
                references[at + max(int(count), 0)] = _code(value)
                channels.counts[group] += 1
        elif kind == BLANKS:
            if count == 0:
                references[at], references[at + 1] = math.isnan(value), math.nan
            if math.isnan(references[at + 1]):
                references[at + 1] = value
            channels.counts[group] += 1
        elif kind == NUMBER and not math.isnan(value):
            if count == 0:
                references[at] = value
            references[at + 1] += (value - references[at + 1]) / (count + 1)
            channels.counts[group] += 1


@rare_step
def encode(channels: Channels, target: float, known: np.ndarray, values: np.ndarray) -> None:
    """Each known channel starts at 0, which is the past that it has if it joins late."""
    references = channels.references
    values[PLAIN] = target
    values[LOGARITHM] = math.asinh(target / references[LOGARITHM]) if references[LOGARITHM] else 0.0
    for group in range(len(channels.kinds)):
        kind, at, count = channels.kinds[group], channels.starts[group], channels.counts[group]
        value = _number(channels, known, channels.sources[group])
        if kind == CATEGORY:
            for other in range(CATEGORIES):
                found = other < count and references[at + other] == _code(value)
                values[at + other] = found - (other == 0 and count > 0)
        elif kind == FLAG:
            values[at] = value
        elif count == 0:
            values[at] = values[at + 1] = math.nan
        elif kind == BLANKS:
            values[at] = math.isnan(value) - references[at]
            values[at + 1] = _code(value - references[at + 1])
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
    priors: np.ndarray  # (bands, features): further penalties, which soon fade.
    scaled: np.ndarray  # Scratch: a row of features.
    updated: np.ndarray  # Scratch: a row of the products.
    own: int  # How many of the features come from the target's past.

    def saved(self) -> dict[str, np.ndarray]:
        names = "products", "moments", "coefficients", "rows", "sizes", "priors"
        return {name: getattr(self, name) for name in names}


def new_ridge(bands: int, own: int, features: int) -> Ridge:
    moments, coefficients, priors = np.zeros((3, bands, features))
    products, (rows, sizes) = np.zeros((bands, features, features)), np.zeros((2, bands))
    scaled, updated = np.zeros((2, features))
    return Ridge(products, moments, coefficients, rows, sizes, priors, scaled, updated, own)


@rare_step
def update_ridge(
    ridge: Ridge, band: int, steps: int, x: np.ndarray, target: float, error: float, lasting: bool
) -> None:
    """`error` is what the regression made of this row, `steps` steps ago.

    Unless the row is `lasting`, the products are only read.
    """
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
            store(ridge.updated, j, row)
            if lasting:
                store(products, (i, j), row)
            sums += row * load(coefficients, j)
        moments[i] = keep * moments[i] + feature * (target * unit)
        prior, diagonal = ridge.priors[band, i], ridge.updated[i]
        ridge.priors[band, i] = prior * (1 - PRIOR_FADING / steps) * (prior > 1e-9 * diagonal)
        penalty = KNOWN_PENALTY * share * diagonal + prior
        if i < ridge.own:
            penalty = PENALTY * overlap + RELATIVE_PENALTY * share * diagonal
        if penalty > 1 / LARGEST**2:
            slope = moments[i] - total(sums) - penalty * coefficients[i]
            coefficients[i] += slope / (diagonal + penalty)


class Experts(NamedTuple):
    """The weights and the regressions are kept for each form of the target, and by band."""

    bank: Bank
    weights0: Weights
    weights1: Weights
    ridge0: Ridge
    ridge1: Ridge
    origins: np.ndarray  # By slot.
    features: np.ndarray  # (slots, forms, features)
    coefficients: np.ndarray  # Likewise.
    parts: np.ndarray  # Scratch: (channels, each smoother's parts).
    forecasts: np.ndarray  # Scratch.

    def saved(self) -> dict[str, Any]:
        return dict(zip(self._fields[:-2], self, strict=False))


def new_experts(seasons: tuple[float, ...], channels: int, bands: int, slots: int) -> Experts:
    bank = new_bank(seasons, channels)
    parts, forecasts = len(bank.smoothers) * PARTS, len(bank.smoothers) * VARIANTS
    own = parts + 1 + LATEST_CHANGES
    width = padded(own + KNOWN_FEATURES * (channels - FORMS))
    return Experts(
        bank=bank,
        weights0=new_weights(bands, forecasts, SMOOTHER_LOSS_RATE, SMOOTHER_POWER),
        weights1=new_weights(bands, forecasts, SMOOTHER_LOSS_RATE, SMOOTHER_POWER),
        ridge0=new_ridge(bands, own, width),
        ridge1=new_ridge(bands, own, width),
        origins=np.zeros(slots, ORIGIN),
        features=np.zeros((slots, FORMS, width)),
        coefficients=np.zeros((slots, FORMS, width)),
        parts=np.zeros((channels, parts)),
        forecasts=np.zeros(forecasts),
    )


@step
def weights_of(experts: Experts, form: int) -> Weights:
    return experts.weights1 if form else experts.weights0


@step
def ridge_of(experts: Experts, form: int) -> Ridge:
    return experts.ridge1 if form else experts.ridge0


@step
def first_feature(experts: Experts, channel: int) -> int:
    return experts.ridge0.own + KNOWN_FEATURES * (channel - FORMS)


@rare_step
def widen_ranges(experts: Experts, channels: Channels, known: np.ndarray) -> None:
    """A range grows only as far as the winsorised value, so one wild value does little harm."""
    for group in range(len(channels.kinds)):
        column = channels.sources[group]
        value = _number(channels, known, column)
        if channels.kinds[group] == NUMBER and not math.isnan(value):
            lowest, highest = channels.ranges[column, 0], channels.ranges[column, 1]
            channels.ranges[column, 0] = min(lowest, value)
            channels.ranges[column, 1] = max(highest, value)
            for other in range(len(channels.kinds) if value != known[column] else 0):
                if channels.sources[other] == column:
                    at, stop = channels.starts[other], channels.starts[other + 1]
                    _shrink(
                        experts,
                        at + (channels.kinds[other] == BLANKS),
                        stop,
                        (1 + OUTLIER_RANGES) * (highest - lowest),
                    )


@rare_step
def _shrink(experts: Experts, start: int, stop: int, span: float) -> None:
    """These channels' range has just grown, and slopes that fitted noise must not grow with it.

    Until its tests catch up, each regression assumes a row of that `span` with no effect.
    """
    for form in range(FORMS):
        ridge = ridge_of(experts, form)
        for i in range(first_feature(experts, start), first_feature(experts, stop)):
            for slot in range(len(experts.origins)):
                experts.coefficients[slot, form, i] /= 1 + OUTLIER_RANGES
            for band in range(len(ridge.sizes)):
                ridge.coefficients[band, i] /= 1 + OUTLIER_RANGES
                if ridge.sizes[band] > 0:
                    ridge.priors[band, i] += min(span / ridge.sizes[band], LARGEST) ** 2


@rare_step
def begin_forecast(
    experts: Experts, slot: int, band: int, steps: int, age: int, recent: np.ndarray, now: int
) -> None:
    """Forecast from the present step, whose channels are `recent[now]`. `recent` is a ring."""
    origin, parts, forecasts = experts.origins[slot], experts.parts, experts.forecasts
    forecast_parts(experts.bank, steps, age, parts)
    origin.steps, origin.age, origin.size = steps, age, experts.ridge0.sizes[band]
    origin.last_season = recent[now, PLAIN] + last_season(experts.bank, steps, age)
    for form in range(FORMS):
        x, shares = experts.features[slot, form], weights_of(experts, form).values[band]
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
        for channel in range(FORMS, len(parts)):
            # What the same smoothers miss in a known channel explains what they miss in the target.
            smoother_forecasts(parts[channel], steps, age, forecasts)
            x[at] = recent[now, channel] + combine(shares, forecasts)
            x[at + 1] = recent[now, channel]
            x[at + 2] = recent[now, channel] + parts[channel, PARTS - 1]
            at += KNOWN_FEATURES
        coefficients = ridge_of(experts, form).coefficients[band]
        for i in range(len(x)):
            experts.coefficients[slot, form, i] = coefficients[i]


@rare_step
def score_smoothers(experts: Experts, slot: int, band: int, values: np.ndarray) -> None:
    """This comes before `finish_forecast`, which changes the features."""
    origin, forecasts = experts.origins[slot], experts.forecasts
    for form in range(FORMS):
        x = experts.features[slot, form]
        smoother_forecasts(x, int(origin.steps), int(origin.age), forecasts)
        score(weights_of(experts, form), band, forecasts, values[form] - origin.latest[form])


@rare_step
def finish_forecast(experts: Experts, slot: int, values: np.ndarray) -> None:
    """Add the known channels at the forecast step. One that is missing is taken as expected."""
    origin = experts.origins[slot]
    for form in range(FORMS):
        x, at = experts.features[slot, form], ridge_of(experts, form).own
        for change in range(CHANGE, experts.parts.shape[1], PARTS):
            x[change] -= origin.smoothed[form]
        for channel in range(FORMS, len(values)):
            value = x[at] if math.isnan(values[channel]) else values[channel]
            for i in range(at, at + KNOWN_FEATURES):
                x[i] = value - x[i]
            at += KNOWN_FEATURES
        origin.smoothed[form] += origin.latest[form]
        origin.corrected[form] = origin.smoothed[form] + inner(x, experts.coefficients[slot, form])


@rare_step
def learn_corrections(
    experts: Experts, slot: int, band: int, values: np.ndarray, lasting: bool
) -> None:
    origin = experts.origins[slot]
    for form in range(FORMS):
        target, error = values[form] - origin.smoothed[form], values[form] - origin.corrected[form]
        x = experts.features[slot, form]
        update_ridge(ridge_of(experts, form), band, int(origin.steps), x, target, error, lasting)

"""The forecasts of the smoothers and the ridge regressions: begun at an origin, finished later.

A forecast cannot be finished before its step's known columns have come. So all that the past and
the present coefficients say is put in a slot, where nothing learned afterwards can reach it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forecaster.channels import PLAIN, VIEWS
from adaptree.forecaster.ridge import Ridge, learn, new_ridge
from adaptree.forecaster.smoothing import (
    CHANGE,
    OPINIONS,
    PARTS,
    Bank,
    form_opinions,
    last_season,
    look_ahead,
    new_bank,
)
from adaptree.forecaster.weights import Weights, combine, new_weights, score
from adaptree.simd.compiling import rare_step
from adaptree.simd.vectors import inner, padded

LOSS_RATE, SHARPNESS = 0.005, 25.0
LATEST_CHANGES = 2
KNOWN_FEATURES = 3  # A channel less its own forecast, less its latest value, and less its level.

ORIGIN = np.dtype(
    [(name, np.float64) for name in ("position", "age", "steps", "size", "last_season")]
    + [(name, np.float64, VIEWS) for name in ("latest", "smoothed", "corrected")]
)


class Experts(NamedTuple):
    """The weights and the regressions have a band for each band of steps in each view."""

    bank: Bank
    weights: tuple[Weights, ...]
    ridges: tuple[Ridge, ...]
    origins: np.ndarray  # By slot.
    features: np.ndarray  # (slots, views, features)
    coefficients: np.ndarray  # Likewise.
    parts: np.ndarray  # Scratch: (channels, each smoother's parts).
    opinions: np.ndarray  # Scratch.

    def saved(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("origins", "features", "coefficients")}
        arrays |= {f"weights{view}": part for view, part in enumerate(self.weights)}
        return (
            arrays | {f"ridge{v}": part for v, part in enumerate(self.ridges)} | {"bank": self.bank}
        )


def new_experts(seasons: tuple[float, ...], channels: int, bands: int, slots: int) -> Experts:
    bank = new_bank(seasons, channels)
    parts, opinions = len(bank.smoothers) * PARTS, len(bank.smoothers) * OPINIONS
    own = parts + 1 + LATEST_CHANGES
    width = padded(own + KNOWN_FEATURES * (channels - VIEWS))
    views = range(VIEWS)
    return Experts(
        bank=bank,
        weights=tuple(new_weights(bands, opinions, LOSS_RATE, SHARPNESS) for _ in views),
        ridges=tuple(new_ridge(bands, own, width) for _ in views),
        origins=np.zeros(slots, ORIGIN),
        features=np.zeros((slots, VIEWS, width)),
        coefficients=np.zeros((slots, VIEWS, width)),
        parts=np.zeros((channels, parts)),
        opinions=np.zeros(opinions),
    )


@rare_step
def begin(
    experts: Experts, slot: int, band: int, steps: int, age: int, recent: np.ndarray, now: int
) -> None:
    """Forecast from the present step, whose channels are `recent[now]`. `recent` is a ring."""
    origin, parts, opinions = experts.origins[slot], experts.parts, experts.opinions
    look_ahead(experts.bank, steps, age, parts)
    origin.steps, origin.age, origin.size = steps, age, experts.ridges[PLAIN].sizes[band]
    origin.last_season = recent[now, PLAIN] + last_season(experts.bank, steps, age)
    for view in range(VIEWS):
        x, shares = experts.features[slot, view], experts.weights[view].values[band]
        form_opinions(parts[view], steps, age, opinions)
        origin.latest[view] = recent[now, view]
        origin.smoothed[view] = combine(shares, opinions)
        at = parts.shape[1]
        for i in range(at):
            x[i] = parts[view, i]
        x[at] = origin.smoothed[view]
        for lag in range(1, LATEST_CHANGES + 1):
            x[at + lag] = recent[now, view] - recent[now - min(lag, age), view]
        at += 1 + LATEST_CHANGES
        for channel in range(VIEWS, len(parts)):
            # What the same smoothers miss in a known channel explains what they miss in the target.
            form_opinions(parts[channel], steps, age, opinions)
            x[at] = recent[now, channel] + combine(shares, opinions)
            x[at + 1] = recent[now, channel]
            x[at + 2] = recent[now, channel] + parts[channel, PARTS - 1]
            at += KNOWN_FEATURES
        coefficients = experts.ridges[view].coefficients[band]
        for i in range(len(x)):
            experts.coefficients[slot, view, i] = coefficients[i]


@rare_step
def score_smoothers(experts: Experts, slot: int, band: int, values: np.ndarray) -> None:
    """This comes before `finish`, which changes the features."""
    origin, opinions = experts.origins[slot], experts.opinions
    for view in range(VIEWS):
        x = experts.features[slot, view]
        form_opinions(x, int(origin.steps), int(origin.age), opinions)
        score(experts.weights[view], band, opinions, values[view] - origin.latest[view])


@rare_step
def finish(experts: Experts, slot: int, values: np.ndarray) -> None:
    """Add the known channels at the forecast step. One that is missing is taken as expected."""
    origin = experts.origins[slot]
    for view in range(VIEWS):
        x, at = experts.features[slot, view], experts.ridges[view].own
        for change in range(CHANGE, experts.parts.shape[1], PARTS):
            x[change] -= origin.smoothed[view]
        for channel in range(VIEWS, len(values)):
            value = x[at] if math.isnan(values[channel]) else values[channel]
            for i in range(at, at + KNOWN_FEATURES):
                x[i] = value - x[i]
            at += KNOWN_FEATURES
        origin.smoothed[view] += origin.latest[view]
        origin.corrected[view] = origin.smoothed[view] + inner(x, experts.coefficients[slot, view])


@rare_step
def learn_corrections(experts: Experts, slot: int, band: int, values: np.ndarray) -> None:
    origin = experts.origins[slot]
    for view in range(VIEWS):
        target, error = values[view] - origin.smoothed[view], values[view] - origin.corrected[view]
        x = experts.features[slot, view]
        learn(experts.ridges[view], band, int(origin.steps), x, target, error)

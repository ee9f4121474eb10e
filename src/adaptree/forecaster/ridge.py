"""Robust ridge regressions, one for each band of steps, that correct the smoothers' forecast.

Each keeps its normal equations, and takes one Gauss-Seidel sweep toward their solution after every
row. That costs what recursive least squares does, but keeps its penalty while it forgets.
"""

import math
from typing import NamedTuple

import numpy as np

from adaptree.simd.compiling import rare_step
from adaptree.simd.lane_math import total
from adaptree.simd.lanes import broadcast, load, store
from adaptree.simd.vectors import STRIDE

FORGETTING = 0.0002
SIZE_RATE = 0.01
HUBER = 2.0  # An error of more typical ones than this pulls no harder.
LEVERAGE = 5.0  # A row whose features pass so many typical errors counts for less.
# The penalties, in rows. Features in the target's units have both. Those of the known columns have
# a small one of the second kind, which is relative to the feature's own size.
PENALTY, RELATIVE_PENALTY, KNOWN_PENALTY = 15.0, 10.0, 0.3
LARGEST = 1e100  # Of a feature over the typical error, so that sums of squares stay finite.


class Ridge(NamedTuple):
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
def learn(ridge: Ridge, band: int, steps: int, x: np.ndarray, target: float, error: float) -> None:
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

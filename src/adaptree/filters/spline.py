"""The spline adaptive filter of Scarpiniti and others: a linear filter, then a learned curve.

References:
    Scarpiniti, Comminiello, Parisi and Uncini (2013). Nonlinear spline adaptive filtering. Signal
        Processing 93(4).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.model import Model
from adaptree.engine.loop import make_kernel
from adaptree.errors import check_choice, check_integer, check_number
from adaptree.filters.common import annealed_step, check_rate, normalised_rate
from adaptree.inputs.bounds import Bounds
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import Kernel, step
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import add_scaled, clamp, dot, inner, padded

MAX_KNOTS = 10_000
CURVE_STEP = 0.05  # Small, so that the curve follows the linear part and does not fight it.
# The curve can undo any shift or stretch of the linear part, so noise would walk the two off the
# knots. Under the normalised step, this much of the linear part's own error holds it in place.
LINEAR_LOSS_WEIGHT = 0.25

# C: the cubic that each of a span's four control points contributes, from u^3 down to 1.
CUBICS = {
    "b-spline": np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6,
    "catmull-rom": np.array([[-1, 3, -3, 1], [2, -5, 4, -1], [-1, 0, 1, 0], [0, 2, 0, 0]]) / 2,
}


class Spline(NamedTuple):
    coefficients: np.ndarray  # w: (1, x).
    bends: np.ndarray  # How far each control point has left the identity, on which it starts.
    rows: np.ndarray  # (1,): how many were learned.

    cubics: np.ndarray
    spacing: float  # dx.
    rate: float  # mu, or 0 for the normalised step.

    # Scratch.
    first: np.ndarray  # (1,): the first control point of the row's span.
    blend: np.ndarray  # (4,): each control point's share of the prediction.
    linear: np.ndarray  # (1,): w.x
    slope: np.ndarray  # (1,): the curve's, at the row.

    def saved(self) -> dict[str, Any]:
        return {"coefficients": self.coefficients, "bends": self.bends, "rows": self.rows}


class SplineFilter(Model):
    """A cubic spline of a linear combination of the inputs. Both are learned.

    Args:
        basis: "b-spline", or "catmull-rom", which passes through its control points.
        knots: How many control points there are. They start on the identity.
        spacing: The distance between them, in standard deviations of the target, or in its units
            if it is not scaled. The curve is flat past (knots - 3) * spacing / 2.
        learning_rate: The step mu, of both parts. None takes a normalised step.
        scale: Whether to standardise inputs and target with running statistics.
        bounds: The lowest and the highest that the target can be. Either may be None.

    >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> y = np.tanh(2 * X[:, 0] - X[:, 1])
    >>> errors = SplineFilter().run(X, y) - y
    >>> bool(np.mean(errors[-1000:] ** 2) < 0.01 * y.var())
    True
    """

    def __init__(
        self,
        *,
        basis: str = "b-spline",
        knots: int = 21,
        spacing: float = 0.5,
        learning_rate: float | None = None,
        scale: bool = True,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(
            basis=check_choice("basis", basis, CUBICS),
            knots=check_integer("knots", knots, 4, MAX_KNOTS),
            spacing=check_number("spacing", spacing, 1e-100, 1e100),
            learning_rate=check_rate(learning_rate),
            scale=scale,
            bounds=bounds,
        )

    def _new_state(self, columns: Columns) -> Spline:
        return Spline(
            coefficients=aligned_zeros((1, padded(len(columns.inputs) + 1))),
            bends=np.zeros(self.knots),
            rows=np.zeros(1),
            cubics=CUBICS[self.basis],
            spacing=self.spacing,
            rate=self.learning_rate or 0.0,
            first=np.zeros(1, np.int64),
            blend=np.zeros(4),
            linear=np.zeros(1),
            slope=np.zeros(1),
        )

    def _kernel(self) -> Kernel:
        return _KERNEL


@step
def predict(spline: Spline, x: np.ndarray, raw: np.ndarray) -> float:
    """Both splines reproduce a line, so the curve is the identity plus the spline of the bends."""
    spans = len(spline.bends) - 3
    linear = spline.linear[0] = dot(spline.coefficients, 0, x)
    if not math.isfinite(linear):
        return linear  # The model has diverged, and NaN must not become an index.
    prediction = clamp(linear, spans * spline.spacing / 2)
    position = prediction / spline.spacing + spans / 2
    first = spline.first[0] = min(max(int(position), 0), spans - 1)
    u, rise = position - first, 0.0
    for k in range(4):
        a, b, c = spline.cubics[0, k], spline.cubics[1, k], spline.cubics[2, k]
        spline.blend[k] = ((a * u + b) * u + c) * u + spline.cubics[3, k]
        prediction += spline.blend[k] * spline.bends[first + k]
        rise += ((3 * a * u + 2 * b) * u + c) * spline.bends[first + k]
    # Past the ends this is the end's slope, not 0, so that the linear part can find its way back.
    spline.slope[0] = 1 + rise / spline.spacing
    return prediction


@step
def update(spline: Spline, x: np.ndarray, target: float, prediction: float, weight: float) -> None:
    error, slope = target - prediction, spline.slope[0]
    gradient, linear_rate = error * slope, spline.rate * weight
    curve_rate = linear_rate
    if spline.rate == 0:
        gradient += LINEAR_LOSS_WEIGHT * (target - spline.linear[0])
        leverage = max(slope * slope, 1.0) * inner(x, x)
        linear_rate = normalised_rate(annealed_step(len(x), spline.rows[0]), weight, leverage)
        curve_rate = normalised_rate(CURVE_STEP, weight, 1.0)
    add_scaled(spline.coefficients, 0, linear_rate * gradient, x)
    for k in range(4):
        spline.bends[spline.first[0] + k] += curve_rate * error * spline.blend[k]
    spline.rows[0] += 1


_KERNEL = make_kernel("SplineFilter", predict, update)

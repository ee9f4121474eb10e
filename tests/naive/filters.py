"""The comparison filters, as their definitions read."""

import itertools
import math

import numpy as np

SPLINES = {
    "b-spline": np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6,
    "catmull-rom": np.array([[-1, 3, -3, 1], [2, -5, 4, -1], [-1, 0, 1, 0], [0, 2, 0, 0]]) / 2,
}

# The functions of order k of one input.
FACTORS = {
    "volterra": lambda x, k: [x**k],
    "fourier": lambda x, k: [math.cos(k * math.pi * x), math.sin(k * math.pi * x)],
    "even-mirror-fourier": lambda x, k: [(math.sin if k % 2 else math.cos)(k * math.pi * x / 2)],
}


def terms(family, order, x):
    found = []
    for orders in itertools.product(range(order + 1), repeat=len(x)):
        if sum(orders) <= order:
            factors = [FACTORS[family](v, k) for v, k in zip(x, orders, strict=True) if k]
            found += map(math.prod, itertools.product(*factors))
    return np.array(found, float)


def gaussian_terms(centres, variance, x):
    heights = np.exp(-((x - centres) ** 2).sum(axis=1) / (2 * variance))
    densities = heights / (2 * np.pi * variance) ** (len(x) / 2)
    return np.outer(densities, [*x, 1]).ravel()


def least_mean_squares(rows, y, w, rate):
    coefficients, predictions = np.zeros(len(rows[0])), []
    for row, target, weight in zip(rows, y, w, strict=True):
        predictions.append(coefficients @ row)
        coefficients += rate * weight * (target - predictions[-1]) * row
    return predictions


def spline_filter(X, y, w, rate, basis, knots, spacing):
    coefficients, predictions = np.zeros(X.shape[1] + 1), []
    points, matrix = spacing * (np.arange(knots) - (knots - 1) / 2), SPLINES[basis]
    for x, target, weight in zip(np.column_stack([X, np.ones(len(X))]), y, w, strict=True):
        z = np.clip(coefficients @ x / spacing + (knots - 1) / 2, 1, knots - 2)
        i = min(int(z), knots - 3)
        u, span = z - i, points[i - 1 : i + 3]
        blend = np.array([u**3, u**2, u, 1]) @ matrix
        slope = np.array([3 * u**2, 2 * u, 1, 0]) @ matrix @ span / spacing
        predictions.append(blend @ span)
        change = rate * weight * (target - predictions[-1])
        coefficients += change * slope * x
        span += change * blend
    return predictions

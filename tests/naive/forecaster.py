"""The forecaster's parts, written slowly from their definitions."""

import numpy as np


def smooth(values, season, rate, level_rates):
    """The mean change at each phase, the remainders, and the last levels of one smoother."""
    changes, remainders = np.zeros(season), [values[0]]
    for t in range(1, len(values)):
        surprise = values[t] - values[t - 1] - changes[t % season]
        remainders.append(remainders[-1] + surprise)
        changes[t % season] += max(rate, 1 / ((t - 1) // season + 1)) * surprise
    levels = []
    for level_rate in level_rates:
        level = 0.0
        for count, remainder in enumerate(remainders[season:], 1):
            level += max(level_rate, 1 / count) * (remainder - level)
        levels.append(level)
    return changes, np.array(remainders), np.array(levels)


def forecast_parts(values, season, rate, level_rates, steps):
    """The change, the drift and each level's distance from the last remainder."""
    changes, remainders, levels = smooth(values, season, rate, level_rates)
    change = sum(changes[(len(values) + step) % season] for step in range(steps))
    return [change, changes.mean() * steps, *(levels - remainders[-1])]


def ridge(X, targets, errors, steps, own, constants):
    """The exact solution of the weighted, penalised normal equations."""
    size, rows = 0.0, []
    for count, (x, error) in enumerate(zip(X, np.abs(errors), strict=True), 1):
        size += max(1 / count, constants.SIZE_RATE) * (error - size)
        variance = size**2 + np.mean(x[:own] ** 2) / constants.LEVERAGE**2
        kept = (1 - constants.FORGETTING) ** (len(X) - count)
        rows.append(kept * min(1, constants.HUBER * size / error) / variance)
    products, moments = X.T * rows @ X, X.T * rows @ targets
    mean_squares, is_own = np.diag(products) / len(X), np.arange(X.shape[1]) < own
    penalties = np.where(
        is_own,
        constants.PENALTY + constants.RELATIVE_PENALTY * mean_squares,
        constants.KNOWN_PENALTY * mean_squares,
    )
    return np.linalg.solve(products + np.diag(np.sqrt(steps) * penalties), moments)

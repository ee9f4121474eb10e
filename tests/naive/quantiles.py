"""The calibrator of docs/intervals.md in float64 NumPy, with interpolation by `np.interp`."""

import numpy as np

COVERAGES = np.array([0.1, 0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99, 0.999, 0.9999])
CHANCES = np.r_[1 - COVERAGES[::-1], 1 + COVERAGES] / 2


def laplace(chances):
    return np.sign(chances - 0.5) * -np.log1p(-abs(2 * chances - 1))


class NaiveCalibrator:
    def __init__(self, size):
        self.knots, self.steps = np.linspace(-1, 1, 8), 0
        self.thresholds = 1.12 * np.sign(CHANCES - 0.5) * np.sqrt(abs(laplace(CHANCES)))
        self.offsets, self.weights = np.zeros((8, 24)), np.zeros(8 + 1 + 2 * size)
        self.novelty_slopes, self.evidence = np.zeros((2, size))

    def look(self, x, novelty, prediction, burst):
        knot = np.sum(self.knots[1:7] < prediction)
        gap = max(self.knots[knot + 1] - self.knots[knot], 1e-6)
        position = knot + np.clip((prediction - self.knots[knot]) / gap, 0, 1)
        hats, x = (1 - abs(position - np.arange(8))).clip(0), x.clip(-3, 3)
        features = np.r_[hats, burst, x, (abs(x) - 0.8) * (x != 0)]
        factor = np.exp(
            np.arcsinh(np.clip(self.weights @ features + self.novelty_slopes @ novelty, -8, 8))
        )
        return features, factor, self.thresholds + hats @ self.offsets

    def quantiles(self, x, novelty, prediction, level, burst, chances):
        _, factor, roots = self.look(x, novelty, prediction, burst)
        values = roots * abs(roots)
        median = values[11:13].mean()
        below = np.minimum.accumulate(np.r_[median, values[11::-1]])
        above = np.maximum.accumulate(np.r_[median, values[12:]])
        rungs = laplace(np.insert(CHANCES, 12, 0.5))
        found = np.interp(laplace(chances), rungs, np.r_[below[::-1], above[1:]])
        return found * (level * factor) ** 2

    def learn(self, x, novelty, prediction, error, weight, level, burst):
        features, factor, thresholds = self.look(x, novelty, prediction, burst)
        size, youth = np.sqrt(abs(error)) / (level * factor), 1 / (self.steps + 100)
        excess, self.steps = min(size, 4.5) - 1, self.steps + 1
        gains = np.r_[[2] * 9, [2 / (3 + features[9:] @ features[9:])] * 2 * len(x)]
        self.weights += excess * min(weight * (0.001 + 1.5 * youth), 0.03) * gains * features
        self.evidence = (self.evidence + weight * novelty**2).clip(max=400)
        rates = weight * (factor + 1 / factor) / (20 + self.evidence) / max(novelty @ novelty, 1)
        self.novelty_slopes += rates * excess * novelty
        change = CHANCES - (thresholds > np.sign(error) * size)
        change *= min(weight * (0.0005 + 0.6 * youth), 0.03) * (1 + abs(thresholds))
        change *= (0.5 / np.sqrt(CHANCES * (1 - CHANCES))).clip(max=15)
        self.thresholds += change
        self.offsets += 5 * np.outer(features[:8], change)
        ranks, span = (np.arange(8) + 0.2) / 7.4, abs(self.knots[7] - self.knots[0]) + 1e-3
        self.knots += span * max(0.0025, 5 * youth) * (ranks - (self.knots > prediction))
        return excess

"""DFT and DAT as the paper defines them: every partition is listed, and has its own weight."""

import numpy as np

FLOOR = 0.01


def partitions(depth, node=0):
    if depth == 0:
        return [[node]]
    left, right = partitions(depth - 1, 2 * node + 1), partitions(depth - 1, 2 * node + 2)
    return [[node]] + [a + b for a in left for b in right]


class NaiveTree:
    """x has the constant 1 last, as in the paper."""

    def __init__(self, depth, inputs, rate, initial_weight, soft, floor=FLOOR, cap=10):
        self.rate, self.soft, self.floor, self.cap = rate, soft, floor, cap
        nodes, inner = 2 ** (depth + 1) - 1, 2**depth - 1
        self.partitions = partitions(depth)
        self.members = np.array([[p in leaves for p in range(nodes)] for leaves in self.partitions])
        self.weights = initial_weight * self.members.sum(axis=1)
        self.models = np.zeros((nodes, inputs + 1))
        self.planes = np.zeros((inner, inputs + 1))
        for node in range(inner):
            for i in range(inputs):
                if i % depth == int(np.log2(node + 1)):
                    self.planes[node, i] = -1

    def separator(self, z):
        return 1 / (1 + np.exp(z))

    def terms(self, x):
        return x

    def gates(self, x):
        if self.soft:
            return self.floor + (1 - 2 * self.floor) * self.separator(self.planes @ x)
        return np.where(self.planes @ x >= 0, 0.0, 1.0)

    def reach(self, gates):
        reach = np.ones(len(self.models))
        for node, gate in enumerate(gates):
            reach[2 * node + 1 : 2 * node + 3] = reach[node] * gate, reach[node] * (1 - gate)
        return reach

    def outputs(self, x, gates):
        return self.members @ (self.reach(gates) * (self.models @ self.terms(x)))

    def slopes(self, x, gates):
        return gates * (1 - gates)

    def update_models(self, terms, y, reach, weight, change):
        self.models += change * np.outer(reach, terms)

    def step(self, x, y, weight=1.0):
        x = np.append(x, 1.0)
        gates = self.gates(x)
        outputs = self.outputs(x, gates)
        prediction = self.weights @ outputs
        change = self.rate * weight * (y - prediction)
        far = self.floor * (1 - self.floor)
        for node, slope in enumerate(self.slopes(x, gates) if self.soft else []):
            # The prediction is linear in each gate, so this difference is its derivative.
            opened, shut = gates.copy(), gates.copy()
            opened[node], shut[node] = 1, 0
            sigma = self.weights @ (self.outputs(x, opened) - self.outputs(x, shut))
            self.planes[node] -= change / far * sigma * min(slope, self.cap * far) * x
        self.update_models(self.terms(x), y, self.reach(gates), weight, change)
        self.weights = self.weights + change * outputs
        return prediction


class NaiveAlgebraicTree(NaiveTree):
    def separator(self, z):
        return 0.5 - z / (2 * np.sqrt(4 + z * z))

    def slopes(self, x, gates):
        fall = 2 * (4 + (self.planes @ x) ** 2) ** -1.5
        return self.floor * (1 - self.floor) + (1 - 2 * self.floor) ** 2 * fall


class NaiveLeastSquaresTree(NaiveTree):
    """Each node solves its ridge regression anew at every row."""

    grams = moments = 0.0

    def update_models(self, terms, y, reach, weight, change):
        self.grams += weight * reach[:, None, None] * np.outer(terms, terms)
        self.moments += weight * y * np.outer(reach, terms)
        ridged = self.grams + np.eye(len(terms))
        self.models = np.linalg.solve(ridged, self.moments[..., None])[..., 0]


def vovk_azoury_warmuth(estimates, y, w):
    """The forecaster's predictions, with a = 1. A row counts once until its weight is known."""
    gram, moment, predictions = np.eye(estimates.shape[1]), np.zeros(estimates.shape[1]), []
    for row, target, weight in zip(estimates, y, w, strict=True):
        predictions.append(moment @ np.linalg.solve(gram + np.outer(row, row), row))
        gram += weight * np.outer(row, row)
        moment += weight * target * row
    return predictions


class NaiveCTW(NaiveTree):
    """Exponential weights on every partition, from a prior that halves at each choice."""

    def __init__(self, depth, inputs, rate, bound):
        super().__init__(depth, inputs, rate, 0, soft=False)
        inner = len(self.planes)
        choices = [len(leaves) - 1 + sum(p < inner for p in leaves) for leaves in self.partitions]
        self.log_prior, self.a = np.log(0.5) * np.array(choices), 4 * bound**2
        self.losses = np.zeros(len(self.partitions))

    def posterior(self):
        logs = self.log_prior - self.losses / (2 * self.a)
        return np.exp(logs - np.logaddexp.reduce(logs))

    def step(self, x, y, weight=1.0):
        x = np.append(x, 1.0)
        gates = self.gates(x)
        outputs = self.outputs(x, gates)
        prediction = self.posterior() @ outputs
        self.losses += weight * (y - outputs) ** 2
        self.models += self.rate * weight * np.outer(self.reach(gates) * (y - self.models @ x), x)
        return prediction

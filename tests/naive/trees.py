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

    def __init__(self, depth, inputs, rate, initial_weight, soft):
        self.rate, self.soft = rate, soft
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

    def gates(self, x):
        if self.soft:
            return FLOOR + (1 - 2 * FLOOR) / (1 + np.exp(self.planes @ x))
        return np.where(self.planes @ x >= 0, 0.0, 1.0)

    def reach(self, gates):
        reach = np.ones(len(self.models))
        for node, gate in enumerate(gates):
            reach[2 * node + 1 : 2 * node + 3] = reach[node] * gate, reach[node] * (1 - gate)
        return reach

    def outputs(self, x, gates):
        return self.members @ (self.reach(gates) * (self.models @ x))

    def step(self, x, y, weight=1.0):
        x = np.append(x, 1.0)
        gates = self.gates(x)
        outputs = self.outputs(x, gates)
        prediction = self.weights @ outputs
        change = self.rate * weight * (y - prediction)
        for node, gate in enumerate(gates if self.soft else []):
            # The prediction is linear in each gate, so this difference is its derivative.
            opened, shut = gates.copy(), gates.copy()
            opened[node], shut[node] = 1, 0
            sigma = self.weights @ (self.outputs(x, opened) - self.outputs(x, shut))
            slope = min(gate * (1 - gate), 10 * FLOOR * (1 - FLOOR))
            self.planes[node] -= change / (FLOOR * (1 - FLOOR)) * sigma * slope * x
        self.models += change * np.outer(self.reach(gates), x)
        self.weights = self.weights + change * outputs
        return prediction

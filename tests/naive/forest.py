"""The Forest of docs/forest.md in float64 NumPy: one tree at a time, with full matrices.

It takes inputs as they are, and they must all vary from the first row on. A tree's gradient is
taken by the complex step, so no derivative is worked out by hand.
"""

import copy

import numpy as np

from adaptree.forest.ensemble import hyperparameter
from tests.naive.quantiles import NaiveCalibrator

STEP = 1e-30


def within_groups(size, group):
    return np.equal.outer(np.arange(size) // group, np.arange(size) // group)


def track(noise, error, rate, outlier):
    return noise + rate * (min(error**2, max(outlier / 20 * noise, 9)) - noise)


class Linear:
    def __init__(self, size, prior):
        self.weights, self.covariance = np.zeros(size), prior * np.eye(size)
        self.prior, self.noise = prior, 1.0

    def learn(self, x, error, weight, outlier):
        gain = self.covariance @ x
        variance = max(self.noise, error**2 / outlier) / weight + x @ gain
        self.weights += gain * error / variance
        self.covariance -= np.outer(gain, gain) / variance * within_groups(len(x), 36)

    def drift(self, drift):
        self.covariance += drift * np.diag(self.covariance.diagonal() < self.prior)


def hats(x):
    """Each input's share in each knot, on the coarse grid and then on the fine one."""
    along = 0.5 + 0.5 * x[:, None] / np.hypot(2, x[:, None])
    return np.hstack([(1 - abs(along * n - np.arange(n + 1))).clip(0) for n in (8, 40)])


class Tree:
    def __init__(self, splits, setting, replayed):
        (self.inner, size), self.hyperparameter = splits.shape, setting
        priors = [setting("model prior"), setting("split prior")]
        self.priors = np.repeat(priors, [self.inner + 1, self.inner]) / size
        drifts = [setting("model drift"), setting("split drift")]
        self.drifts = self.priors * np.repeat(drifts, [self.inner + 1, self.inner])
        self.drifts *= 0.1 if replayed else 1
        self.level_drift = 0 if replayed else setting("level drift")
        self.weights = np.vstack([np.zeros((self.inner + 1, size)), splits / np.sqrt(size)])
        self.covariances = self.priors[:, None, None] * np.eye(size)
        self.bend_priors = setting("bend prior") * np.repeat([1, 0.08], [9, 41])
        self.bends = np.zeros((size - 1, 50))
        self.bend_variances = self.bends + self.bend_priors
        self.amplitudes = np.ones(size - 1)
        self.amplitude_variances = self.amplitudes * setting("amplitude prior")
        self.noise = 1.0

    def warped(self, x):
        return np.r_[1, self.amplitudes * (x + (self.bends * hats(x)).sum(axis=1))]

    def output(self, responses, node=0):
        if node >= self.inner:
            return 0 if node else responses[0]
        side = responses[1 + self.inner + node]
        soft = side / np.sqrt(4 + side**2)
        right = (1 + 1.5 * soft - 0.5 * soft**3) / 2
        own = responses[1 + node]
        below = [self.output(responses, 2 * node + child) for child in (1, 2)]
        whole = (1 - right) * (below[0] - own) + right * (below[1] + own)
        return whole if node else whole + responses[0]

    def predict(self, x):
        return self.output(self.weights @ self.warped(x))

    def learn(self, x, error, weight, outlier, updates, rows):
        """`rows` is since the last update. Returns the slopes in the inputs, bends left out."""
        z = self.warped(x)
        nudged = self.weights @ z + 1j * STEP * np.eye(len(self.weights))
        gradients = np.array([self.output(responses).imag / STEP for responses in nudged])
        slopes = (gradients @ self.weights)[1:] * self.amplitudes
        by_bend, by_amplitude = slopes[:, None] * hats(x), slopes * z[1:] / self.amplitudes
        gains = gradients[:, None] * (self.covariances @ z)
        bend_gains, amplitude_gains = (
            self.bend_variances * by_bend,
            self.amplitude_variances * by_amplitude,
        )

        own = gradients @ gains @ z
        variance = max(self.noise, error**2 / outlier) / weight + own
        variance += np.sum(bend_gains * by_bend) + amplitude_gains @ by_amplitude
        self.weights += gains * error / variance
        self.bends += bend_gains * error / variance
        self.amplitudes *= 1 + (amplitude_gains * error / variance).clip(-0.2, 0.2)
        self.amplitudes = self.amplitudes.clip(0.02, 20)

        outer = gains[:, :, None] * gains[:, None, :] * within_groups(len(z), 9)
        noises = rows * self.noise
        turns = 1 if updates < 4096 else 3
        growth = 5e-7 * self.covariances + turns * (self.drifts * noises)[:, None, None]
        change = growth * np.eye(len(z)) - turns * outer / (variance + (turns - 1) * own)
        self.covariances[updates % turns :: turns] += change[updates % turns :: turns]
        self.covariances[0, 0, 0] += self.level_drift * noises
        self.bend_variances += 1e-5 * self.bend_priors * noises * hats(x)
        self.bend_variances -= bend_gains**2 / variance
        self.bend_variances = self.bend_variances.clip(max=self.bend_priors)
        self.amplitude_variances += (
            1e-5 * self.hyperparameter("amplitude prior") - amplitude_gains**2 / variance
        )
        self.amplitude_variances = self.amplitude_variances.clip(
            max=self.hyperparameter("amplitude prior")
        )
        return slopes

    def bound_covariances(self):
        variances = self.covariances.diagonal(axis1=1, axis2=2)
        factors = np.sqrt((10 * self.priors[:, None] / variances).clip(max=1))
        self.covariances *= factors[:, :, None] * factors[:, None, :]


class Memory:
    """A row is its key, its error, its target and its weight. The latest comes first."""

    def __init__(self, inputs):
        self.latest = np.empty((0, inputs + 3))
        self.cells, self.centres, self.usage = (
            [self.latest] * 16,
            np.zeros((16, inputs)),
            np.ones(16),
        )
        self.relevance, self.metric = np.zeros(inputs), np.full(inputs, 1 / inputs)
        self.sharpness, self.arrivals = 1.0, np.zeros(16, int)

    def distances(self, keys, key):
        gaps = (keys - key) * np.trunc(32767 * np.sqrt(self.metric)) // 2**16
        return (gaps**2).sum(axis=1)

    def closeness(self, rows, key):
        distances = self.distances(rows[:, :-3], key) / (2000 * 32767 / 2**16) ** 2
        return 1 / (1 + self.sharpness * distances).clip(max=1000)

    def estimates(self, key, guess, delay=0):
        self.cell = np.argmin((self.distances(self.centres, key) + 1) * self.usage)
        self.cell *= self.arrivals.sum() >= 128
        ages = delay + np.arange(1, len(self.latest) + 1)
        fresh = self.latest[:, -1] * self.closeness(self.latest, key) ** 2 / (1 + (ages / 3) ** 2)
        fresh *= ages <= 16
        latest = fresh @ self.latest[:, -3] / (fresh.sum() + 0.08)
        return [*self.nearby(self.cells[self.cell], key, guess), latest]

    def nearby(self, rows, key, guess):
        (errors, targets, weights), closeness = rows[:, -3:].T, self.closeness(rows, key)
        wide, narrow = weights * closeness**4, weights * closeness**8
        self.crowd = wide.sum()
        return (
            wide @ (targets - guess) / (wide.sum() + 0.6),
            narrow @ errors / (narrow.sum() + 0.04),
        )

    def store_row(self, row, rows):
        self.arrivals[self.cell] += 1
        self.latest = np.vstack([row, self.latest[:15]])
        cell = rows // 8 if rows < 128 else self.cell
        for each in range(16) if rows < 128 else [cell]:
            self.cells[each] = np.vstack([row, self.cells[each][:127]])
        gap = row[:-3] - self.centres[cell]
        self.centres[cell] += (
            gap if rows < 128 or self.usage[cell] < 0.3 else np.floor(gap / 64 + 0.5)
        )
        self.usage += 0.001 * (16 * (np.arange(16) == cell) - self.usage)
        self.sharpness = np.clip(self.sharpness * 1.02 ** (1 if self.crowd > 3 else -1), 0.01, 1e4)


class Member:
    def __init__(self, inputs, depth, trees, seed, replayed):
        shape = inputs + 1, -(-trees // 8), 2**depth - 1, 8
        noise = np.random.RandomState([seed, 1] if replayed else seed).standard_normal(shape)
        self.trees = [
            Tree(
                noise[:, k // 8, :, k % 8].T,
                lambda name, k=k: float(hyperparameter(name, 1)[0, k % 8]),
                replayed,
            )
            for k in range(trees)
        ]
        self.linear, self.mixer = Linear(inputs + 1, 3), Linear(4 + trees, 0.08)
        self.mixer.covariance[3, 3] = 1
        self.rows = self.updates = self.passed = self.credit = self.bias = 0
        self.outlier = 200

    def guess(self, x):
        self.outputs = clipped = np.array([tree.predict(x) for tree in self.trees])
        if len(clipped) > 2:
            centre = np.sort(clipped)[1:-1].mean()
            limit = 3 * np.sqrt(np.mean([tree.noise for tree in self.trees]))
            clipped = clipped.clip(centre - limit, centre + limit)
        self.line, self.mean = self.linear.weights @ np.r_[1, x], clipped.mean()
        self.experts = np.r_[self.line, clipped] - self.mean
        return self.mean + self.mixer.weights[3:] @ self.experts + self.bias

    def learn(self, x, y, error, weight, estimates, relevance):
        rate = max(3 / (self.rows + 4), min(0.004, 4 / self.outlier), 0.0015) * min(weight, 1)
        outlier = self.outlier if abs(error) > 0.5 else 200
        self.mixer.learn(np.r_[estimates, self.experts], error, weight, outlier)
        errors = (2 * (y - self.outputs) + y - self.mean) / 3
        # The first row only shows the trees which inputs vary.
        pupils = list(zip(self.trees, errors, strict=True)) if self.rows else []
        surprise = weight * sum(e**2 / tree.noise for tree, e in pupils) / len(errors)
        bar = 1.2 * (self.rows + 1) / (self.rows + 1001)
        chance = np.clip(surprise / bar, 0.25, 1) if pupils else 1
        self.credit += int(chance * 2**16) / 2**16
        self.passed += 1
        if self.credit >= 1:
            self.linear.learn(np.r_[1, x], y - self.line, weight / chance, outlier)
            step = weight / chance, outlier, self.updates, self.passed
            if slopes := [tree.learn(x, e, *step) for tree, e in pupils]:
                relevance += min(rate / chance, 1) * (np.mean(slopes, axis=0) ** 2 - relevance)
            self.credit, self.updates, self.passed = self.credit - 1, self.updates + 1, 0

        largest = 0.1 * np.sqrt(self.mixer.noise)
        self.bias = np.clip(self.bias + 0.0003 * weight * error, -largest, largest)
        ratio = min(error**2 / self.mixer.noise, outlier, 2000) * (abs(error) > 0.5)
        self.outlier = max(self.outlier * (1 - 1 / 2000), 4 * ratio, 200)
        self.linear.noise = track(self.linear.noise, y - self.line, rate, outlier)
        self.mixer.noise = track(self.mixer.noise, error, rate, outlier)
        for tree, e in pupils:
            tree.noise = max(track(tree.noise, e, rate, outlier), 1e-5)
        self.rows += 1
        if self.rows % 64 == 0:
            self.linear.drift(64 * 1e-7 * self.linear.noise)
            self.mixer.drift(64 * 1e-6)
            for tree in self.trees:
                tree.bound_covariances()


class Blend(Linear):
    def __init__(self, start):
        super().__init__(4, 0.03)
        self.weights += start
        self.tests = self.position = 0
        self.level = 1.0

    def learn(self, x, error, weight, outlier, noise):
        self.noise = noise
        super().learn(x, error, weight, outlier)
        self.drift(5e-7)


class NaiveForest:
    def __init__(self, inputs, depth, trees, seed, delays):
        self.online, self.replayed = (Member(inputs, depth, trees, seed, r) for r in (False, True))
        self.memory, self.delays, self.random, self.kept = Memory(inputs), delays, seed, []
        self.blends = [Blend(0), *(Blend([0.5, 0, 0, 0.25]) for _ in range(10))]
        self.unit, self.calibrator = 1.0, NaiveCalibrator(inputs + 1)
        self.copies = [{"age": 0, "life": 0} for _ in range(3)]

    def uniform(self):
        self.random = (self.random * 6364136223846793005 + 1442695040888963407) % 2**64
        return (self.random >> 32) / 2**32

    def key(self, x):
        return np.trunc(2000 * x.astype(np.float32)) * (self.online.rows > 0)  # It has 16 bits.

    def step(self, x, y, weight):
        online, memory, key = self.online, self.memory, self.key(x)
        guess = online.guess(x)
        estimates = memory.estimates(key, guess)
        prediction = own = guess + online.mixer.weights[:3] @ estimates
        if self.delays:
            blended = np.r_[self.replayed.guess(x) - guess, estimates]
            prediction = own + self.blends[0].weights @ blended
            outlier = online.outlier if abs(y - prediction) > 0.5 else 200
            self.blends[0].learn(blended, y - prediction, weight, outlier, online.mixer.noise)
        before, limit = copy.deepcopy(memory), 10 * np.sqrt(online.mixer.noise)
        error = np.clip(y - guess, -limit, limit)
        memory.store_row(np.r_[key, error, guess + error, weight], online.rows)
        online.learn(x, y, y - own, weight, estimates, memory.relevance)
        if online.rows % 64 == 0:
            memory.metric = (memory.relevance + 1e-9) / (memory.relevance + 1e-9).sum()
        if self.delays:
            self.kept.append((np.rint(2000 * x) / 2000, y, weight))
            self.replay()
            root = min(np.sqrt(abs(y - prediction)), 10 * self.unit)
            self.unit += 3 / (len(self.kept) + 3) * (root - self.unit)
            self.test_copies(x, y, key, before)
        return prediction

    def replay(self):
        for _ in range(int(2 + self.uniform())):  # The replay_rate is 2 for thousands of rows.
            x, y, weight = self.kept[int(self.uniform() * len(self.kept))]
            self.replayed.learn(x, y, y - self.replayed.guess(x), weight, [0] * 3, 0.0)

    def test_copies(self, x, y, key, memory):
        chance = self.uniform() / 2
        for frozen, cycle, first, rate in zip(
            self.copies, (31, 293, 1201), (1, 24, 200), (0.6, 6, 30), strict=True
        ):
            age = frozen["age"]
            if age >= first and chance * age < rate:
                guess = frozen["online"].guess(x)
                hidden = (memory.arrivals - frozen["arrivals"])[memory.cell]
                nearby = memory.nearby(memory.cells[memory.cell][hidden:127], key, guess)
                then = copy.copy(memory)
                then.latest = memory.latest[age:15]
                latest = then.estimates(key, guess, age)[2]
                blended = np.r_[frozen["replayed"].guess(x) - guess, nearby, latest]
                lasting = guess + frozen["online"].mixer.weights[:2] @ nearby
                self.test(age, x, y, lasting, blended, frozen["unit"])
            frozen["age"] += 1
            if frozen["age"] > frozen["life"]:
                now = {"online": self.online, "replayed": self.replayed, "unit": self.unit}
                frozen.update(copy.deepcopy(now), age=0, life=min(cycle, len(self.kept)))
                frozen["arrivals"] = self.memory.arrivals.copy()

    def test(self, age, x, y, lasting, blended, unit):
        place = int(np.log(age) / np.log(4) + 1.5)
        blend, shorter = self.blends[place], self.blends[place - 1]
        if not blend.tests and place > 1:
            blend.weights, blend.level = shorter.weights.copy(), shorter.level
        prediction, level = lasting + blend.weights @ blended, unit * blend.level
        noise, rate = max(3 * level**4, self.online.mixer.noise), 2 / (blend.tests + 2)
        blend.learn(blended, y - prediction, 0.2, self.online.outlier / 10, noise)
        excess = self.calibrator.learn(np.r_[1, x], prediction, y - prediction, level, 0)
        blend.level *= 1 + min(rate, 0.25) * excess
        blend.position += rate * (np.log(age) / np.log(4) - blend.position)
        blend.tests += 1

    def predict_late(self, x, delay):
        guess, measured = self.online.guess(x), [b for b in self.blends[1:] if b.tests >= 8]
        estimates = self.memory.estimates(self.key(x), guess, delay)
        positions, table = [b.position for b in measured], np.array([b.weights for b in measured])
        weights = [np.interp(np.log(delay) / np.log(4), positions, column) for column in table.T]
        lasting = guess + self.online.mixer.weights[:2] @ estimates[:2]
        return lasting + weights @ np.r_[self.replayed.guess(x) - guess, estimates]

"""The Forest of docs/forest.md in float64 NumPy: one tree at a time, with full matrices.

It takes inputs as they are, and they must all vary from the first row on. A tree's gradient is
taken by the complex step, so no derivative is worked out by hand.
"""

import numpy as np

from adaptree.forest.hyperparameters import hyperparameter

STEP = 1e-30


def within_groups(size, group):
    return np.equal.outer(np.arange(size) // group, np.arange(size) // group)


def track(noise, error, rate):
    return noise + rate * (min(error**2, max(10 * noise, 9)) - noise)


class Linear:
    def __init__(self, size, prior):
        self.weights, self.covariance = np.zeros(size), prior * np.eye(size)
        self.prior, self.noise = prior, 1.0

    def learn(self, x, error, weight):
        gain = self.covariance @ x
        variance = max(self.noise, 0.005 * error**2) / weight + x @ gain
        self.weights += gain * error / variance
        self.covariance -= np.outer(gain, gain) / variance * within_groups(len(x), 36)

    def drift(self, drift):
        self.covariance += drift * np.diag(self.covariance.diagonal() < self.prior)


def hats(x):
    """Each input's share in each knot, on the coarse grid and then on the fine one."""
    along = 0.5 + 0.5 * x[:, None] / np.hypot(2, x[:, None])
    return np.hstack([(1 - abs(along * n - np.arange(n + 1))).clip(0) for n in (8, 40)])


class Tree:
    def __init__(self, splits, temperament):
        (self.inner, size), self.hyperparameter = splits.shape, temperament
        priors = [temperament("model prior"), temperament("split prior")]
        self.priors = np.repeat(priors, [self.inner + 1, self.inner]) / size
        drifts = [temperament("model drift"), temperament("split drift")]
        self.drifts = self.priors * np.repeat(drifts, [self.inner + 1, self.inner])
        self.weights = np.vstack([np.zeros((self.inner + 1, size)), splits / np.sqrt(size)])
        self.covariances = self.priors[:, None, None] * np.eye(size)
        self.bend_priors = temperament("bend prior") * np.repeat([1, 0.08], [9, 41])
        self.bends = np.zeros((size - 1, 50))
        self.bend_variances = self.bends + self.bend_priors
        self.amplitudes = np.ones(size - 1)
        self.amplitude_variances = self.amplitudes * temperament("amplitude prior")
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

    def learn(self, x, error, weight, updates, rows):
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
        variance = max(self.noise, 0.005 * error**2) / weight + own
        variance += np.sum(bend_gains * by_bend) + amplitude_gains @ by_amplitude
        self.weights += gains * error / variance
        self.bends += bend_gains * error / variance
        self.amplitudes *= 1 + (amplitude_gains * error / variance).clip(-0.2, 0.2)
        self.amplitudes = self.amplitudes.clip(0.02, 20)

        outer = gains[:, :, None] * gains[:, None, :] * within_groups(len(z), 9)
        noises = rows * self.noise
        turns = 1 if updates < 16_384 else 3
        growth = 5e-7 * self.covariances + turns * (self.drifts * noises)[:, None, None]
        change = growth * np.eye(len(z)) - turns * outer / (variance + (turns - 1) * own)
        self.covariances[updates % turns :: turns] += change[updates % turns :: turns]
        self.covariances[0, 0, 0] += self.hyperparameter("level drift") * noises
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
        self.sharpness = 1.0

    def distances(self, keys, key):
        gaps = (keys - key) * np.trunc(32767 * np.sqrt(self.metric)) // 2**16
        return (gaps**2).sum(axis=1)

    def closeness(self, rows, key):
        distances = self.distances(rows[:, :-3], key) / (2000 * 32767 / 2**16) ** 2
        return 1 / (1 + self.sharpness * distances).clip(max=1000)

    def recall(self, key, guess):
        self.cell = np.argmin((self.distances(self.centres, key) + 1) * self.usage)
        errors, targets, weights = self.cells[self.cell][:, -3:].T
        closeness = self.closeness(self.cells[self.cell], key)
        wide, narrow = weights * closeness**4, weights * closeness**8
        ages = np.arange(1, len(self.latest) + 1)
        fresh = self.latest[:, -1] * self.closeness(self.latest, key) ** 2 / (1 + (ages / 3) ** 2)
        self.crowd = wide.sum()
        return [
            wide @ (targets - guess) / (wide.sum() + 0.6),
            narrow @ errors / (narrow.sum() + 0.04),
            fresh @ self.latest[:, -3] / (fresh.sum() + 0.08),
        ]

    def memorise(self, row, rows):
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


class NaiveForest:
    def __init__(self, inputs, depth, trees, seed):
        lanes = -(-trees // 8) * 8
        shape = inputs + 1, lanes // 8, 2**depth - 1, 8
        noise = np.random.RandomState(seed).standard_normal(shape)
        self.trees = [
            Tree(
                noise[:, k // 8, :, k % 8].T,
                lambda name, k=k: float(hyperparameter(name, 8)[0, k % 8]),
            )
            for k in range(trees)
        ]
        self.linear, self.mixer = Linear(inputs + 1, 3), Linear(4 + trees, 0.08)
        self.mixer.covariance[3, 3] = 1
        self.memory, self.rows, self.updates, self.passed = Memory(inputs), 0, 0, 0
        self.credit = 0.0

    def step(self, x, y, weight):
        extended = np.r_[1, x]
        outputs = np.array([tree.predict(x) for tree in self.trees])
        deviations = outputs
        if len(outputs) > 2:
            centre = np.sort(outputs)[1:-1].mean()
            limit = 3 * np.sqrt(np.mean([tree.noise for tree in self.trees]))
            deviations = outputs.clip(centre - limit, centre + limit)
        linear, mean = self.linear.weights @ extended, deviations.mean()
        experts = np.r_[linear, deviations] - mean
        guess = mean + self.mixer.weights[3:] @ experts
        key = np.trunc(2000 * x.astype(np.float32)) * (self.rows > 0)  # The keys have 16 bits.
        estimates = self.memory.recall(key, guess)
        prediction = guess + self.mixer.weights[:3] @ estimates

        rate = max(3 / (self.rows + 4), 0.004) * min(weight, 1)
        self.linear.noise = track(self.linear.noise, y - linear, rate)
        self.mixer.noise = track(self.mixer.noise, y - prediction, rate)
        self.mixer.learn(np.r_[estimates, experts], y - prediction, weight)
        limit = 10 * np.sqrt(self.mixer.noise)
        error = np.clip(y - guess, -limit, limit)
        self.memory.memorise(np.r_[key, error, guess + error, weight], self.rows)
        self.teach(x, y - linear, (2 * (y - outputs) + y - mean) / 3, weight, rate)
        self.rows += 1
        if self.rows % 64 == 0:
            self.keep_up()
        return prediction

    def teach(self, x, linear_error, errors, weight, rate):
        # The first row only shows the trees which inputs vary.
        pupils = list(zip(self.trees, errors, strict=True)) if self.rows else []
        surprise = weight * sum(error**2 / tree.noise for tree, error in pupils) / len(errors)
        for tree, error in pupils:
            tree.noise = max(track(tree.noise, error, rate), 1e-5)
        bar = 1.2 * (self.rows + 1) / (self.rows + 1001)
        chance = np.clip(surprise / bar, 0.25, 1) if pupils else 1
        self.credit += int(chance * 2**16) / 2**16
        if self.credit < 1:
            self.passed += 1
            return
        self.credit, weight, rate = self.credit - 1, weight / chance, min(rate / chance, 1)
        self.linear.learn(np.r_[1, x], linear_error, weight)
        if slopes := [t.learn(x, e, weight, self.updates, self.passed + 1) for t, e in pupils]:
            self.memory.relevance += rate * (np.mean(slopes, axis=0) ** 2 - self.memory.relevance)
        self.updates, self.passed = self.updates + 1, 0

    def keep_up(self):
        relevance = self.memory.relevance + 1e-9
        self.memory.metric = relevance / relevance.sum()
        self.linear.drift(64 * 1e-7 * self.linear.noise)
        self.mixer.drift(64 * 3e-6)
        for tree in self.trees:
            tree.bound_covariances()

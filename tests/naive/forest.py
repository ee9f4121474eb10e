"""The Forest of docs/forest.md in float64 NumPy: one tree at a time, with full matrices.

It takes inputs as they are, and they must all vary from the first row on. A tree's gradient is
taken by the complex step, so no derivative is worked out by hand.
"""

import numpy as np

from adaptree.forest.temperaments import trait

STEP = 1e-30


def within_groups(size, group):
    return np.equal.outer(np.arange(size) // group, np.arange(size) // group)


def track(noise, error, rate):
    return noise + rate * (min(error**2, 100 * noise) - noise)


class Linear:
    def __init__(self, size, prior):
        self.weights, self.covariance = np.zeros(size), prior * np.eye(size)
        self.prior, self.noise = prior, 1.0

    def learn(self, x, error, weight, rate, drift, caution):
        self.noise = track(self.noise, error, rate)
        gain = self.covariance @ x
        variance = max(self.noise, caution * error**2) / weight + x @ gain
        self.weights += gain * error / variance
        self.covariance -= np.outer(gain, gain) / variance * within_groups(len(x), 32)
        self.covariance += drift * np.diag(self.covariance.diagonal() < self.prior)


def hats(x):
    """Each input's share in each knot, on the coarse grid and then on the fine one."""
    along = 0.5 + 0.5 * x[:, None] / np.hypot(2, x[:, None])
    return np.hstack([(1 - abs(along * n - np.arange(n + 1))).clip(0) for n in (8, 40)])


class Tree:
    def __init__(self, splits, temperament):
        (self.inner, size), self.trait = splits.shape, temperament
        levels = np.log2(np.arange(self.inner) + 1).astype(int)
        models = temperament("model prior") * 0.8 ** np.r_[0, levels + 1]
        self.priors = np.r_[models, np.full(self.inner, temperament("split prior"))] / size
        drifts = [temperament("model drift"), temperament("split drift")]
        self.drifts = self.priors * np.repeat(drifts, [self.inner + 1, self.inner])
        self.weights = np.vstack([np.zeros((self.inner + 1, size)), splits / np.sqrt(size)])
        self.covariances = self.priors[:, None, None] * np.eye(size)
        self.bend_priors = temperament("bend prior") * np.repeat([1, 0.06], [9, 41])
        self.bends = np.zeros((size - 1, 50))
        self.bend_variances = self.bends + self.bend_priors
        self.volumes = np.ones(size - 1)
        self.volume_variances = self.volumes * temperament("volume prior")
        self.noise = 1.0

    def warped(self, x):
        return np.r_[1, self.volumes * (x + (self.bends * hats(x)).sum(axis=1))]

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

    def learn(self, x, error, weight, rate, rows):
        """Returns the slopes in the inputs, leaving out the bends."""
        z = self.warped(x)
        nudged = self.weights @ z + 1j * STEP * np.eye(len(self.weights))
        gradients = np.array([self.output(responses).imag / STEP for responses in nudged])
        slopes = (gradients @ self.weights)[1:] * self.volumes
        by_bend, by_volume = slopes[:, None] * hats(x), slopes * z[1:] / self.volumes
        gains = gradients[:, None] * (self.covariances @ z)
        bend_gains, volume_gains = self.bend_variances * by_bend, self.volume_variances * by_volume

        self.noise = max(track(self.noise, error, rate), 1e-5)
        own = gradients @ gains @ z
        variance = max(self.noise, 0.005 * error**2) / weight + own
        variance += np.sum(bend_gains * by_bend) + volume_gains @ by_volume
        self.weights += gains * error / variance
        self.bends += bend_gains * error / variance
        self.volumes *= 1 + (volume_gains * error / variance).clip(-0.2, 0.2)
        self.volumes = self.volumes.clip(0.02, 20)

        outer = gains[:, :, None] * gains[:, None, :] * within_groups(len(z), 9)
        turns = 1 if rows < 32_768 else 3
        growth = 5e-7 * self.covariances + turns * (self.drifts * self.noise)[:, None, None]
        change = growth * np.eye(len(z)) - turns * outer / (variance + (turns - 1) * own)
        self.covariances[rows % turns :: turns] += change[rows % turns :: turns]
        self.covariances[0, 0, 0] += self.trait("level drift") * self.noise
        self.bend_variances += 1e-5 * self.bend_priors * self.noise * hats(x)
        self.bend_variances -= bend_gains**2 / variance
        self.bend_variances = self.bend_variances.clip(max=self.bend_priors)
        self.volume_variances += 1e-5 * self.trait("volume prior") - volume_gains**2 / variance
        self.volume_variances = self.volume_variances.clip(max=self.trait("volume prior"))
        return slopes

    def bound_covariances(self):
        variances = self.covariances.diagonal(axis1=1, axis2=2)
        factors = np.sqrt((10 * self.priors[:, None] / variances).clip(max=1))
        self.covariances *= factors[:, :, None] * factors[:, None, :]


class NaiveForest:
    def __init__(self, inputs, depth, trees, seed, memory):
        lanes = -(-trees // 8) * 8
        shape = inputs + 1, lanes // 8, 2**depth - 1, 8
        noise = np.random.RandomState(seed).standard_normal(shape)
        self.trees = [
            Tree(noise[:, k // 8, :, k % 8].T, lambda name, k=k: float(trait(name, 8)[0, k % 8]))
            for k in range(trees)
        ]
        self.linear, self.mixer = Linear(inputs + 1, 3), Linear(5 + trees, 0.07)
        self.mixer.covariance[4, 4] = 1
        self.past, self.memory = np.empty((0, inputs + 3)), memory  # The latest row first.
        self.relevance, self.metric = np.zeros(inputs), np.full(inputs, 1 / inputs)
        self.sharpness, self.rows = 1.0, 0

    def hints(self, x, guess):
        errors, targets, weights = self.past[:, -3:].T
        gaps = np.trunc(2000 * self.past[:, :-3]) - np.trunc(2000 * x)  # The keys have 16 bits.
        gaps = gaps * np.trunc(32767 * np.sqrt(self.metric)) // 2**16
        distances = (gaps**2).sum(axis=1) / (2000 * 32767 / 2**16) ** 2
        closeness = 1 / (1 + self.sharpness * distances).clip(max=1000)
        ages = np.arange(1, len(errors) + 1)
        wide, narrow = weights * closeness**4, weights * closeness**8
        latest = weights * closeness**2 * (ages <= 16) / (1 + (ages / 4) ** 2)
        return wide.sum(), [
            wide @ errors / (wide.sum() + 0.5),
            wide @ (targets - guess) / (wide.sum() + 0.5),
            narrow @ errors / (narrow.sum() + 0.08),
            latest @ errors / (latest.sum() + 0.2),
        ]

    def step(self, x, y, weight):
        extended = np.r_[1, x]
        outputs = np.array([tree.predict(x) for tree in self.trees])
        says = outputs
        if len(outputs) > 2:
            centre = np.sort(outputs)[1:-1].mean()
            leash = 3 * np.sqrt(np.mean([tree.noise for tree in self.trees]))
            says = outputs.clip(centre - leash, centre + leash)
        linear, mean = self.linear.weights @ extended, says.mean()
        opinions = np.r_[linear, says] - mean
        guess = mean + self.mixer.weights[4:] @ opinions
        crowd, hints = self.hints(x, guess)
        prediction = guess + self.mixer.weights[:4] @ hints

        rate = max(3 / (self.rows + 4), 0.004) * min(weight, 1)
        if self.rows:  # The first row only shows which inputs vary.
            errors = 0.7 * (y - outputs) + 0.3 * (y - mean)
            slopes = [
                t.learn(x, e, weight, rate, self.rows)
                for t, e in zip(self.trees, errors, strict=True)
            ]
            self.relevance += rate * (np.mean(slopes, axis=0) ** 2 - self.relevance)
        self.linear.learn(extended, y - linear, weight, rate, 1e-7 * self.linear.noise, 0.005)
        self.mixer.learn(np.r_[hints, opinions], y - prediction, weight, rate, 2e-6, 0.05)
        limit = 10 * np.sqrt(self.mixer.noise)
        error = np.clip(y - guess, -limit, limit)
        row = np.r_[x * (self.rows > 0), error, guess + error, weight]
        self.past = np.vstack([row, self.past[: self.memory - 1]])
        self.sharpness = np.clip(self.sharpness * 1.02 ** (1 if crowd > 3 else -1), 0.01, 1e4)
        self.rows += 1
        if self.rows % 64 == 0:
            self.metric = (self.relevance + 1e-9) / (self.relevance + 1e-9).sum()
            self.metric *= self.metric > min(0.001, 1 / len(extended))
            for tree in self.trees:
                tree.bound_covariances()
        return prediction

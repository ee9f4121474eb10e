"""The Forest of docs/forest.md in float64 NumPy: one tree at a time, with full matrices.

It takes inputs as they are, and they must all vary from the first row on. A tree's gradient is
taken by the complex step, so no derivative is worked out by hand.
"""

import copy

import numpy as np

from adaptree.forest.ensemble import hyperparameter
from tests.naive.quantiles import NaiveCalibrator

STEP = 1e-30
DISTANCE_UNIT = (2000 * 32767 / 2**16) ** 2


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
        self.amplitudes *= 1 + amplitude_gains * error / variance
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


class Cell:
    """A row is its key, and then its target, error, weight and birth."""

    def __init__(self, rows, last_arrival=0, interval=0):
        self.rows, self.last_arrival, self.interval = rows, last_arrival, interval

    def recentre(self):
        self.centre = np.trunc(self.rows[:, :-4].mean(axis=0))


class Memory:
    def __init__(self, inputs, most_cells, uniform):
        self.cells, self.most_cells = [Cell(np.empty((0, inputs + 4)))], most_cells
        self.cells[0].centre, self.stretches = np.zeros((2, inputs))
        self.rows, self.uniform = 0, uniform

    def distances(self, keys, key):
        return (((keys - key) * self.stretches // 2**16) ** 2).sum(axis=1) / DISTANCE_UNIT

    def nearest(self, key, cells):
        return cells[np.argmin(self.distances(np.array([cell.centre for cell in cells]), key))]

    def youngest(self, cell, draws):
        rows = [int(self.uniform() * len(cell.rows)) for _ in range(draws)]
        return max(rows, key=lambda row: cell.rows[row, -1])

    def add(self, cell, row):
        if len(cell.rows) < 128:
            cell.rows = np.vstack([cell.rows, [*row, self.rows]])
        else:
            cell.rows[self.youngest(cell, 2)] = [*row, self.rows]
        cell.interval += self.rows - cell.last_arrival - cell.interval // 32
        cell.last_arrival = self.rows

    def make_room(self, cell):
        if len(cell.rows) < 128:
            return
        if len(self.cells) < self.most_cells:
            self.cells.append(self.split(cell))
        elif 3 * cell.interval < 32 * len(self.cells):
            drawn = [self.cells[int(self.uniform() * len(self.cells))] for _ in range(2)]
            freed = max(drawn, key=lambda other: other.last_arrival)
            if freed is not cell:
                self.merge(freed)
                self.cells[self.cells.index(freed)] = self.split(cell)

    def split(self, cell):
        widest = np.argmax(cell.rows[:, :-4].var(axis=0) * self.stretches**2)
        is_low = np.lexsort([-np.arange(128), cell.rows[:, widest]]).argsort() < 64
        cell.interval *= 2
        other, cell.rows = (
            Cell(cell.rows[~is_low], cell.last_arrival, cell.interval),
            cell.rows[is_low],
        )
        cell.recentre()
        other.recentre()
        return other

    def merge(self, freed):
        other = self.nearest(freed.centre, [cell for cell in self.cells if cell is not freed])
        for place, row in enumerate(freed.rows):
            if len(other.rows) < 128:
                other.rows = np.vstack([other.rows, row])
            elif self.uniform() < 0.5:
                other.rows[place] = row
        other.recentre()


class Neighbours:
    def __init__(self, inputs, memory):
        self.memory, self.latest = memory, np.empty((0, inputs + 2))  # The latest comes first.
        self.relevance, self.factors = np.zeros(inputs), np.ones(1 + inputs)
        self.mean_squares, self.bandwidth = np.zeros(2 + inputs), 0.025
        self.horizon = 1e15

    def estimates(self, rows, distances, guess, now, horizon, bandwidth=None):
        targets, errors, weights, births = rows[:, -4:].T
        weights = weights / (1 + ((now - births) / horizon) ** 2)
        self.widening = 0.7 * min([*distances, 0.5])
        self.widened = bandwidth or self.bandwidth + self.widening
        closeness = 1 / (1 + distances / self.widened)
        wide, narrow = weights * closeness**4, weights * closeness**8
        return np.array(
            [
                wide @ (targets - guess) / (wide.sum() + 0.01),
                narrow @ errors / (narrow.sum() + 0.003),
            ]
        )

    def nearby(self, cell, key, guess, delay, hidden=0):
        now = self.memory.rows - hidden
        rows = cell.rows[cell.rows[:, -1] <= now]
        distances = self.memory.distances(rows[:, :-4], key)
        return self.estimates(rows, distances, guess, now, self.horizon + delay)

    def latest_error(self, key, ages, delay=0):
        closeness = 1 / (1 + self.memory.distances(self.latest[:, :-2], key) / 0.4)
        ages = ages + np.arange(len(self.latest))
        shares = self.latest[:, -1] * closeness**2 / (1 + (ages / 3) ** 2)
        shares *= (ages > delay) & (ages <= 16)
        return shares @ self.latest[:, -2] / (shares.sum() + 0.08)

    def learn_metric(self, cell, key, guess, error):
        """The slopes are by the complex step, with the widening held still."""
        stretches, bandwidth = self.memory.stretches, self.widened
        distances = self.memory.distances(cell.rows[:, :-4], key)
        parts = ((cell.rows[:, :-4] - key) * stretches / 2**16) ** 2 / DISTANCE_UNIT
        changes = [distances, *(parts - np.outer(distances, (stretches / 32767) ** 2)).T]
        now, nudge = self.memory.rows - 1, 1j * STEP
        nudged = [
            self.estimates(cell.rows, distances + nudge * each, guess, now, self.horizon, bandwidth)
            for each in changes
        ]
        longer = self.estimates(cell.rows, distances, guess, now, self.horizon * (1 + nudge))
        slopes = np.r_[np.imag(nudged) @ [0.25, 0.75] / 4, np.imag(longer) @ [0.25, 1.5] / 2]
        slopes *= error / STEP
        self.mean_squares += 0.01 * (slopes**2 - self.mean_squares) + 1e-30
        halves = np.r_[[0.008] * len(changes), 0.02]
        halves *= (slopes / np.sqrt(self.mean_squares)).clip(-3, 3)
        *factors, horizon = np.r_[self.factors, self.horizon] * (1 + halves) / (1 - halves)
        self.factors = np.clip(factors, 0.01, 100)
        self.factors[0] = max(self.factors[0], 1)
        self.horizon = max(min(horizon, 4 * self.memory.rows), 100) + 1

    def update_metric(self, noise):
        weights = (self.relevance + 0.6 * noise / len(self.factors)) * self.factors[1:]
        self.memory.stretches = np.trunc(32767 * np.sqrt(weights / weights.sum()))
        self.bandwidth = 0.025 / self.factors[0]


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
                bundles = np.add.reduceat(slopes, range(0, len(slopes), 8)) / len(slopes)
                relevance += min(rate / chance, 1) * ((bundles**2).sum(axis=0) - relevance)
            self.credit, self.updates, self.passed = self.credit - 1, self.updates + 1, 0

        largest = 0.1 * np.sqrt(self.mixer.noise)
        self.bias = np.clip(self.bias + 0.0003 * weight * error, -largest, largest)
        ratio = min(error**2 / self.mixer.noise, outlier, 2000) * (abs(error) > 0.5)
        self.outlier = max(self.outlier * (1 - 1 / 2000), 4 * ratio, 200)
        self.linear.noise = track(self.linear.noise, y - self.line, rate, outlier)
        self.mixer.noise = track(self.mixer.noise, error, rate, outlier)
        for tree, e in pupils:
            tree.noise = max(track(tree.noise, e, rate, outlier), 1e-12)
        self.rows += 1
        if self.rows % 64 == 0:
            self.linear.drift(64 * 1e-7 * self.linear.noise)
            self.mixer.drift(64 * 1e-6)
            for tree in self.trees:
                tree.bound_covariances()


class Blend(Linear):
    def __init__(self, start, prior):
        super().__init__(4, prior)
        self.weights += start
        self.tests = self.position = 0
        self.level, self.prior = 1.0, 0.03

    def learn(self, x, error, weight, outlier, noise):
        self.noise = noise
        super().learn(x, error, weight, outlier)
        self.drift(5e-7)


class NaiveForest:
    """For up to 2,000 rows, whose neighbours are worth a search."""

    def __init__(self, inputs, depth, trees, seed, delays):
        self.online, self.replayed = (Member(inputs, depth, trees, seed, r) for r in (False, True))
        self.memory, self.delays, self.random = Memory(inputs, 22, self.uniform), delays, seed
        self.near, self.trend = Neighbours(inputs, self.memory), np.zeros(33)
        starts = ([0.15 + 0.06 * min(k, 4), 0, 0, 0.25] for k in range(10))
        self.blends = [Blend(0, 0.03), *(Blend(start, 0.009) for start in starts)]
        self.bias, self.unit, self.calibrator = 0.0, 1.0, NaiveCalibrator(inputs + 1)
        self.copies = [{"age": 0, "life": 0} for _ in range(3)]

    def uniform(self):
        self.random = (self.random * 6364136223846793005 + 1442695040888963407) % 2**64
        return (self.random >> 32) / 2**32

    def key(self, x):
        """It has 16 bits. Until the first row is learned, it is cut off at 1."""
        return np.trunc(
            2000 * x.clip(*np.array([-1, 1]) * (16 if self.online.rows else 1)).astype(np.float32)
        )

    def knot_shares(self, rows):
        return (1 - abs(max(rows, 0) / 64 - np.arange(33))).clip(0)

    def level(self):
        return self.knot_shares(self.memory.rows - 32) @ self.trend

    def look(self, x, delay=0):
        """The key, its cell, the online member's guess, and the blend's inputs."""
        key, guess = self.key(x), self.online.guess(x)
        cell = self.memory.nearest(key, self.memory.cells)
        difference = self.replayed.guess(x) + self.level() - guess if self.delays else 0
        latest = self.near.latest_error(key, delay + 1, delay)
        return (
            key,
            cell,
            guess,
            np.r_[difference, self.near.nearby(cell, key, guess, delay), latest],
        )

    def step(self, x, y, weight):
        online, memory, near, noise = self.online, self.memory, self.near, self.online.mixer.noise
        key, cell, guess, blended = self.look(x)
        own = guess + online.mixer.weights[1:3] @ blended[2:]
        prediction, limit = own + self.bias + self.blends[0].weights @ blended, 10 * np.sqrt(noise)
        error = np.clip(y - guess, -limit, limit)
        near.latest, memory.rows = (
            np.vstack([[*key, error, weight], near.latest[:15]]),
            memory.rows + 1,
        )
        if memory.rows % 64 == 0:
            self.trend[memory.rows // 64 + 1] = self.trend[memory.rows // 64]
        self.uniform()  # For the chance of learning the metric, which is 1 for thousands of rows.
        near.learn_metric(cell, key, guess, weight * np.clip(y - prediction, -limit, limit) / noise)
        outlier = online.outlier if abs(y - prediction) > 0.5 else 200
        memory.add(cell, [*key, y, error, weight])
        self.blends[0].learn(blended, y - prediction, weight, outlier, noise)
        online.learn(x, y, y - own, weight, [0, *blended[2:]], near.relevance)
        largest, stretches = 0.1 * np.sqrt(online.mixer.noise), memory.stretches
        self.bias = np.clip(self.bias + 0.0003 * weight * (y - prediction), -largest, largest)
        if self.delays:
            self.replay()
        if online.rows % 64 == 0 or online.rows == 1:
            near.update_metric(online.trees[0].noise)
        if self.delays:
            root = min(np.sqrt(abs(y - prediction)), 10 * self.unit)
            self.unit += 3 / (memory.rows + 3) * (root - self.unit)
            stretches, memory.stretches = memory.stretches, stretches  # Those of the search.
            self.test_copies(x, y, weight, key, cell)
            memory.stretches = stretches
        memory.make_room(cell)
        return prediction

    def replay(self):
        for _ in range(int(2 + self.uniform())):  # The rate is 2 for thousands of rows.
            cell = self.memory.cells[int(self.uniform() * len(self.memory.cells))]
            *key, y, _, weight, birth = cell.rows[
                self.memory.youngest(cell, 3 if self.uniform() < 0.5 else 1)
            ]
            x, shares = (key + np.sign(key) / 2) / 2000, self.knot_shares(birth)
            y -= shares @ self.trend
            error = y - self.replayed.guess(x)
            self.trend += 0.01 * weight * error * shares
            self.replayed.learn(x, y, error, weight, [0] * 3, 0.0)

    def test_copies(self, x, y, weight, key, cell):
        chance = self.uniform() / 2
        for frozen, cycle, first, rate in zip(
            self.copies, (31, 293, 1201), (1, 24, 200), (0.6, 6, 30), strict=True
        ):
            age = frozen["age"]
            if age >= first and chance * age < rate:
                guess = frozen["online"].guess(x)
                nearby = self.near.nearby(cell, key, guess, age, hidden=age + 1)
                difference = frozen["replayed"].guess(x) + frozen["level"] - guess
                blended = np.r_[difference, nearby, self.near.latest_error(key, 0, age)]
                lasting = guess + self.online.mixer.weights[1] * nearby[1]
                self.test(age, x, y, weight, lasting, blended, frozen["unit"])
            frozen["age"] += 1
            if frozen["age"] > frozen["life"]:
                now = {"online": self.online, "replayed": self.replayed, "unit": self.unit}
                frozen.update(copy.deepcopy(now), level=self.level())
                frozen.update(age=0, life=min(cycle, self.memory.rows))

    def test(self, age, x, y, weight, lasting, blended, unit):
        place = int(np.log(age) / np.log(4) + 1.5)
        blend, prompt = self.blends[place], self.blends[0].weights
        if not blend.tests and place > 1:
            blend.level = self.blends[place - 1].level
        prediction, level = lasting + (prompt + blend.weights) @ blended, unit * blend.level
        noise, rate = max(3 * level**4, self.online.mixer.noise), 2 / (blend.tests + 2)
        before = blend.weights.copy()
        blend.learn(blended, y - prediction, 0.2 * weight, self.online.outlier / weight, noise)
        blend.weights[1] = max(blend.weights[1], -prompt[1])
        for later in self.blends[place + 1 :]:
            later.weights += 0.9 * (blend.weights - before)
        novelty = np.r_[self.near.widening / self.near.widened - 0.5, 0 * x]
        outcome = prediction, y - prediction, weight, level, 0
        excess = self.calibrator.learn(np.r_[1, x], novelty, *outcome)
        blend.level *= 1 + min(weight * rate, 0.25) * excess
        blend.position += rate * (np.log(age) / np.log(4) - blend.position)
        blend.tests += 1

    def predict_late(self, x, delay):
        *_, guess, blended = self.look(x, delay)
        measured = [blend for blend in self.blends[1:] if blend.tests >= 8]
        positions, table = [b.position for b in measured], np.array([b.weights for b in measured])
        weights = [np.interp(np.log(delay) / np.log(4), positions, column) for column in table.T]
        lasting = guess + self.online.mixer.weights[1] * blended[2]
        return lasting + (self.blends[0].weights + weights) @ blended

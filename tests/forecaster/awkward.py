"""Generated series as businesses keep them. Each is its times, its true mean and its targets."""

import numpy as np
import pandas as pd

# By frequency: the horizon, the steps in a year, and the shortest and the longest record.
CLOCKS = {"D": (14, 365.25, 900, 1500), "W": (8, 365.25 / 7, 170, 400), "MS": (12, 12, 60, 140)}


def seasonal(random, frequency):
    _, year, *lengths = CLOCKS[frequency]
    t = np.arange(random.integers(*lengths))
    mean = 1 + random.uniform(0, 0.3) * np.sin(2 * np.pi * (t / year + random.random()))
    mean *= 1 + (frequency == "D") * 0.1 * random.normal(size=7)[t % 7]
    return 10 ** random.uniform(1, 4) * mean


def noisy(random, mean):
    return mean * (1 + 0.03 * random.normal(size=len(mean)))


def rare_sales(random):
    chance, count = 10 ** random.uniform(-1.8, -0.6), random.integers(200, 700)
    y = (random.random(count) < chance) * random.integers(2, 9, count).astype(float)
    y[-15] = random.choice([0, 5])  # The record may end on a sale.
    return "D", np.full(count, 5 * chance), y


def spikes_on_a_constant(random):
    frequency, mean, y = rare_sales(random)
    return frequency, mean + 20, y + 20


def lockdown(random):
    frequency = random.choice(list(CLOCKS))
    (horizon, year, *_), mean = CLOCKS[frequency], seasonal(random, frequency)
    length = round(random.uniform(0.15, 0.45) * year)
    # It is a year before the forecast, or else anywhere after the first year.
    start = len(mean) - horizon - round(year) + random.integers(horizon // 2)
    if random.random() < 0.5:
        start = random.integers(round(1.2 * year), len(mean) - horizon - round(0.7 * year))
    mean[start : start + length] *= random.choice([0, 0.02, 0.3, 3])
    return frequency, mean, noisy(random, mean)


def level_shift(random):
    frequency = random.choice(list(CLOCKS))
    (horizon, year, *_), mean = CLOCKS[frequency], seasonal(random, frequency)
    mean[-horizon - random.integers(round(0.5 * year), round(2 * year)) :] *= random.choice(
        [0.5, 2]
    )
    return frequency, mean, noisy(random, mean)


def stuck_for_months(random):
    mean = seasonal(random, "D")[: random.integers(300, 360)]
    y, stop = noisy(random, mean), len(mean) - random.integers(60, 100)
    y[stop - 150 : stop] = random.choice([0, y[stop - 150]])
    return "D", mean, y


def one_wild_value(random):
    frequency = random.choice(list(CLOCKS))
    (horizon, year, *_), mean = CLOCKS[frequency], seasonal(random, frequency)
    y = noisy(random, mean)
    y[-horizon - random.integers(round(0.3 * year), round(1.2 * year))] *= random.choice(
        [0, 10, 1000]
    )
    return frequency, mean, y


def closed_each_summer(random):
    mean = seasonal(random, "MS")
    mean[np.isin(np.arange(len(mean)) % 12, [6, 7])] *= 0.1
    return "MS", mean, noisy(random, mean)


KINDS = [
    rare_sales,
    spikes_on_a_constant,
    lockdown,
    level_shift,
    stuck_for_months,
    one_wild_value,
    closed_each_summer,
]


def generate(kind, seed):
    """The horizon, and then the times, the means and the targets, whose last are to be forecast."""
    frequency, mean, y = kind(np.random.default_rng(seed))
    return (
        CLOCKS[frequency][0],
        pd.date_range("2012-01-01", periods=len(y), freq=frequency),
        mean,
        y,
    )

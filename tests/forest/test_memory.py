"""The rows that a Forest keeps: how many, which, and what they gain."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from adaptree import Forest, Lagged, PerKey
from adaptree.forest import memory
from adaptree.simd.compiling import Kernel
from adaptree.storage.files import from_bytes
from benchmarks.common import generate
from benchmarks.delays import frozen
from benchmarks.long_streams import long_ratios, ordered_ratios
from tests.models import curved, fingerprint
from tests.naive.forest import Memory, NaiveForest

SEEDS = range(3)


def _keep(store, keys):
    for row in range(len(keys)):
        for j in range(keys.shape[1]):
            store.key[j] = keys[row, j]
        cell = memory.nearest_cell(store)
        memory.count_row(store)
        memory.add_row(store, cell, float(row), 0.0, 1.0)
        memory.make_room(store, cell)


KEEP = Kernel(_keep, cache=False)


@pytest.mark.parametrize("drift", [0, 1, 3])
def test_it_equals_the_naive_memory(drift):
    keys = np.random.default_rng(drift).integers(-1000, 1000, (6000, 3))
    keys[:, 0] += drift * np.arange(6000)
    keys[:, 2] = keys[:, 2] // 700 * 700  # With ties.
    store, naive = (
        memory.new_memory(3, 12, 12, 7),
        Memory(3, 12, NaiveForest(3, 0, 1, 7, False).uniform),
    )
    store.stretches[:3] = naive.stretches[:] = 20_000, 10_000, 23_000
    KEEP(store, keys)
    for row, key in enumerate(keys):
        cell, naive.rows = naive.nearest(key, naive.cells), row + 1
        naive.add(cell, [*key, row, 0, 1])
        naive.make_room(cell)
    for outcomes, cell in zip(store.outcomes, naive.cells, strict=True):
        assert_array_equal(outcomes[memory.TARGET][outcomes[memory.WEIGHT] > 0], cell.rows[:, -4])


def ages(model):
    kept = model._engine.state.memory
    return kept.progress["rows"][0] - kept.births[kept.outcomes[:, memory.WEIGHT] > 0]


def rough(rows, seed):
    """A surface with about 1,600 hills, which no small tree can follow."""
    X = np.random.default_rng(seed).uniform(0, 125, (rows, 2))
    return X, np.sin(X[:, 0] + np.sin(X[:, 1])) * np.cos(X[:, 1])


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_full_memory_covers_the_whole_history_and_favours_recent_rows(is_sorted):
    (X, y), model = rough(60_000, 0), Forest(memory=4096)
    y = np.sin(X[:, 0] / 3) * np.cos(X[:, 1] / 3)  # So few rows can follow only wider hills.
    order = np.argsort(X[:, 0]) if is_sorted else slice(None)
    model.learn(X[order], y[order])
    by_third = np.bincount(ages(model) // 20_000)
    assert 3000 < by_third.sum() <= 4096
    assert by_third[0] > by_third[1:].sum()
    assert by_third[2] > 20


# The limits up to 3,000 rows, and those without delays, are the sizes in format version 2.
@pytest.mark.parametrize(
    ("inputs", "delays", "rows", "limit"),
    [
        (1, True, 3000, 180_752),
        (8, True, 100, 300_000),
        (8, True, 3000, 397_220),
        (40, True, 3000, 1_742_868),
        (8, True, 100_000, 2_600_000),
        (1, False, 20_000, 76_432),
        (8, False, 20_000, 157_964),
    ],
)
def test_its_size_is_bounded(inputs, delays, rows, limit):
    (X, y), model = curved(rows, inputs), Forest(delays=delays)
    model.learn(X[:5], y[:5])
    most = len(fingerprint(model)) + model.bytes_to_grow
    model.learn(X[5:], y[5:])
    assert len(fingerprint(model)) <= min(limit, most + 1000)  # The header has longer numbers.


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: Lagged(model, target_lags=2)])
def test_growth_does_not_depend_on_how_the_rows_are_cut(wrap):
    (X, y), whole, cut = curved(7000), wrap(Forest(depth=1)), wrap(Forest(depth=1))
    y[3800::7] = np.nan
    expected, found = whole.run(X, y), []
    for x, target in zip(X[:3800].tolist(), y.tolist(), strict=False):
        found.append(cut.predict_one(x))
        cut.learn_one(x, target)
    cut = from_bytes(fingerprint(cut))[0]
    assert_array_equal([*found, *cut.run(X[3800:], y[3800:])], expected)
    assert fingerprint(cut) == fingerprint(whole)


def test_a_fleet_holds_models_of_several_sizes():
    (X, y), fleet, keys = (
        curved(6000),
        PerKey(Forest(depth=1)),
        np.repeat([0, 1, 2], [50, 950, 5000]),
    )
    fleet.learn(keys, X, y)
    assert len({len(fingerprint(model)) for model in fleet.values()}) == 3
    assert_array_equal(copy.deepcopy(fleet).run(keys, X, y), fleet.run(keys, X, y))


@pytest.mark.parametrize(
    ("array", "place", "value"), [("progress", 1, 99), ("progress", 3, 100), ("cells", 0, 129)]
)
def test_a_saved_memory_that_would_mislead_the_kernel_is_refused(array, place, value):
    (model := Forest()).learn(*curved())
    snapshot = model.snapshot()
    snapshot.arrays[f"model.memory.{array}"][0, place] = value
    with pytest.raises(ValueError, match="not valid"):
        Forest().restore(snapshot)


@pytest.mark.parametrize("seed", range(8))
def test_more_rows_go_on_lowering_the_error_on_a_rough_surface(seed):
    (X, y), model, errors = rough(62_000, seed), Forest(seed=seed), []
    for part in slice(10_000), slice(10_000, 60_000):
        model.learn(X[part], y[part])
        errors.append(np.mean((model.predict(X[-2000:], delay=np.inf) - y[-2000:]) ** 2) / y.var())
    assert errors[1] < min(errors[0] / 3, 0.12)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_frozen_model_keeps_to_the_present_level_of_a_trend(seed):
    X, y = generate(20_000, inputs=3, seed=seed)
    # To hold the last level exactly would give 0.011, and the mean of the history 0.6.
    assert frozen(Forest(), X, y + np.arange(len(y)) / 1000).error < 0.08


@pytest.mark.parametrize("seed", SEEDS)
def test_a_spell_of_faulty_targets_does_not_erase_the_memory(seed):
    (X, y), model = rough(32_000, seed), Forest()
    model.learn(
        X[:30_000], np.where(abs(np.arange(30_000) - 28_000) < 20, 1e6 * X[:30_000, 0], y[:30_000])
    )
    assert len(ages(model)) > 25_000


def air_quality(seed, rows=22_000):
    """Hourly readings with bursts that last for days, and the date's parts as numbers."""
    random, time = np.random.default_rng(seed), pd.date_range("2010", periods=rows, freq="h")
    wind, damp, own = (
        lfilter([(1 - p * p) ** 0.5], [1, -p], random.normal(size=rows)) for p in (0.97, 0.98, 0.96)
    )
    summer = -np.cos(2 * np.pi * time.dayofyear / 365)
    X = np.c_[time.year, time.month, time.day, time.hour, 15 * summer + 5 * damp, np.exp(1 + wind)]
    return X, np.exp(4 + 0.4 * damp - 0.4 * wind - 0.2 * summer + 0.5 * own).to_numpy()


@pytest.mark.parametrize("seed", SEEDS)
def test_wherever_it_is_saved_its_next_quarter_is_not_far_worse_than_the_mean(seed):
    (X, y), model, ratios = air_quality(seed), Forest(), []
    for stop in range(3000, len(y) - 2160, 487):
        model.learn(X[model.rows_seen : stop], y[model.rows_seen : stop])
        truth, found = y[stop:][:2160], model.predict(X[stop:][:2160], delay=np.arange(2160))
        ratios.append(np.mean((found - truth) ** 2) / np.mean((y[:stop].mean() - truth) ** 2))
    assert np.median(ratios) < 1
    assert max(ratios) < 5  # The worst are saved at the height of a burst.


@pytest.mark.parametrize("seed", SEEDS)
def test_neighbours_have_no_say_far_from_them_all(seed):
    (X, y), model = rough(30_000, seed), Forest()
    model.learn(X, y)
    rows = np.vstack([X[:200] + 0.1, X[:200] + 400])
    with pytest.warns(UserWarning, match="may be far off"):
        found = model.predict(rows)
    model._engine.state.memory.outcomes[:, memory.WEIGHT] = 0
    near, far = abs(found - model.predict(rows)).reshape(2, -1)
    assert near.mean() > 0.2
    assert far.max() < 0.001


@pytest.mark.slow
def test_its_errors_on_the_long_and_the_ordered_public_streams(data_dir):
    for measure, mean, worst in (long_ratios, 0.85, 1.25), (ordered_ratios, 1.04, 1.5):
        ratios = [*measure(data_dir).values()]
        assert np.exp(np.log(ratios).mean()) < mean
        assert max(ratios) < worst


@pytest.mark.parametrize("seed", SEEDS)
def test_a_faulty_target_does_not_spoil_its_neighbours(seed):
    random = np.random.default_rng(seed)
    X = random.uniform(-2, 2, (8000, 2))
    mean = 0.2 * np.sin(6 * X[:, 0]) * np.cos(5 * X[:, 1]) + X[:, 0]
    y = mean + 0.02 * random.normal(size=8000) + 1000 * (random.random(8000) < 0.002)
    assert np.mean((Forest().run(X, y) - mean)[2000:] ** 2) < 0.016

"""An abrupt change is told from a spell of noise, and learned quickly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptree import Forest
from adaptree.forest import changes
from adaptree.simd.compiling import Kernel
from benchmarks.common import friedman
from tests.models import curved

SEEDS = range(5)


def alarms(predictions, errors):
    watch = np.zeros(1, changes.CUSUM).view(np.recarray)[0]
    rows = enumerate(zip(predictions, errors, strict=True))
    return [t for t, row in rows if changes.cusum_detects_change(watch, *row, 1.0)]


def test_errors_that_go_against_the_predictions_are_a_change_and_noise_is_none():
    found, false = [], 0
    for seed in range(40):
        predictions, noise = np.random.default_rng(seed).normal(size=(2, 600))
        spell = np.arange(600) >= 400
        found.append(alarms(predictions, noise - 4 * spell * predictions)[0])
        false += bool(alarms(predictions, noise * (1 + 4 * spell)))
    assert min(found) > 400
    assert np.median(found) < 440
    assert false <= 3


def test_inflation_multiplies_the_online_members_variances_up_to_their_priors():
    model = Forest(trees=11)
    model.learn(*curved(3000, inputs=40))
    members = model._engine.state.members
    arrays = members.trees.covariances, members.warps.amplitude_variances, members.mixer.covariance
    trees, amplitudes, mixer = (array.copy() for array in arrays)
    linear, groups = members.linear.covariance[0].copy(), np.arange(48) // 36 * 36
    trees[:2] *= 1e-3  # So that none reaches its bound.
    members.trees.covariances[:] = trees
    Kernel(lambda members: changes.inflate_variances(members), cache=False)(members)

    def inflated(covariance, prior):
        factors = np.sqrt((prior / covariance.diagonal()).clip(1, 10))
        return covariance * np.outer(factors, factors)

    trees[:2] *= 10
    amplitudes[:2] = np.minimum(10 * amplitudes[:2], members.warps.amplitude_priors[:2, None])
    mixer[0] = inflated(mixer[0], 0.08)
    for start in np.unique(groups):
        block = linear[groups == start, : np.sum(groups == start)]
        linear[groups == start, : len(block)] = inflated(block, 3)
    expected = trees, amplitudes, mixer, linear
    for found, wanted in zip((*arrays, members.linear.covariance[0]), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.parametrize("delays", [True, False])
def test_new_inputs_that_take_over_are_learned_in_a_few_thousand_rows(delays):
    def ratio(seed):
        X, y = friedman(12_000, seed, change=8000)
        old, new = (Forest(delays=delays).run(X[t:], y[t:]) - y[t:] for t in (0, 8000))
        return np.mean(old[-3000:] ** 2) / np.mean(new[-3000:] ** 2)

    assert np.median([ratio(seed) for seed in SEEDS]) < 1.75  # Without inflation, it is over 2.


def hills(X, phase):
    return np.sin(5 * X[:, 0] + phase) * np.cos(5 * X[:, 1] + 2 * phase)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("rows_to_change", [1, 20_000])
def test_old_rows_do_not_hold_back_a_rough_surface_that_changes(seed, rows_to_change):
    X = (random := np.random.default_rng(seed)).normal(size=(55_000, 2))
    share = ((np.arange(len(X)) - 35_000) / rows_to_change).clip(0, 1)
    y = X[:, 0] + (1 - share) * hills(X, 0) + share * hills(X, 1) + 0.1 * random.normal(size=len(X))
    since = 45_000 if rows_to_change > 1 else 35_000
    old, new = (Forest().run(X[t:], y[t:]) - y[t:] for t in (0, since))
    # If a row's age did not count, the ratio would be from 3 to 10.
    assert np.mean(old[-5000:] ** 2) < 1.8 * np.mean(new[-5000:] ** 2)

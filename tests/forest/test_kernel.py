import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptree import Forest
from adaptree.forest.trees import SETTLED
from tests.models import curved, fingerprint
from tests.naive.forest import NaiveForest


@pytest.mark.parametrize(
    ("inputs", "depth", "trees", "rows", "delays"),
    [
        (3, 3, 8, 150, False),
        (11, 2, 11, 80, True),
        (40, 1, 2, 80, True),
        (2, 0, 1, 400, False),
    ],
)
def test_it_equals_the_naive_forest(inputs, depth, trees, rows, delays):
    X, y = curved(rows, inputs)
    w = np.random.default_rng(1).uniform(0.5, 2, rows)
    typical, relative = w[0], []
    for row, weight in enumerate(w):
        relative.append(weight / typical)
        typical += max(1 / (row + 1), 0.01) * (weight - typical)
    naive = NaiveForest(inputs, depth, trees, seed=5, delays=delays)
    expected = [naive.step(*row) for row in zip(X, y, relative, strict=True)]
    found = Forest(depth=depth, trees=trees, seed=5, delays=delays, scale=False).run(X, y, w)
    assert_allclose(found[:20], expected[:20], atol=1e-4)
    assert_allclose(found, expected, atol=3e-3)  # Learning magnifies the rounding of float32.


def test_it_equals_the_naive_forest_once_rows_are_passed_and_the_covariances_take_turns():
    X, y = curved(750)
    naive = NaiveForest(3, depth=2, trees=3, seed=0, delays=False)
    model = Forest(depth=2, trees=3, delays=False, scale=False)
    model.learn(X[:600], y[:600])
    for row in zip(X[:600], y[:600], strict=True):
        naive.step(*row, 1)
    naive.online.rows += 1 << 16  # Whole turns of the ring of the latest rows.
    naive.online.updates = SETTLED
    counts = model._engine.state.members.counts
    counts["rows"], counts["updates"] = naive.online.rows, naive.online.updates
    expected = [naive.step(*row, 1) for row in zip(X[600:], y[600:], strict=True)]
    assert_allclose(model.run(X[600:], y[600:]), expected, atol=1e-3)
    assert 45 < counts["updates"][0] - SETTLED < 100


def test_it_equals_the_naive_forest_at_every_delay():
    X, y = curved(700, inputs=2)
    y += np.sin(np.arange(700) / 20)
    naive, model = NaiveForest(2, 1, 2, seed=0, delays=True), Forest(depth=1, trees=2, scale=False)
    expected = [naive.step(*row, 1) for row in zip(X, y, strict=True)]
    assert_allclose(model.run(X, y), expected, atol=5e-3)
    delays = [1, 2, 5, 15, 16, 50, 300, 10_000]
    expected = [naive.predict_late(*pair) for pair in zip(X[:8], delays, strict=True)]
    assert_allclose(model.predict(X[:8], delay=delays), expected, atol=5e-3)


@pytest.mark.slow
def test_it_gives_the_same_on_a_processor_without_wide_vectors(tmp_path):
    X, y = curved(200)
    np.savez(tmp_path / "rows", X=X, y=y)
    code = (
        "import adaptree, numpy as n; n.save('found', adaptree.Forest().run(**n.load('rows.npz')))"
    )
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    assert_allclose(np.load(tmp_path / "found.npy"), Forest().run(X, y), atol=1e-3)


def test_the_state_is_linear_in_the_width():
    sizes = []
    for inputs in 100, 1000:
        model = Forest()
        model.learn(*curved(3, inputs))
        sizes.append(len(fingerprint(model)))
    assert sizes[1] < 11 * sizes[0]


def test_covariances_stay_positive_definite_with_duplicates_and_no_noise():
    X, y = curved(200_000, noise=0)
    model = Forest()
    model.learn(np.hstack([X, X, X[:, :2]]), y)
    packed = np.moveaxis(model._engine.state.members.trees.covariances, -1, 0).reshape(-1, 45)
    matrices = np.zeros((len(packed), 9, 9))
    matrices[:, *np.tril_indices(9)] = packed
    assert np.linalg.eigvalsh(matrices).min() > 0


def test_the_seed_matters():
    X, y = curved()
    assert Forest(seed=1).run(X, y)[-1] != Forest(seed=2).run(X, y)[-1]


@pytest.mark.parametrize(
    "options", [{"depth": 8}, {"trees": 0}, {"seed": -1}, {"seed": "a"}, {"memory": 5}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Forest(**options)

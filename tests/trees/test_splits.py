import numpy as np
import pytest
from numpy.testing import assert_allclose

import adaptree
from adaptree import CTW, DAT, DFT, paper
from adaptree.trees import kd_splits, random_projection_splits
from tests.models import curved, fingerprint

both_makers = pytest.mark.parametrize("make_splits", [kd_splits, random_projection_splits])


def leaves(planes, X):
    nodes = np.zeros(len(X), int)
    for _ in range(len(planes).bit_length()):
        nodes = 2 * nodes + 1 + ((planes[nodes, :-1] * X).sum(axis=1) + planes[nodes, -1] >= 0)
    return nodes - len(planes)


def named(X):
    return [{"z": z, "a": a} for z, a in X.tolist()]


@both_makers
def test_each_split_halves_its_rows_in_any_units(make_splits):
    X, _ = curved(800)
    found = leaves(make_splits(X, 3), X)
    assert list(np.bincount(found)) == [100] * 8
    X = X * [1e-4, 1, 1e5] + [0, 1e6, -7]
    assert list(leaves(make_splits(X, 3), X)) == list(found)


def test_a_kd_tree_cuts_across_one_input_and_then_a_wider_one():
    planes = kd_splits(curved(2000, inputs=2)[0], 2)
    assert (planes[:, :2] != 0).tolist() == [[True, False], [False, True], [False, True]]


def test_the_seed_chooses_the_projections():
    X, _ = curved()
    assert_allclose(random_projection_splits(X, seed=1), random_projection_splits(X, seed=1))
    assert not np.allclose(random_projection_splits(X, seed=1), random_projection_splits(X))


@both_makers
def test_ties_gaps_constants_and_too_few_rows_give_usable_splits(make_splits):
    X = np.array([[0.1, 0], [0.1, 0], [0.1, 0], [0.1, 1], [np.nan, 5]])
    planes = make_splits(X, 4)
    assert np.isfinite(planes).all()
    assert not planes[:, 0].any()
    assert len(set(leaves(planes, X[:4]))) == 2
    assert DFT(depth=0, splits=make_splits(named(X), 0)).splits == "paper"


@both_makers
def test_a_sample_that_cannot_be_split_is_refused(make_splits):
    with pytest.raises(ValueError, match="column 'kind'"):
        make_splits([{"a": 1, "kind": "x"}])
    with pytest.raises(ValueError, match="sample"):
        make_splits(np.empty((0, 2)))


@pytest.mark.parametrize("kind", [DFT, CTW])
def test_named_splits_find_columns_in_any_order_of_joining(kind, tmp_path):
    X, y = curved(200, inputs=2)
    rows, planes = named(X), kd_splits(X)
    model = kind(splits=kd_splits(rows))
    model.learn_one({"z": 1.0}, 0.0)
    model.learn_one({"other": 1.0}, 0.0)
    model.learn(rows, y)
    assert model.inputs == ("z", "other", "a")
    assert_allclose(model.hyperplanes(), np.insert(planes, 1, 0, axis=1))
    model.save(tmp_path / "model")
    assert fingerprint(adaptree.load(tmp_path / "model")) == fingerprint(model)


def test_unnamed_splits_are_not_given_to_the_wrong_named_column():
    with pytest.raises(ValueError, match=r"splits is for 2 inputs.*has 1 .*'z'"):
        DFT(depth=1, splits=[[1, 0, 0]]).learn_one({"a": None, "z": 1.0}, 0.0)


@pytest.mark.parametrize(
    "splits",
    [
        {"inputs": ["a"]},
        {"inputs": "a", "planes": [[1, 0]]},
        {"inputs": ["a", "a"], "planes": [[1, 1, 0]]},
        {"inputs": ["a"], "planes": [[1, 1, 0]]},
    ],
)
def test_bad_named_splits_are_refused(splits):
    with pytest.raises(ValueError, match="splits"):
        DFT(depth=1, splits=splits)


@pytest.mark.parametrize("form", [np.asarray, lambda X: named(X[:, ::-1])])
def test_a_dft_gains_from_the_splits_that_a_dat_learned(form):
    X, y = paper.mismatched(20_000, seed=2)
    X = form(5 + 3 * X)
    teacher = DAT(learning_rate=0.005)
    assert teacher.to_dft().splits == "paper"
    teacher.learn(X, y)
    pupil = teacher.to_dft()
    taught, untaught = (np.mean((model.run(X, y) - y) ** 2) for model in (pupil, DFT()))
    assert_allclose(pupil.hyperplanes(), teacher.hyperplanes())
    assert taught < 0.5 * untaught

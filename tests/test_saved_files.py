"""What each release stored opens, answers as it did, and goes on learning. See saved/record.py."""

import gzip
import importlib
import json
import pickle
import pickletools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import adaptree
from adaptree import catalogue
from adaptree.storage.files import from_bytes
from adaptree.storage.migrations import FORMAT_VERSION
from tests.models import MODELS, WRAPPERS, fingerprint
from tests.saved.record import AFTER, BEFORE, FOLDER, answers, examples, to_pickle

ANSWERS = {
    name: found
    for path in sorted(FOLDER.glob("answers-*.json"))
    for name, found in json.loads(path.read_text()).items()
}
TOLERANCE = 1e-4  # For other processors' rounding.


def opened(name):
    data = gzip.decompress((FOLDER / f"{name}.gz").read_bytes())
    return pickle.loads(data) if name.startswith("pickles") else from_bytes(data)[0]


def inner(model):
    return getattr(model, "model_", model)


@pytest.mark.parametrize("name", ANSWERS)
def test_it_answers_as_it_did(name):
    model = opened(name)
    assert_allclose(answers(model), ANSWERS[name], atol=TOLERANCE)
    assert answers(from_bytes(fingerprint(inner(model)))[0]) == answers(model)


@pytest.mark.parametrize("name", ANSWERS)
def test_it_goes_on_learning_as_well_as_one_that_was_never_stored(name):
    model = inner(opened(name))
    fresh = model.clone()
    fresh.learn(*examples(fresh, BEFORE))
    *inputs, y = examples(model, range(BEFORE.stop, 1100))
    found, lower, upper = model.run_interval(*inputs, y)
    errors = np.square([found - y, fresh.run(*inputs, y) - y])[:, 100:].mean(axis=1)
    assert errors[0] < 1.2 * errors[1]
    assert 0.85 < np.mean((lower <= y) & (y <= upper)) < 0.95


def test_the_papers_algorithm_goes_on_exactly_as_it_did():
    model = opened("version-1/dat-paper")
    expected = json.loads((FOLDER / "version-1/expected.json").read_text())["dat-paper"][0]
    assert_allclose(model.run(*examples(model, AFTER)), expected, atol=TOLERANCE)


def test_every_class_has_a_file_of_this_version():
    names = [name for name in ANSWERS if name.startswith(f"version-{FORMAT_VERSION}/")]
    assert {type(opened(name)).__name__ for name in names} == set(catalogue.CLASSES)
    assert {name.partition("/")[2] for name in names} == {*MODELS, *WRAPPERS}


def test_a_pickle_names_one_entry_point():
    for model in map(inner, to_pickle().values()):
        texts = {str(text) for _, text, _ in pickletools.genops(pickle.dumps(model))}
        assert {text for text in texts if "adaptree" in text} == {"adaptree.storage.pickles"}


class Subclass(adaptree.DAT):
    pass


def test_a_users_subclass_survives_pickling():
    assert type(pickle.loads(pickle.dumps(adaptree.Lagged(Subclass()))).model) is Subclass


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("lagged", "Lagged"),
        ("per_key", "PerKey"),
        ("core.errors", "DivergenceError"),
        ("wrappers.delayed.model", "Delayed"),
        ("wrappers.forecaster", "Forecaster"),
        ("wrappers.forecaster.model", "Forecaster"),
        ("wrappers.lagged.model", "Lagged"),
        ("wrappers.per_key.fleet", "PerKey"),
    ],
)
def test_imports_from_moved_modules_work(module, name):
    assert getattr(importlib.import_module(f"adaptree.{module}"), name) is getattr(adaptree, name)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("core.insight", "LocalModel"),
        ("paper.regions", "optimal_batch"),
        ("trees.separators", "probit"),
        ("trees.starts", "kd_splits"),
        ("wrappers.forecaster.model", "Forecast"),
        ("wrappers.forecaster.summary", "Summary"),
    ],
)
def test_results_and_functions_that_a_release_pickled_are_found(module, name):
    assert pickle.loads(f"cadaptree.{module}\n{name}\n.".encode()).__name__ == name


class SpelledOut(adaptree.Forest):
    def __init__(self, *, depth=1, trees=8, seed=0, scale=True):
        super().__init__(depth=depth, trees=trees, seed=seed, scale=scale)


def test_a_subclass_with_the_first_releases_options_is_still_copied():
    assert type(adaptree.PerKey(SpelledOut().clone()).model) is SpelledOut


def test_a_forest_of_version_1_infers_no_floor_from_its_later_targets():
    model = opened("version-1/forest")
    rows, y = examples(model, range(100, 400))
    model.learn(rows, np.abs(y))
    assert model.target_range[0] == -np.inf

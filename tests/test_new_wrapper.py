"""A wrapper that is one small class works everywhere. The command and Spark test theirs."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import adaptree
from adaptree import DAT, Delayed, PerKey
from adaptree.base.wrapper import Wrapper
from tests.models import curved


class Doubled(Wrapper):
    """Its model learns half the target."""

    def __init__(self, model):
        super().__init__(model.clone())

    def advance(self, batch):
        result = self._model.advance(batch.but(targets=batch.targets / 2))
        return result._make(2 * part for part in result)


X, Y = curved(200)
EXPECTED = DAT().run(X, Y)  # Halving changes no bit of a standardised target.


def test_it_gets_the_public_methods():
    assert_array_equal(Doubled(DAT()).run_interval(X, Y), DAT().run_interval(X, Y))


def test_it_nests():
    found = Delayed(Doubled(DAT()), delay=3).run(X, Y)
    assert_array_equal(found, Doubled(Delayed(DAT(), delay=3)).run(X, Y))


@pytest.mark.parametrize("how", ["file", "pickle"])
def test_it_is_kept_in_a_fleet(how, tmp_path):
    fleet = PerKey(Doubled(DAT()))
    fleet.learn(["a"] * 100, X[:100], Y[:100])
    fleet.save(tmp_path / "fleet")
    loaded = adaptree.load(tmp_path / "fleet", functions=[Doubled])
    fleet = loaded if how == "file" else pickle.loads(pickle.dumps(fleet))
    assert_array_equal(fleet.run(["a"] * 100, X[100:], Y[100:]), EXPECTED[100:])


def test_the_adapters_take_it():
    stream, table = (
        adaptree.river.Regressor(Doubled(DAT())),
        adaptree.sklearn.Regressor(Doubled(DAT())),
    )
    for x, y in zip(X[:-1], Y, strict=False):
        stream.learn_one(dict(enumerate(x)), y)
    assert stream.predict_one(dict(enumerate(X[-1]))) == EXPECTED[-1]
    assert np.array_equal(table.partial_fit(X[:-1], Y[:-1]).predict(X[-1:]), EXPECTED[-1:])

import pytest

from adaptree import Forest, Lagged
from adaptree.base.pieces import ROWS_PER_CALL
from adaptree.engine.state import Engine
from tests.models import curved, fingerprint


@pytest.mark.parametrize("kind", [Forest, Lagged])
def test_ctrl_c_takes_a_long_call_back(kind, monkeypatch):
    X, y = curved(ROWS_PER_CALL + 10)
    model, run = kind(), Engine.run
    model.learn(X[:50], y[:50])
    before = fingerprint(model)

    def interrupted(*arguments):
        run(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(Engine, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.learn(X, y)
    assert fingerprint(model) == before

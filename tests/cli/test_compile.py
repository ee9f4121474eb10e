import os
import re
import subprocess
import sys

import pytest

from adaptree import Forest, catalogue
from adaptree.cli import compile as command
from adaptree.cli.app import execute
from tests.models import MODELS

USES = """
import logging, numpy as np, adaptree as a
logging.basicConfig(level="INFO")
X = {"x": np.sin(np.arange(900.0)), "kind": ["a", "b", None] * 300}
y = np.cos(np.arange(900.0))
for model in a.Forest(bounds=(-9, 9)), a.Lagged(a.Forest(delays=False)), a.Delayed(delay=3):
    model.run_interval(X, y), model.predict_one({"x": 1.0}), model.predict(X, delay=5)
for known in X, None:
    forecaster = a.Forecaster(horizon=3)
    forecaster.learn(known, y, time=86400.0 * np.arange(900))
forecaster.forecast()
"""


@pytest.mark.slow
def test_after_it_nothing_is_left_to_compile(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    command.compile(["forest", "forecaster"], portable=True)
    assert "slower way" not in capfd.readouterr().err
    files = sorted(tmp_path.rglob("*"))
    done = subprocess.run([sys.executable, "-c", USES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Compiling" not in done.stderr
    assert sorted(tmp_path.rglob("*")) == files


def kernel_of(model):
    return model._kernel()


def test_the_variants_reach_every_kernel_once():
    jobs = {name: command._jobs(name, with_variants=True) for name in catalogue.MODELS}
    found = {
        name: {kernel_of(catalogue.find_class(kind)(**options)) for kind, options in own}
        for name, own in jobs.items()
    }
    assert all(len(found[name]) == len(jobs[name]) for name in jobs)
    assert kernel_of(Forest(delays=False)) in found["forest"]
    assert {kernel_of(make()) for make in MODELS.values()} <= set.union(*found.values())
    for name, kind in ("dat", "DAT"), ("dft", "DFT"):
        assert len(found[name]) == 2 ** len(catalogue.find_class(kind)()._parts())


def test_an_unknown_model_is_refused_before_any_work(capsys):
    assert execute(["compile", "forest", "tree", "--portable"]) == 2
    assert re.search(r"no model 'tree'.*forecaster", capsys.readouterr().err, re.DOTALL)


@pytest.mark.slow
def test_it_fails_if_the_code_cannot_be_kept(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.devnull)
    with pytest.raises(ValueError, match="could not be kept"):
        command.compile(["linear"])

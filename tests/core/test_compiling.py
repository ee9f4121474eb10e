import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import adaptree
from adaptree.core.compiling import Kernel
from adaptree.core.lanes import load, maximum, minimum, store, total, where_less

PROGRAM = """
import logging, adaptree
logging.basicConfig(level="INFO")
print(adaptree.LinearFilter().run([[1], [2], [3], [4]], [1, 2, 3, 4])[-1])
"""


def test_it_compiles_once_and_again_only_when_a_step_changes(tmp_path):
    package = tmp_path / "adaptree"
    shutil.copytree(Path(adaptree.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    for folder in package, *(path for path in package.iterdir() if path.is_dir()):
        (folder / "__pycache__").touch()  # As good as read-only, also for root.
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}

    def run():
        command = [sys.executable, "-c", PROGRAM]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stderr.count("Compiling"), done.stdout

    (first, output), second = run(), run()
    assert (first, second) == (1, (0, output))
    with (package / "core" / "scaling.py").open("a") as file:
        file.write("# An edit.\n")
    assert run() == (1, output)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanes_agree_with_numpy(dtype):
    def compute(given, out):
        a, b = load(given, 0), load(given, (1, 0))
        store(out, 0, (2 - a) * b / 3 + np.float32(1))
        store(out, 1, maximum(minimum(a, b), -0.5))
        store(out, 2, where_less(a, b, abs(b), 7.0))
        store(out, 3, total(a))

    given = np.random.default_rng(0).normal(size=(2, 32 // np.dtype(dtype).itemsize)).astype(dtype)
    (a, b), out = given, np.zeros((4, given.shape[1]), dtype)
    Kernel(compute, cache=False)(given, out)
    expected = (2 - a) * b / 3 + 1, np.minimum(a, b).clip(-0.5), np.where(a < b, abs(b), 7), a.sum()
    assert_allclose(out, np.broadcast_arrays(*expected), rtol=1e-5, atol=1e-6)

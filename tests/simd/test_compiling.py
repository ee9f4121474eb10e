import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import caching, config

import adaptree
from adaptree.simd.compiling import Kernel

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
    with (package / "engine" / "scaling.py").open("a") as file:
        file.write("# An edit.\n")
    assert run() == (1, output)


@pytest.fixture
def compilations(tmp_path, monkeypatch, caplog):
    """Calls a new kernel, whose cache is in `tmp_path`, and counts the compilations."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    caplog.set_level("INFO", "adaptree")

    def call():
        caplog.clear()
        assert Kernel(lambda x: 2 * x, "double")(21) == 42
        return caplog.text.count("Compiling")

    return call


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_cache_costs_one_compilation(compilations, tmp_path, suffix, share):
    assert [compilations(), compilations()] == [1, 0]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(file, int(share * file.stat().st_size))
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize(
    ("method", "code"), [("save", errno.ENOSPC), ("save", errno.EACCES), ("load", errno.EACCES)]
)
def test_a_full_or_locked_cache_costs_only_compiling(compilations, monkeypatch, method, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(caching.IndexDataCacheFile, method, refuse)
    assert [compilations(), compilations()] == [1, 1]


def test_compiling_cannot_be_turned_off():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].endswith("run only compiled: unset NUMBA_DISABLE_JIT")

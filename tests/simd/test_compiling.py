import errno
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock
from numpy.testing import assert_allclose, assert_array_equal

import adaptree
from adaptree.simd import cache, compiling
from adaptree.simd.compiling import Kernel, shared_step, step
from adaptree.simd.lanes import load
from adaptree.simd.vectors import clamp

# A small kernel and a shared step, which a copy of the package takes in as its own.
SAMPLE = """
from adaptree.simd.compiling import Kernel, shared_step
from adaptree.errors import OFFSET

@shared_step
def shifted(x):
    return x + OFFSET

first = Kernel(lambda x: 2 * shifted(x), "first")
second = Kernel(lambda x: 3 * shifted(x), "second")
"""
LOGGED = "import logging, adaptree; logging.basicConfig(level='INFO')\n"
MODEL = "print(adaptree.LinearFilter().run([[1], [2], [3], [4]], [1, 2, 3, 4])[-1])"


def run(code, folder=None, **variables):
    """What it printed, and its log."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
    environment = inherited | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", LOGGED + code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


class Installation:
    def __init__(self, folder):
        self.folder, self.site = folder, folder / "site"
        source = Path(adaptree.__file__).parent
        shutil.copytree(source, self.site / "adaptree", ignore=lambda *_: ["__pycache__"])
        (self.site / "adaptree/sample.py").write_text(SAMPLE)
        self.append("errors.py", "OFFSET = 1\n")

    def append(self, name, text):
        with (self.site / "adaptree" / name).open("a") as file:
            file.write(text)

    def call(self, kernel="first", zipped=False, **variables):
        """The result, and how many kernels were compiled."""
        path = shutil.make_archive(self.folder / "all", "zip", self.site) if zipped else self.site
        variables = {"PYTHONPATH": path, "XDG_CACHE_HOME": self.folder / "user"} | variables
        code = f"from adaptree.sample import *; print({kernel}(10))"
        printed, log = run(code, self.folder, **variables)
        return int(printed), log.count("Compiling")

    def files(self, name="*"):
        return sorted(self.folder.rglob(f"{name}_*.kernel"))


@pytest.fixture
def installed(tmp_path):
    return Installation(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("zipped", [False, True])
def test_it_compiles_again_only_when_source_below_the_models_changes(installed, zipped):
    assert installed.call(zipped=zipped) == (22, 1)
    installed.append("cli/app.py", "# An edit.\n")
    assert installed.call(zipped=zipped) == (22, 0)
    installed.append("errors.py", "OFFSET = 2\n")  # A constant in a file that has no step.
    assert installed.call(zipped=zipped) == (24, 1)
    assert len(installed.files("first")) == (2 if zipped else 1)


@pytest.mark.slow
def test_a_warm_cache_serves_when_moved_zipped_or_not_writable(installed):
    assert installed.call() == (22, 1)
    moved = installed.folder / "moved"
    installed.site = shutil.copytree(installed.site, moved, copy_function=shutil.copyfile)
    shutil.rmtree(installed.folder / "site")
    # Not even root can write within a zip file, or below a file.
    assert installed.call(zipped=True, XDG_CACHE_HOME=os.devnull) == (22, 0)
    assert installed.call("second", zipped=True, XDG_CACHE_HOME=os.devnull) == (33, 1)
    assert installed.call() == (22, 0)


@pytest.mark.slow
def test_a_shared_step_is_compiled_once_and_again_if_it_is_lost(installed):
    installed.call()
    (file,) = installed.files("shifted")
    written = file.stat().st_mtime_ns
    assert installed.call("second") == (33, 1)
    assert file.stat().st_mtime_ns == written
    file.unlink()
    assert installed.call("second") == (33, 0)
    assert file.exists()


@pytest.mark.slow
@pytest.mark.skipif(len(cache._processors()) < 2, reason="this processor is not a common one")
def test_only_portable_code_serves_another_processor(installed):
    portable = {"NUMBA_CPU_NAME": cache.PORTABLE_PROCESSOR, "NUMBA_CPU_FEATURES": ""}
    assert [installed.call(), installed.call(**portable)] == [(22, 1), (22, 1)]
    assert installed.call("second", **portable) == (33, 1)
    assert installed.call("second") == (33, 0)


@pytest.fixture
def compilations(tmp_path, monkeypatch, caplog):
    """Calls a new kernel, whose cache is in `tmp_path`, and counts the compilations."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "UNSAVED", [])
    config.reload_config()
    caplog.set_level("INFO", "adaptree")

    def call():
        caplog.clear()
        assert Kernel(clamp)(50.0, 42.0) == 42
        return caplog.text.count("Compiling")

    yield call
    monkeypatch.undo()
    config.reload_config()


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("cut", [False, True])
def test_a_damaged_cache_costs_one_compilation(compilations, tmp_path, share, cut):
    assert [compilations(), compilations()] == [1, 0]
    (file,) = tmp_path.rglob("*.kernel")
    data = file.read_bytes()
    start = int(share * len(data))
    file.write_bytes(data[:start] + (b"" if cut else bytes(512) + data[start + 512 :]))
    assert [compilations(), compilations()] == [1, 0]


def test_a_full_disk_costs_only_compiling(compilations, monkeypatch, tmp_path):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "replace", refuse)
    assert [compilations(), compilations()] == [1, 1]
    assert not list((tmp_path / "adaptree").iterdir())


def test_nothing_is_kept_once_the_source_has_changed(compilations, monkeypatch):
    monkeypatch.setattr(cache, "_SOURCE", "earlier")
    assert [compilations(), compilations()] == [1, 1]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no such locks")
def test_processes_that_start_together_compile_once(installed):
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(installed.call, ["first"] * 2)) == [(22, 0), (22, 1)]
    assert not list(installed.folder.rglob("*.lock"))


def test_a_process_that_is_stuck_is_not_waited_for_long(compilations, monkeypatch):
    monkeypatch.setattr(cache, "_LONGEST_WAIT", 0.1)
    monkeypatch.setattr(compiling, "_unique_name", lambda *_: "stuck")
    with cache.taking_turns("stuck"):
        assert [compilations(), compilations()] == [1, 0]


def test_a_compiled_model_does_not_wait_for_the_compiler():
    adaptree.LinearFilter().predict_one([])
    with global_compiler_lock:
        thread = threading.Thread(target=adaptree.LinearFilter().learn_one, args=([1.0], 2.0))
        thread.start()
        thread.join(30)
        assert not thread.is_alive()


@step
def _shuffle(numbers, grid, i, j):
    numbers[i] += grid[j, i] * 2**j - numbers[np.uint8(1)] / 3
    grid[i, -1] = numbers[j] + (i // 2 > j % 2) + grid[i][j]


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int16])
def test_elements_and_arithmetic_are_compiled_as_python_has_them(kind):
    def visit(numbers, grid):
        for i in range(-3, 3):
            for j in range(3):
                _shuffle(numbers, grid, i, j)

    found, expected = ([np.arange(5.0), np.arange(12).reshape(3, 4).astype(kind)] for _ in "ab")
    Kernel(visit, cache=False)(*found)
    visit(*expected)
    assert_allclose(np.append(*found), np.append(*expected), rtol=1e-5)
    assert compiling._uses_own_pipeline


@pytest.mark.parametrize("numbers", [(1.5, np.nan, 2.5), (np.nan, 1.0, 2.0), (3.0, -1.0, 0.5)])
def test_min_and_max_are_pythons(numbers):
    def extremes(a, b, c):
        return min(a, b, c), max(a, b, c), max(np.float32(a), 2), min((b, c)), min(int(c), 1)

    assert_array_equal(Kernel(extremes, cache=False)(*numbers), extremes(*numbers))
    assert compiling._uses_own_pipeline


def test_a_shared_step_takes_no_vector():
    @shared_step
    def vector(x):
        return load(x, 0)

    with pytest.raises(TypeError, match="vector"):
        Kernel(lambda x: vector(x), cache=False)(np.zeros(4))
    assert compiling._uses_own_pipeline


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "import sys; sys.modules['adaptree.simd.pipeline'] = None",
        "from adaptree.simd import pipeline; pipeline._KernelLibrary._optimize_final_module = None",
    ],
    ids=["at once", "after every step"],
)
def test_numbas_own_pipeline_takes_over_if_ours_fails(change, tmp_path):
    printed, log = run(f"{change}\n{MODEL}", NUMBA_CACHE_DIR=tmp_path)
    assert float(printed) == pytest.approx(float(run(MODEL)[0]))
    assert log.count("in its own, slower way") == 1
    assert run(MODEL, NUMBA_CACHE_DIR=tmp_path) == (printed, "")


@pytest.mark.slow
def test_numba_may_be_asked_for_debugging_information(tmp_path):
    printed, log = run(MODEL, NUMBA_CACHE_DIR=tmp_path, NUMBA_DEBUGINFO=1)
    assert float(printed) == pytest.approx(float(run(MODEL)[0]))
    assert "slower" not in log


def test_compiling_cannot_be_turned_off():
    with pytest.raises(AssertionError, match="run only compiled: unset NUMBA_DISABLE_JIT"):
        run(MODEL, NUMBA_DISABLE_JIT=1)

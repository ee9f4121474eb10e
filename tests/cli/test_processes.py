"""What only a real process shows: pipes, signals, terminals and imports."""

import json
import os
import signal
import subprocess
import sys
import time
from subprocess import PIPE

import numpy as np
import polars as pl
import pytest

import adaptree

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")
RUN = [sys.executable, "-m", "adaptree", "run", "-", "--target", "y", "--model", "dat"]
ROWS = b"x,y\n" + b"".join(b"%d,%d\n" % (x, 2 * x) for x in range(5000))


@pytest.fixture
def start(tmp_path):
    processes, env = [], os.environ | {"TERM": "xterm"}

    def start(*options, stderr=PIPE):
        pipes = {"stdin": PIPE, "stdout": PIPE, "stderr": stderr}
        processes.append(
            subprocess.Popen([*RUN, *options], cwd=tmp_path, env=env, bufsize=0, **pipes)
        )
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


def converse(process, rows):
    """Each row is sent only once the one before it was answered."""
    process.stdin.write(b"x,y\n")
    for row in range(rows):
        process.stdin.write(b"%d,%d\n" % (row, 2 * row))
        if row == 0:
            assert process.stdout.readline() == b"prediction,actual\n"
        assert process.stdout.readline().endswith(b",%d.0\n" % (2 * row))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_live_pipe_is_answered_row_by_row_and_saved_when_stopped(start, tmp_path, stop):
    process = start("--predictions", "-", "--save", "model")
    converse(process, 5)
    process.send_signal(stop)
    assert process.wait(60) == 128 + stop
    assert b"Saved model: it has learned from 5 rows" in process.stderr.read()
    assert adaptree.load(tmp_path / "model").rows_seen == 5


def test_an_idle_pipe_still_gets_its_timed_save(start, tmp_path):
    process = start("--predictions", "-", "--save", "model", "--save-every", "0.3")
    converse(process, 2)
    model, deadline = tmp_path / "model", time.monotonic() + 60
    while not (model.exists() and adaptree.load(model).rows_seen == 2):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert process.poll() is None


def test_holdout_refuses_a_pipe(start):
    assert b"needs a file and not a pipe" in start("--holdout", "0.2").communicate(b"x,y\n1,2\n")[1]


def finish(folder, out):
    """Resume on the whole input, and check that each of its rows has one line."""
    rest = [*RUN, "--resume", "model", "--continue", "--predictions", out]
    subprocess.run(rest, cwd=folder, input=ROWS, check=True, capture_output=True)
    written = (pl.read_parquet if out.endswith("parquet") else pl.read_csv)(folder / out)
    x = np.arange(5000)
    assert written["prediction"].to_list() == adaptree.DAT().run({"x": x}, 2 * x).tolist()
    assert {path.name for path in folder.iterdir()} == {"model", out}


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
def test_after_a_kill_every_row_is_predicted_once(start, tmp_path, out):
    def wait_until(is_done):
        deadline = time.monotonic() + 60
        while not is_done():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    process = start("--predictions", out, "--save", "model", "--save-every", "1")
    process.stdin.write(ROWS[:1000])
    wait_until((tmp_path / "model").exists)
    process.stdin.write(ROWS[1000:2000])
    time.sleep(0.3)  # So that rows are likely to be written that the saved model has not read.
    process.kill()
    process.wait()
    finish(tmp_path, out)


def test_after_a_full_disk_every_row_is_predicted_once(tmp_path):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    adaptree.DAT().run({"x": [1]}, [2])  # Under the limit, the kernel could not be cached.
    run = [*RUN, "--predictions", "out.csv", "--save", "model", "--save-every", "0"]
    stopped = subprocess.run(run, cwd=tmp_path, input=ROWS, capture_output=True, preexec_fn=limit)
    assert b"Error: out.csv: File too large" in stopped.stderr
    assert adaptree.load(tmp_path / "model").rows_seen == len(pl.read_csv(tmp_path / "out.csv"))
    finish(tmp_path, "out.csv")


def test_a_closed_output_ends_the_run_quietly(start):
    process = start("--predictions", "-")
    converse(process, 1)
    process.stdout.close()
    process.stdin.write(b"1,2\n")
    assert process.wait(60) == 0
    assert b"Error" not in process.stderr.read()


def test_progress_goes_to_a_terminal_and_the_result_stays_clean(start):
    screen, terminal = os.openpty()
    process = start("--json", stderr=terminal)
    os.close(terminal)
    process.stdin.write(b"x,y\n1,2\n2,4\n")
    shown = b""
    while b"2 rows, RMSE" not in shown:
        shown += os.read(screen, 4096)
    assert json.loads(process.communicate(timeout=60)[0])["rows"] == 2
    os.close(screen)


def test_a_redirected_input_is_not_overwritten(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("x,y\n1,2\n")
    with path.open() as file:
        result = subprocess.run([*RUN, "--save", path], stdin=file, capture_output=True)
    assert result.returncode == 2
    assert b"would overwrite the input" in result.stderr


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from adaptree.cli.app import execute; execute(['run', '--help']); "
        "assert not {'numba', 'numpy', 'polars'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)

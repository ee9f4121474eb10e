"""The command as a whole process: long files, start-up, memory and a live pipe. Needs Unix."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.common import generate_dense, print_table, race
from benchmarks.peers import VOWPAL_FLAGS, write_vowpal

ROWS = 5_000_000
# Users' Pythons keep their bytecode.
ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}


def python(*arguments: object, **environment: str) -> str:
    command = [sys.executable, *map(str, arguments)]
    options = {"env": ENVIRONMENT | environment, "capture_output": True, "text": True}
    return subprocess.run(command, check=True, **options).stdout


def run_arguments(path: object, *more: str) -> list[str]:
    return ["-m", "adaptree", "run", str(path), "--target", "y", *more]


def table_of(rows: int) -> pl.DataFrame:
    X, y = generate_dense(rows)
    return pl.DataFrame(X).with_columns(y=y).select(pl.all().round_sig_figs(6))


def long_file(folder: Path) -> None:
    table_of(ROWS).write_csv(folder / "long.csv")
    write_vowpal(folder / "long.vw", *generate_dense(ROWS))
    table = []
    for model, peer in ("dat", "vw-linear"), ("forest", "vw-nn"):
        ours = run_arguments(folder / "long.csv", "--model", model)
        theirs = ["-m", "vowpalwabbit", "--quiet", "-d", folder / "long.vw"]
        theirs += VOWPAL_FLAGS[peer].split()
        seconds = race({model: partial(python, *ours), peer: partial(python, *theirs)}, rounds=3)
        table.append([model, seconds[model], peer, seconds[peer], seconds[peer] / seconds[model]])
    header = ["`--model`", "Seconds", "Peer", "Its seconds", "Times as fast"]
    print_table(f"From file to result: {ROWS:,} rows of 8 inputs", header, table)


def start_up(folder: Path) -> None:
    table_of(500).write_csv(folder / "small.csv")
    small = partial(python, *run_arguments(folder / "small.csv"))
    jobs = {
        "`import numba, polars`": partial(python, "-c", "import numba, polars"),
        "`adaptree --help`": partial(python, "-m", "adaptree", "--help"),
        "`adaptree run` on 500 rows": small,
    }
    seconds = race(jobs, rounds=15)
    first = {"The very first run": lambda: small(NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))}
    seconds |= race(first, rounds=2)
    imports = next(iter(seconds.values()))
    table = [[name, each, each / imports] for name, each in seconds.items()]
    print_table("Start-up", ["Process", "Seconds", "Ratio"], table)


def peak_memory(folder: Path) -> None:
    # A small process in between, since a child's peak starts at its parent's size.
    watcher = (
        "import resource, subprocess, sys;"
        "subprocess.run([sys.executable, *sys.argv[1:]], check=True, capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    table, frame = [], table_of(ROWS)
    for suffix, writer in {"csv": "csv", "jsonl": "ndjson", "parquet": "parquet"}.items():
        path, peaks = folder / f"rows.{suffix}", []
        for rows in ROWS // 10, ROWS:
            getattr(frame.head(rows), f"write_{writer}")(path)
            peaks.append(int(python("-c", watcher, *run_arguments(path, "--model", "dat"))) / 1e3)
        table.append([suffix, *peaks, peaks[1] / peaks[0]])
    header = ["Format", f"{ROWS // 10:,} rows", f"{ROWS:,} rows", "Ratio"]
    print_table("Peak memory in MB", header, table)


def live_pipe() -> None:
    header, first, *lines = table_of(200).write_csv().encode().splitlines(keepends=True)
    command, taken = [sys.executable, *run_arguments("-", "--predictions", "-")], []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, bufsize=0, env=ENVIRONMENT, **pipes) as job:
        job.stdin.write(header + first)
        job.stdout.readline(), job.stdout.readline()
        for line in lines:
            start = time.perf_counter()
            job.stdin.write(line)
            job.stdout.readline()
            taken.append(1e3 * (time.perf_counter() - start))
    table = [[np.median(taken), max(taken)]]
    print_table("A lone row through a pipe, once started", ["Median ms", "Slowest ms"], table)


def main(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        start_up(Path(folder))
        live_pipe()
        long_file(Path(folder))
        peak_memory(Path(folder))

"""The time of a first run, with an empty cache and then with the Forest's, beside release 0.2."""

import subprocess
import sys
import tempfile
import time
import zipfile
from io import BytesIO
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.release import ROOT, TODAY, importing_from

RELEASE, ROUNDS = "c9de478", 3
RUNS = {"Forest, at first": "Forest", "DAT, after it": "DAT", "Forest, again": "Forest"}


def seconds(source: Path, kind: str, cache: str) -> float:
    code = f"import adaptree; adaptree.{kind}().run([[1], [2]], [1, 2])"
    environment, start = importing_from(source) | {"NUMBA_CACHE_DIR": cache}, time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=cache, check=True)
    return time.perf_counter() - start


def in_turn(source: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(source, kind, cache) for kind in RUNS.values()]


def main(data: Path | None = None) -> None:
    archive = subprocess.check_output(["git", "archive", "--format=zip", RELEASE, "src"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(BytesIO(archive)).extractall(folder)
        rounds = [[in_turn(TODAY), in_turn(Path(folder, "src"))] for _ in range(ROUNDS)]
    now, before = np.min(rounds, axis=0)
    table = [list(row) for row in zip(RUNS, now, before, now / before, strict=True)]
    print_table("First runs", ["Seconds for a process", "Now", "Release 0.2", "Ratio"], table)


if __name__ == "__main__":
    main()

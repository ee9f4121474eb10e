"""The time of a first run, with an empty cache and then with the Forest's, beside release 0.2."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.release import TODAY, importing_from, release_source

ROUNDS = 2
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
    with release_source() as release:
        rounds = [[in_turn(TODAY), in_turn(release)] for _ in range(ROUNDS)]
    now, before = np.min(rounds, axis=0)
    table = [list(row) for row in zip(RUNS, now, before, now / before, strict=True)]
    print_table("First runs", ["Seconds for a process", "Now", "Release 0.2", "Ratio"], table)


if __name__ == "__main__":
    main()

"""Times beside the last release's. Each runs in a process of its own, and the two take turns."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import friedman, generate_dense, print_table, race
from benchmarks.release import TODAY, importing_from, release_source

ROWS, YOUNG_ROWS, TURNS = 1_000_000, 20_000, 2


def measure() -> dict[str, float]:
    """Microseconds a row, and one error, for whichever release is on the import path."""
    from adaptree import DAT, DFT, Forest, Lagged, PerKey

    X, y = generate_dense(ROWS)
    lean = Forest(delays=False)
    paper = {"learning_rate": 0.001, "scale": False}
    models = {
        "Forest": (Forest(), ROWS),
        f"Forest, first {YOUNG_ROWS:,} rows": (Forest(), YOUNG_ROWS),
        "Forest(delays=False)": (lean, ROWS),
        "DAT": (DAT(), ROWS),
        "DAT, the paper's rule": (DAT(**paper), ROWS),
        "DFT, the paper's rule": (DFT(**paper), ROWS),
        "Lagged(DAT)": (Lagged(DAT()), ROWS),
    }
    jobs = {name: lambda m=m, n=n: m.clone().run(X[:n], y[:n]) for name, (m, n) in models.items()}
    rough = np.sin(6 * X[:, 0]) * np.cos(6 * X[:, 1]) + 0.1 * y
    jobs["Forest, on a rough surface"] = lambda: Forest().run(X, rough)
    jobs["PerKey(DAT), 1,000 keys"] = lambda: PerKey(DAT(), threads=1).run(keys, X, y)
    keys = [row % 1000 for row in range(ROWS)]
    seconds = race(jobs, rounds=2)
    found = {name: 1e6 * seconds[name] / models.get(name, (0, ROWS))[1] for name in jobs}
    return found | {"Forest: squared error in the 1,000 rows after a change": error_after_change()}


def error_after_change() -> float:
    from adaptree import Forest

    streams = (friedman(11_000, seed, change=10_000) for seed in range(10))
    return float(np.mean([(Forest().run(X, y) - y)[-1000:] ** 2 for X, y in streams]))


def main(data: Path | None) -> None:
    command = [sys.executable, "-m", "benchmarks.since_release"]
    with release_source() as release:
        best: dict[Path, dict[str, float]] = {TODAY: {}, release: {}}
        for source in [*best] * TURNS:
            found = json.loads(subprocess.check_output(command, env=importing_from(source)))
            best[source] = {name: min(t, best[source].get(name, t)) for name, t in found.items()}
        table = [[name, best[TODAY][name], best[release][name]] for name in best[TODAY]]
    header = ["µs a row of 8 inputs", "Now", "Release 0.2", "Ratio"]
    print_table("Beside release 0.2", header, [[*row, row[1] / row[2]] for row in table])


if __name__ == "__main__":
    print(json.dumps(measure()))

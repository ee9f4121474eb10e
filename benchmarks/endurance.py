"""A hundred million rows: the Forest must stay finite, and get no worse."""

from pathlib import Path

import numpy as np

import adaptree
from benchmarks.common import generate, print_table

MILLIONS = 100
SHOWN = (1, 2, 10, 50, 100)


def main(data: Path | None) -> None:
    model, table = adaptree.Forest(), []
    for million in range(1, MILLIONS + 1):
        X, y = generate(1_000_000, seed=million)
        X[:, 6], X[:, 7] = X[:, 0], 1.0  # A duplicate and a constant, which wind covariances up.
        table.append([million, f"{np.mean((model.run(X, y) - y) ** 2):.5f}"])
    shown = [row for row in table if row[0] in SHOWN]
    shown.append(["The worst after the first", max((row[1] for row in table[1:]), key=float)])
    print_table("Endurance: the noise is 0.09", ["Million of rows", "Mean squared error"], shown)

"""Test-then-train error on public tables with text and dates, beside the peers' recorded scores."""

from pathlib import Path

import numpy as np
import polars as pl

import adaptree
from benchmarks.common import NO_DATA, WARM_UP, geometric_mean, print_table

ROWS = 100_000


def score(model: adaptree.Forest, path: Path) -> float:
    """Mean squared error over the target's variance, leaving out the first blind guesses."""
    table = pl.read_parquet(path, n_rows=ROWS)
    y = table["target"].cast(pl.Float64).to_numpy()
    errors = model.run(table.drop("target"), y) - y
    return float(np.mean(errors[WARM_UP:] ** 2) / np.var(y[WARM_UP:]))


def main(data: Path | None) -> None:
    if data is None or not (paths := sorted((data / "tables").glob("*.parquet"))):
        return print(NO_DATA)
    ours = {path.stem: score(adaptree.Forest(), path) for path in paths}
    peers: dict[str, dict[str, float]] = {}
    recorded = pl.read_csv(data / "table-scores.tsv", separator="\t")
    for name, peer, found in recorded.select("stream", "peer", "score").iter_rows():
        peers.setdefault(peer, {})[name] = found
    table = []
    for name, found in ours.items():
        best, peer = min((scores[name], peer) for peer, scores in peers.items())
        table.append([name, found, peer, best, found / best])
    print_table(
        "Score on each table", ["Table", "Forest", "Best peer", "Its score", "Ratio"], table
    )
    everyone = {"Forest": ours} | peers
    means = [[model, geometric_mean(map(scores.get, ours))] for model, scores in everyone.items()]
    print_table(
        "Geometric mean over the tables", ["Model", "Score"], sorted(means, key=lambda row: row[1])
    )

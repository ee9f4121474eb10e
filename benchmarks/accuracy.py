"""Test-then-train error on the public streams, beside the peers."""

from pathlib import Path
from typing import Any

import numpy as np

import adaptree
from adaptree.paper import mismatched
from benchmarks.common import (
    NO_DATA,
    Stream,
    generate_dense,
    geometric_mean,
    load_streams,
    print_table,
    race,
    score,
)
from benchmarks.peers import NOT_ONLINE, peer_scores

SEEDS = range(10)
SIZES = [(1, 8), (2, 8), (3, 8), (4, 8), (5, 8), (3, 1), (3, 16), (3, 32), (4, 16)]  # depth, trees


def scores(model: Any, streams: dict[str, Stream]) -> dict[str, float]:
    return {name: score(y, model.clone().run(X, y)) for name, (X, y) in streams.items()}


def by_stream(streams: dict[str, Stream], peers: dict[str, dict[str, float]]) -> None:
    table = []
    for name, (X, y) in streams.items():
        predictions, lower, upper = adaptree.Forest().run_interval(X, y)
        best, peer = min((found[name], p) for p, found in peers.items())
        online = min(found[name] for p, found in peers.items() if p not in NOT_ONLINE)
        ours, covered = score(y, predictions), 100 * np.mean((lower <= y) & (y <= upper))
        table.append([name, ours, peer, best, ours / best, ours / online, covered])
    header = ["Stream", "Forest", "Best peer", "Its score", "Ratio", "Over the best online peer's"]
    header.append("90% interval covers")
    print_table("Score on each stream", header, table)


def overall(streams: dict[str, Stream], peers: dict[str, dict[str, float]]) -> None:
    ours = {name: scores(getattr(adaptree, name)(), streams) for name in ("Forest", "DAT", "DFT")}
    ours["Forest(delays=False)"] = scores(adaptree.Forest(delays=False), streams)
    table = []
    for name, found in (ours | peers).items():
        ordered = [found[stream] for stream in streams]
        table.append([name, *map(geometric_mean, (ordered, ordered[::2], ordered[1::2]))])
    header = ["Model", "All streams", "Trees' tuning half", "Other half"]
    print_table("Geometric mean of the scores", header, sorted(table, key=lambda row: row[1]))
    means = [geometric_mean(scores(adaptree.Forest(seed=s), streams).values()) for s in SEEDS]
    print(f"\nOver {len(SEEDS)} seeds, the Forest's is from {min(means):.4f} to {max(means):.4f}.")


def trade_off(streams: dict[str, Stream]) -> None:
    X, y = generate_dense(100_000)
    models = {(depth, trees): adaptree.Forest(depth=depth, trees=trees) for depth, trees in SIZES}
    seconds = race({size: lambda m=model: m.clone().run(X, y) for size, model in models.items()}, 3)
    usual = seconds[adaptree.Forest().depth, adaptree.Forest().trees]
    table = [
        [*size, geometric_mean(scores(model, streams).values()), seconds[size] / usual]
        for size, model in models.items()
    ]
    print_table("Depth and trees", ["Depth", "Trees", "Score", "Time over the default's"], table)


def papers_stream() -> None:
    errors, recoveries = [], []
    for seed in SEEDS:
        X, y = mismatched(50_000, seed)
        errors.append(np.mean((adaptree.Forest().run(X, y) - y) ** 2))
        y[25_000:] *= -1
        squares = (adaptree.Forest().run(X, y) - y) ** 2
        recoveries.append(squares[28_000:30_000].mean() / squares[23_000:25_000].mean())
    measures = {"Mean squared error": errors, "Error after a change of sign / before": recoveries}
    table = [[name, np.mean(found), max(found)] for name, found in measures.items()]
    print_table(f"The mismatched stream, {len(SEEDS)} draws", ["", "Mean", "Worst"], table)


def main(data: Path | None) -> None:
    papers_stream()
    if data is None:
        return print(NO_DATA)
    streams = load_streams(data)
    peers = peer_scores(data, streams)
    by_stream(streams, peers)
    overall(streams, peers)
    trade_off(streams)

"""A picture of error on the public streams against speed on 8 inputs."""

from pathlib import Path

from matplotlib.figure import Figure

import adaptree
from benchmarks.accuracy import scores
from benchmarks.common import NO_DATA, geometric_mean, load_streams, print_table
from benchmarks.peers import VOWPAL_FLAGS, installed_peers, peer_scores
from benchmarks.speed import microseconds, slow_peer_microseconds

PICTURE = Path(__file__).parent.parent / "docs" / "error-against-speed.png"
WORST_SHOWN = 1.0  # Past this a model is no better than the mean: it has diverged on some stream.
OURS, THEIRS = "#c2410c", "#475569"
LABELS = {
    "padasip-rls": "padasip RLS",
    "river-hoeffding": "River Hoeffding",
    "river-arf": "River\nARF",
    "river-amf": "River AMF",
    "river-knn": "River k-NN",
    "river-linear": "River linear",
    "vw-linear": "VW linear",
    "vw-quadratic": "VW quadratic",
    "vw-nn": "VW neural",
    "moa-soknl": "MOA SOKNL",
    "moa-sgbr-scaled": "MOA boosting",
}
ABOVE = (0, 6)
LABEL_OFFSETS = {"moa-soknl": (0, -13), "river-knn": (30, -3)}


def draw(points: list[tuple[str, float, float]]) -> None:
    figure = Figure(figsize=(7.5, 3.9), layout="constrained")
    axes = figure.subplots()
    for name, rate, error in points:
        colour, label = (THEIRS, LABELS[name]) if name in LABELS else (OURS, f"adaptree {name}")
        axes.plot(rate, error, "o", color=colour)
        offset = LABEL_OFFSETS.get(name, ABOVE)
        style = {"color": colour, "ha": "center", "fontsize": 9}
        axes.annotate(label, (rate, error), offset, textcoords="offset points", **style)
    axes.set(xscale="log", xlabel="Rows per second, on 8 inputs")
    axes.set_ylabel("Error on 16 public streams (lower is better)")
    axes.margins(0.1, 0.12)
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
    figure.savefig(PICTURE, dpi=120)


def main(data: Path | None) -> None:
    if data is None:
        return print(NO_DATA)
    streams = load_streams(data)
    models = {name: getattr(adaptree, name)() for name in ("Forest", "DAT", "DFT")}
    found = peer_scores(data, streams) | {name: scores(m, streams) for name, m in models.items()}
    errors = {name: geometric_mean(each.values()) for name, each in found.items()}
    times = microseconds(models | {name: name for name in VOWPAL_FLAGS}, 500_000)
    for name in sorted(LABELS.keys() & installed_peers().keys() - times.keys()):
        times[name] = slow_peer_microseconds(name)
    points = [(name, 1e6 / each, errors[name]) for name, each in times.items()]
    print_table("Error against speed", ["Model", "Rows per second", "Score"], points)
    draw([point for point in points if point[2] < WORST_SHOWN])

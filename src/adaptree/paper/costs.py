"""Table I, as the measured time of a row against the inputs m and the depth d."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import adaptree
from adaptree.base.model import Model
from adaptree.paper.results import Cell, ExperimentPlan, Findings, Lines, ResultTable

WIDTHS, DEPTHS = (2, 8, 32), (2, 4, 6)
USUAL_WIDTH, USUAL_DEPTH = 8, 2
PROBE_ROWS = 200
SECONDS = 0.01  # Of one timing: long beside the cost of a call.
REPEATS = 9  # The quickest counts, since other programs can only slow one down.


class Method(NamedTuple):
    kind: str
    published: str | None
    options: dict[str, Any]
    at_depth: Callable[[int], dict[str, Any]] | None = None


def _depth(depth: int) -> dict[str, Any]:
    return {"depth": depth}


METHODS = {
    "DFT": Method("DFT", "m d 2^d", {}, _depth),
    "DAT": Method("DAT", "m 4^d", {}, _depth),
    "CTW": Method("CTW", "m d", {}, _depth),
    "GKR": Method("GaussianKernelRegressor", "m 2^d", {}, lambda depth: {"centres": 2**depth}),
    "LF": Method("LinearFilter", None, {}),
    "VF": Method("VolterraFilter", "m^r", {}),
    "B-SAF": Method("SplineFilter", "m r^2", {"basis": "b-spline"}),
    "CR-SAF": Method("SplineFilter", "m r^2", {"basis": "catmull-rom"}),
    "FNF": Method("FourierFilter", "(m r)^r", {}),
    "EMFNF": Method("EvenMirrorFourierFilter", "m^r", {}),
    "Forest": Method("Forest", None, {}, _depth),
}


def table_i(plan: ExperimentPlan) -> Findings:
    """With the normalised step, since the paper's rate diverges in deep trees."""
    rows: list[list[Cell]] = []
    by_width, by_depth = {}, {}
    for name, method in METHODS.items():
        widths = [_nanoseconds(method, m, USUAL_DEPTH, plan.rows) for m in WIDTHS]
        by_width[name] = np.array(WIDTHS), np.array(widths)
        deeper: list[Any] = [None] * len(DEPTHS[1:])
        if method.at_depth:
            deeper = [_nanoseconds(method, USUAL_WIDTH, d, plan.rows) for d in DEPTHS[1:]]
            by_depth[name] = (
                np.array(DEPTHS),
                np.array([widths[WIDTHS.index(USUAL_WIDTH)], *deeper]),
            )
        rows.append([name, method.published, *widths, *deeper])
    header = ["method", "paper's order", *(f"m = {m}" for m in WIDTHS)]
    header += [f"d = {d}" for d in DEPTHS[1:]]
    title = f"Table I: nanoseconds a row, by default at m = {USUAL_WIDTH}, d = {USUAL_DEPTH}, r = 2"
    unit = "nanoseconds a row"
    panels = [
        Lines(f"Cost at depth {USUAL_DEPTH} and order 2", "inputs", unit, by_width, "log", "log"),
        Lines(f"Cost with {USUAL_WIDTH} inputs", "depth", unit, by_depth, "linear", "log"),
    ]
    return Findings({"table1": ResultTable(title, header, rows)}, {"table1": [[*panels]]})


def _nanoseconds(method: Method, inputs: int, depth: int, most_rows: int) -> int:
    options = method.options | (method.at_depth(depth) if method.at_depth else {})
    model: Model = getattr(adaptree, method.kind)(scale=False, **options)
    X = np.random.default_rng(0).uniform(-1, 1, (most_rows, inputs))
    y = X[:, 0] * X[:, 1]

    def seconds_a_row(rows: int) -> float:
        start = time.perf_counter()
        done = len(model.run(X[:rows], y[:rows]))
        return (time.perf_counter() - start) / done

    seconds_a_row(PROBE_ROWS)  # This one compiles and allocates.
    rows = max(int(SECONDS / seconds_a_row(PROBE_ROWS)), PROBE_ROWS)
    return round(1e9 * min(seconds_a_row(rows) for _ in range(REPEATS)))

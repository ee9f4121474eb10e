"""The paper's three theorems, measured."""

from typing import NamedTuple

import numpy as np

from adaptree.paper import streams
from adaptree.paper.results import Cell, ExperimentPlan, Findings, Lines, Panel, ResultTable
from adaptree.paper.settings import TREE_RATE
from adaptree.trees.dat import DAT
from adaptree.trees.dft import DFT
from adaptree.trees.mixture import VAW_RIDGE, list_partitions

# Which of the 7 nodes are the regions of each of the 5 partitions.
MEMBERS = np.array(
    [[node in regions for node in range(7)] for regions in list_partitions(2)], float
)

MIXERS = {
    f"rate {TREE_RATE}": {"learning_rate": TREE_RATE},
    # The data has no true lambda. At 2, DFT diverges in the first rows of most trials.
    "rate 2 / (10 t)": {"learning_rate": "inverse-time", "convexity": 10.0},
    "vaw": {"learning_rate": TREE_RATE, "mixer": "vaw"},
}
REGRET_POINTS = 40
STEADY_RATES = (0.005, 0.01, 0.02)


class Regret(NamedTuple):
    error: float  # The summed squared error.
    regret: float  # How much less the best combination of the partitions has.
    bound: float  # The most that the regret of the Vovk-Azoury-Warmuth forecaster can be.


def measure_regret(predictions: np.ndarray, estimates: np.ndarray, y: np.ndarray) -> Regret:
    """`estimates` are the nodes' delta, of which each partition's output is a sum."""
    # Orthonormal directions, so that |u| is the length of the coefficients on them.
    directions = np.linalg.svd(MEMBERS)[2][: np.linalg.matrix_rank(MEMBERS)]
    outputs, error = estimates @ directions.T, float(np.sum((predictions - y) ** 2))
    best = _least_squares(outputs, y)
    penalty = np.sqrt(VAW_RIDGE) * np.eye(len(directions))
    penalised = _least_squares(np.vstack([outputs, penalty]), np.append(y, np.zeros(len(penalty))))
    growth = np.log1p(np.linalg.svdvals(estimates) ** 2 / VAW_RIDGE).sum()
    return Regret(error, error - best, float(penalised - best + np.max(y**2) * growth))


def trace(model: DFT | DAT, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `run`, with each row's estimates by node."""
    rows = [(model.run(X[[row]], y[[row]])[0], model.node_estimates()) for row in range(len(y))]
    predictions, estimates = zip(*rows, strict=True)
    return np.array(predictions), np.array(estimates)


def regret(plan: ExperimentPlan) -> Findings:
    """Theorems 1 and 3, on the mismatched stream."""
    X, y = streams.mismatched(plan.rows, 0)
    times = np.unique(np.geomspace(10, plan.rows, REGRET_POINTS).round().astype(int))
    listed = [plan.rows // 100, plan.rows // 10, plan.rows]
    rows: list[list[Cell]] = []
    panels: list[Panel] = []
    for theorem, kind in (1, DFT), (3, DAT):
        curves = {}
        for name, options in MIXERS.items():
            predictions, estimates = trace(kind(scale=False, **options), X, y)  # type: ignore[arg-type]
            found = {
                n: measure_regret(predictions[:n], estimates[:n], y[:n]) for n in [*times, *listed]
            }
            curves[name] = times, np.array([found[n].regret for n in times])
            mean_error = found[plan.rows].error / plan.rows
            rows.append([kind.__name__, name, *(found[n].regret for n in listed), mean_error])
            if name == "vaw":
                curves["bound for vaw"] = times, np.array([found[n].bound for n in times])
                rows.append(
                    [kind.__name__, "bound for vaw", *(found[n].bound for n in listed), None]
                )
        title = f"Theorem {theorem}: {kind.__name__} on the mismatched stream"
        y_label = "regret against the best combination"
        panels.append(Lines(title, "rows", y_label, curves, "log", "symlog"))
    header = ["tree", "mixer", *(f"n = {n:,}" for n in listed), "mean error"]
    title = "Theorems 1 and 3: regret against the best combination of partitions in hindsight"
    return Findings({"regret": ResultTable(title, header, rows)}, {"regret": [panels]})


def steady_state(plan: ExperimentPlan) -> Findings:
    """Theorem 2, on the second half of the matched stream.

    It assumes that the nodes' models have settled. Those of RLS do; those of Algorithm 1 keep
    moving at the mixer's own rate.
    """
    (X, y), half = streams.matched(plan.rows, 0), plan.rows // 2
    rows: list[list[Cell]] = []
    panels: list[Panel] = []
    for regressor, nodes in ("rls", "settled (RLS)"), ("lms", "moving (Algorithm 1)"):
        found = []
        for rate in STEADY_RATES:
            model = DFT(learning_rate=rate, regressor=regressor, scale=False)
            model.learn(X[:half], y[:half])
            predictions, estimates = trace(model, X[half:], y[half:])
            outputs = estimates @ MEMBERS.T
            least = _least_squares(outputs, y[half:]) / len(outputs)
            load = rate * float(np.sum(outputs**2)) / len(outputs)  # mu tr(D)
            formula = least + load * least / (2 - load)
            measured = float(np.mean((predictions - y[half:]) ** 2))
            found.append((measured, formula, least))
            rows.append([nodes, rate, least, formula, measured, measured / formula])
        names = "measured", "formula", "best combination, J*"
        rates = np.array(STEADY_RATES)
        curves = {name: (rates, v) for name, v in zip(names, np.transpose(found), strict=True)}
        panels.append(Lines(f"Theorem 2: nodes {nodes}", "rate", "steady-state error", curves))
    header = ["nodes", "rate", "J*", "formula", "measured", "ratio"]
    table = ResultTable("Theorem 2: DFT's steady-state error on the matched stream", header, rows)
    return Findings({"steady-state": table}, {"steady-state": [panels]})


def _least_squares(outputs: np.ndarray, y: np.ndarray) -> float:
    return float(np.sum((outputs @ np.linalg.lstsq(outputs, y)[0] - y) ** 2))

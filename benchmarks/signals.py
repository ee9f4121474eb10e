"""Signals: one step ahead beside padasip's RLS, and free runs beside ARX and SysIdentPy."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import adaptree
from benchmarks.common import NO_DATA, ROWS, Stream, load, print_table, score, standardised

# Each signal's lags, of the target and of the input alike, and its first row.
ONE_STEP = {
    "silverbox": (4, 40_650),
    "santafe_laser": (10, 0),
    "wiener_hammerstein": (6, 5_200),
    "sunspots_monthly": (12, 0),
}
SILVERBOX_MULTISINE, SILVERBOX_ARROW = slice(40_650, 127_400), slice(40_000)
FREE_RUN_LAGS = 4
PASSES = 10  # The peers fit the whole record at once, so going over it again is only fair.
LEAST_SQUARES_ORDERS = (1, 3)
NARX_DEGREES, NARX_TERMS = (2, 3), 30


def read(data: Path, name: str, part: slice = slice(None)) -> Stream:
    u, y = load(data / "signals" / f"{name}.csv", None)
    return u[part], y[part]


def lagged(model: Any, lags: int) -> adaptree.Lagged:
    return adaptree.Lagged(model, target_lags=lags, input_lags=lags)


def lag_matrix(u: np.ndarray, y: np.ndarray, lags: int) -> np.ndarray:
    """What `lagged` gives its model. The first values stand in for those before them."""
    past = (np.arange(len(y))[:, None] - np.arange(lags + 1)).clip(0)
    return np.column_stack([y[past[:, 1:]], u[past].reshape(len(y), -1)])


def one_step(data: Path, model: Any = None) -> None:
    from benchmarks.peers import rls  # Here, since the tests use this file without the peers.

    table = []
    for name, (lags, start) in ONE_STEP.items():
        u, y = read(data, name, slice(start, start + ROWS))
        X = lag_matrix(u, y, lags)
        raw, scaled = score(y, rls(X, y)), score(y, standardised(rls, X, y))
        ours = score(y, lagged(model, lags).run(u, y))
        table.append([name, lags, ours, raw, scaled, ours / min(raw, scaled)])
    header = ["Signal", "Lags", "Lagged", "RLS, raw", "RLS, scaled", "Lagged / better RLS"]
    print_table("One step ahead: MSE over variance", header, table)


def simulate_lagged(model: Any, train: Stream, test: Stream, passes: int) -> np.ndarray:
    signal, (u, y) = lagged(model, FREE_RUN_LAGS), test
    # A record's first rows only fill the delay line: they do not follow from the rows before.
    weights = np.arange(len(train[1])) >= FREE_RUN_LAGS
    for _ in range(passes):
        signal.learn(*train, weights)
    signal.learn(u[:FREE_RUN_LAGS], y[:FREE_RUN_LAGS], w=0)
    return signal.forecast(X=u[FREE_RUN_LAGS:])


def simulate_standardised(model: Any, train: Stream, test: Stream, passes: int) -> np.ndarray:
    """With both signals scaled once, by the record that is learned, for a model that does not."""
    u, y = train

    def scaled(record: Stream) -> Stream:
        return (record[0] - u.mean(0)) / u.std(0), (record[1] - y.mean()) / y.std()

    return y.mean() + y.std() * simulate_lagged(model, scaled(train), scaled(test), passes)


def least_squares(order: int) -> Any:
    """One polynomial, fitted by recursive least squares."""
    basis = {"basis": "volterra", "order": order} if order > 1 else {}
    return adaptree.DFT(depth=0, regressor="rls", mixer="vaw", scale=False, **basis)


def simulate_arx(train: Stream, test: Stream) -> np.ndarray:
    def regressors(u: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.column_stack([lag_matrix(u, y, FREE_RUN_LAGS), np.ones(len(y))])[FREE_RUN_LAGS:]

    coefficients = np.linalg.lstsq(regressors(*train), train[1][FREE_RUN_LAGS:])[0]
    feedback = coefficients[:FREE_RUN_LAGS][::-1]
    forced = regressors(*test)[:, FREE_RUN_LAGS:] @ coefficients[FREE_RUN_LAGS:]
    y = test[1].copy()
    for t, force in enumerate(forced):
        y[t + FREE_RUN_LAGS] = force + y[t : t + FREE_RUN_LAGS] @ feedback
    return y[FREE_RUN_LAGS:]


def simulate_narx(train: Stream, test: Stream, degree: int) -> np.ndarray:
    """Terms chosen by forward orthogonal least squares, and their number by AIC."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    def early(u: np.ndarray) -> np.ndarray:
        return np.roll(u, -1, axis=0)  # Its lags start at 1, and it should see u[t] too.

    peer = FROLS(
        ylag=FREE_RUN_LAGS,
        xlag=FREE_RUN_LAGS + 1,
        n_info_values=NARX_TERMS,
        estimator=LeastSquares(),
        basis_function=Polynomial(degree=degree),
    )
    peer.fit(X=early(train[0]), y=train[1][:, None])
    with np.errstate(all="ignore"):  # A polynomial's free run may blow up.
        simulated = peer.predict(X=early(test[0]), y=test[1][: peer.max_lag, None])
    return simulated[FREE_RUN_LAGS:, 0]


def rms_error(test: Stream, simulated: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        error = np.sqrt(np.mean((simulated - test[1][FREE_RUN_LAGS:]) ** 2))
    return float(error) if np.isfinite(error) else np.inf


def free_run_records(data: Path) -> dict[str, tuple[Stream, Stream]]:
    """Each system's record to learn from, and the one to simulate."""
    return {
        "silverbox": (
            read(data, "silverbox", SILVERBOX_MULTISINE),
            read(data, "silverbox", SILVERBOX_ARROW),
        ),
        "cascaded_tanks": (read(data, "cascaded_tanks_est"), read(data, "cascaded_tanks_val")),
    }


def free_run(data: Path, model: Any = None) -> None:
    table = []
    for name, (train, test) in free_run_records(data).items():
        arx = rms_error(test, simulate_arx(train, test))
        narx = min(rms_error(test, simulate_narx(train, test, degree)) for degree in NARX_DEGREES)
        ways = [("Forest", simulate_lagged, model)] + [
            (f"Least squares, order {order}", simulate_standardised, least_squares(order))
            for order in LEAST_SQUARES_ORDERS
        ]
        for (label, simulate, inner), passes in product(ways, (1, PASSES)):
            ours = rms_error(test, simulate(inner, train, test, passes))
            table.append([name, label, passes, ours, arx, narx, ours / arx, ours / narx])
    header = ["System", "Model", "Passes", "Lagged", "ARX", "Best NARX", "Over ARX", "Over NARX"]
    print_table("Free run: RMS error in volts", header, table)


def main(data: Path | None) -> None:
    if data is None:
        return print(NO_DATA)
    one_step(data)
    free_run(data)

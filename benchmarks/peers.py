"""The other online regressors, each with its defaults and the scaling that its manual advises."""

import csv
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import padasip
import vowpalwabbit
from river import forest, linear_model, neighbors, tree

from benchmarks.common import Stream, score, standardised

Peer = Callable[[np.ndarray, np.ndarray], np.ndarray]
VOWPAL_FLAGS = {"vw-linear": "", "vw-quadratic": "-q ff", "vw-nn": "--nn 16 --inpass"}
NOT_ONLINE = {"last-value", "lightgbm-refit"}


def as_dicts(X: np.ndarray) -> list[dict[str, float]]:
    return [{f"x{j}": value for j, value in enumerate(row)} for row in X.tolist()]


def one_by_one(model: Any, rows: list[dict[str, float]], y: np.ndarray) -> np.ndarray:
    predictions = []
    for x, target in zip(rows, y.tolist(), strict=True):
        predictions.append(model.predict_one(x) or 0.0)
        model.learn_one(x, target)
    return np.array(predictions)


def rls(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    peer = padasip.filters.FilterRLS(X.shape[1] + 1, mu=0.9995, eps=1.0, w="zeros")
    return peer.run(y, np.column_stack([X, np.ones(len(y))]))[0]


def write_vowpal(path: Path, X: np.ndarray, y: np.ndarray) -> None:
    """Its own text format, with the numbered features that it reads fastest."""
    inputs = " ".join(f"{j}:%.6g" for j in range(X.shape[1]))
    np.savetxt(path, np.column_stack([y, X]), f"%.6g |f {inputs}")


def drive_vowpal(path: Path, flags: str) -> None:
    """Its native driver, which reads the whole file as the workspace is made."""
    vowpalwabbit.Workspace(f"--quiet -d {path} {flags}").finish()


def _vowpal(flags: str, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    workspace, predictions = vowpalwabbit.Workspace(f"--quiet {flags}"), []
    for x, target in zip(as_dicts(X), y.tolist(), strict=True):
        features = " ".join(["|f", *(f"{name}:{value}" for name, value in x.items())])
        predictions.append(workspace.predict(features))
        workspace.learn(f"{target} {features}")
    return np.array(predictions)


def _moa(name: str, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    from capymoa import regressor, stream

    rows = stream.NumpyStream(X, y, target_type="numeric")
    learner, predictions = getattr(regressor, name)(schema=rows.get_schema()), []
    for _ in y:
        row = rows.next_instance()
        predictions.append(learner.predict(row) or 0.0)
        learner.train(row)
    return np.nan_to_num(predictions)


def installed_peers() -> dict[str, Peer]:
    """MOA's are among them if capymoa is installed; it needs Java."""
    rivers = {
        "river-linear": linear_model.LinearRegression(),
        "river-hoeffding": tree.HoeffdingTreeRegressor(),
        "river-arf": forest.ARFRegressor(seed=0),
        "river-amf": forest.AMFRegressor(seed=0),
        "river-knn": neighbors.KNNRegressor(),
    }
    scaled: dict[str, Peer] = {"padasip-rls": rls}
    for name, model in rivers.items():
        scaled[name] = lambda X, y, model=model: one_by_one(model.clone(), as_dicts(X), y)
    scaled |= {name: partial(_vowpal, flags) for name, flags in VOWPAL_FLAGS.items()}
    raw: dict[str, Peer] = {}
    if find_spec("capymoa"):
        boosting = partial(_moa, "StreamingGradientBoostedRegression")
        raw = {"moa-soknl": partial(_moa, "SOKNL"), "moa-sgbr": boosting}
        scaled["moa-sgbr-scaled"] = boosting
    return raw | {name: partial(standardised, peer) for name, peer in scaled.items()}


def peer_scores(data: Path, streams: dict[str, Stream]) -> dict[str, dict[str, float]]:
    """Each peer's score on each stream. They take an hour, so peer-scores.tsv may stand in."""
    scores: dict[str, dict[str, float]] = defaultdict(dict)
    if (recorded := data / "peer-scores.tsv").exists():
        for row in csv.DictReader(recorded.read_text().splitlines(), delimiter="\t"):
            if row["stream"] in streams:
                scores[row["peer"]][row["stream"]] = float(row["score"])
    for name, peer in installed_peers().items():
        for stream in streams.keys() - scores[name].keys():
            X, y = streams[stream]
            scores[name][stream] = score(y, peer(X, y))
    return {name: found for name, found in scores.items() if len(found) == len(streams)}

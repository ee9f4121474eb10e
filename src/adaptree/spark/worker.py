"""What a Python worker does with the rows of one key.

Spark retries a task that raises, and a restarted query meets the same rows again. So no row may
raise: one that cannot be used gets no prediction, and the reason in the column `problem`.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from adaptree.base.estimator import Estimator, interval_levels
from adaptree.base.pieces import past_faults
from adaptree.base.protocol import Batch, Result
from adaptree.inputs.kinds import CATEGORY
from adaptree.inputs.rows import NOTHING, Rows
from adaptree.inputs.values import encode_all
from adaptree.storage.files import from_bytes, to_bytes
from adaptree.storage.snapshots import own_functions

LATE = "it came after later rows of its key, and a Lagged model cannot go back in time"


class Feature(NamedTuple):
    name: str  # The user's, by which the model knows it.
    column: str
    kind: int


class Plan(NamedTuple):
    carried: tuple[str, ...]  # The columns that go back with the answers.
    features: tuple[Feature, ...]
    coverage: float  # 0 for no intervals.


def learn_key(
    plan: Plan, start: Estimator, frame: pd.DataFrame, saved: bytes | None = None
) -> tuple[pd.DataFrame, bytes | None]:
    """The answers, and the model after them. It goes on from `saved`, or else from `start`."""
    group = _Group(plan, frame)
    if not group.has_key:
        return group.answers(), None
    notes: dict[str, Any] = {}
    if saved is None:
        model = copy.deepcopy(start)
    else:
        model, notes = from_bytes(
            saved, "a key's state", own_functions(start.snapshot().description)
        )
    if model.sequential and group.steps.any():
        order = group.frame["order"]
        if "latest" in notes:
            group.refuse((order < notes["latest"]).to_numpy(), LATE)
        if group.steps.any():
            notes = {"latest": order[group.steps].iloc[-1:].tolist()[0]}
    group.advance(model, *group.read_outcomes())
    return group.answers(), to_bytes(model, notes)


def predict_key(
    plan: Plan, frame: pd.DataFrame, found: list[bytes], functions: Sequence[Callable[..., Any]]
) -> pd.DataFrame:
    """The answers of the one model in `found`."""
    try:
        if len(found) != 1:
            raise ValueError(f"its key has {len(found) or 'no'} models")
        model = from_bytes(bytes(found[0] or b""), "its key's model", functions)[0]
        if model.sequential and "order" not in frame:
            raise ValueError("a Lagged model needs order_by")
    except ValueError as error:
        group = _Group(plan._replace(features=()), frame)
        group.refuse(group.steps, str(error))
        return group.answers()
    known = model.columns
    group = _Group(
        plan._replace(features=tuple(f for f in plan.features if f.name in known)), frame
    )
    group.advance(model, NOTHING, NOTHING)
    return group.answers()


class _Group:
    """One key's rows in order, and what becomes of each."""

    def __init__(self, plan: Plan, frame: pd.DataFrame) -> None:
        if "order" in frame:
            frame = frame.sort_values(["order", "tie"], ignore_index=True)
        self.frame, self._plan, count = frame, plan, len(frame)
        self._predictions, self._bounds = np.full(count, np.nan), np.full((count, 2), np.nan)
        self._problems = np.full(count, None)
        self._good = np.ones(count, bool)
        self.steps = np.ones(count, bool)  # The rows that the model gets, even if only as a gap.

        self.has_key = bool(frame["key"].iloc[:1].notna().any())
        if not self.has_key:
            self.refuse(self.steps, "the key is missing")
        if "order" in frame:
            self.refuse(frame["unordered"].to_numpy(), "its place in the order is missing")
        values = np.empty((count, len(plan.features)))
        for place, (name, column, kind) in enumerate(plan.features):
            if kind == CATEGORY:
                codes, words = frame[column].factorize()
                values[:, place] = np.append(encode_all(words.tolist(), name)[1], np.nan)[codes]
            else:
                values[:, place] = self._read_numbers(column, f"the column {name!r}")
        names = tuple(feature.name for feature in plan.features)
        self._rows = Rows(names, tuple(feature.kind for feature in plan.features), values, False)

    def read_outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """The targets and the weights. A bad row has weight 0, so that it shifts no lags."""
        y, w = self._read_numbers("target", "the target"), np.ones(len(self.frame))
        if "weight" in self.frame:
            w = self._read_numbers("weight", "the weight")
            self._report(~(w >= 0), "the weight must be 0 or more")
        return y, np.where(self._good, w, 0.0)

    def refuse(self, rows: np.ndarray, problem: str) -> None:
        self._report(rows, problem)
        self.steps = self.steps & ~rows

    def advance(self, model: Estimator, y: np.ndarray, w: np.ndarray) -> None:
        """Give the rows to the model, passing over any that it refuses."""
        steps, coverage = np.flatnonzero(self.steps), self._plan.coverage
        levels = interval_levels(coverage) if coverage else NOTHING
        batch = Batch(self._rows, y, w, len(y) > 0, levels).take(steps)
        for part, outcome in past_faults(model, batch):
            if isinstance(outcome, Result):
                self._predictions[steps[part]] = outcome.predictions
                self._bounds[steps[part], : len(levels)] = outcome.quantiles
            else:
                self._report(steps[part], str(outcome.at(None)))

    def answers(self) -> pd.DataFrame:
        predictions = np.where(self._good, self._predictions, np.nan)
        added: dict[str, Any] = {"prediction": predictions}
        if self._plan.coverage:
            added["lower"], added["upper"] = np.where(self._good, self._bounds.T, np.nan)
        added["problem"] = pd.Series(self._problems, dtype=object)
        answers = {name: self.frame[name] for name in self._plan.carried} | added
        return pd.DataFrame({name: _unchunked(column) for name, column in answers.items()})

    def _read_numbers(self, column: str, what: str) -> np.ndarray:
        values = self.frame[column].to_numpy(np.float64, na_value=np.nan)
        if (infinite := np.isinf(values)).any():
            self._report(infinite, f"{what} is infinite")
            return np.where(infinite, np.nan, values)
        return values

    def _report(self, rows: np.ndarray, problem: str) -> None:
        """Each row keeps its first problem. `rows` is a mask or row numbers."""
        self._problems[rows] = np.where(self._good[rows], problem, self._problems[rows])
        self._good[rows] = False


def _unchunked(column: Any) -> Any:
    """pandas 3 may keep text in several Arrow chunks, or in none, and Spark takes only one."""
    return column.astype(object) if isinstance(column.dtype, pd.StringDtype) else column

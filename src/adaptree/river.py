"""Any model as a River regressor."""

import copy
from typing import Any

import narwhals
import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.wrapper import check_model
from adaptree.errors import needs_extra
from adaptree.inputs.kinds import NUMBER
from adaptree.inputs.rows import Rows, read_delays, read_rows

with needs_extra("river"):
    import pandas as pd
    from river import base

__all__ = ["Regressor"]


class Regressor(base.MiniBatchRegressor):
    """A model in River's pipelines and evaluations. It needs no scaler or encoder before it.

    Args:
        model: Any model or wrapper, but `PerKey`; None means `Forest()`. It is left as it is: the
            regressor learns in a copy, which is `model_`.
        delay: How many rows lie between the last one learned and the one to predict, when labels
            come late. With `progressive_val_score(..., delay=n)` that is n - 1.

    >>> from river import datasets, evaluate, metrics
    >>> error = evaluate.progressive_val_score(datasets.TrumpApproval(), Regressor(), metrics.MAE())
    >>> error.get() < 0.5
    True
    """

    # For pickles from before these existed.
    delay: float = 0
    _zero_if_absent: frozenset[str] = frozenset()

    def __init__(self, model: Estimator | None = None, delay: float = 0) -> None:
        read_delays(delay, 1)
        self.model, self.delay = model, delay
        self.model_ = copy.deepcopy(check_model(model))

    def learn_one(self, x: dict[Any, Any], y: Any, w: float = 1.0) -> None:
        self.model_.learn_one(self._row(x), y, w)

    def predict_one(self, x: dict[Any, Any], w: float = 1.0) -> float:
        """`w` is unused. Older versions of River pass a row's weight here too."""
        return self.model_.predict_one(self._row(x), delay=self.delay)

    def learn_many(self, X: Any, y: Any, w: Any = None) -> None:
        self.model_.learn(self._frame(X), y, w)
        if hasattr(X, "columns") and not hasattr(X, "iloc"):
            self._zero_if_absent |= _columns_like_counts(X)

    def predict_many(self, X: Any) -> Any:
        """A series of the same library as the frame X, and with its index."""
        predictions = self.model_.predict(self._frame(X), delay=self.delay)
        if hasattr(X, "iloc"):
            return pd.Series(predictions, X.index)
        library = narwhals.get_native_namespace(narwhals.from_native(X, eager_only=True))
        return narwhals.new_series("", predictions, backend=library).to_native()

    def _row(self, x: dict[Any, Any]) -> dict[Any, Any]:
        if not self._zero_if_absent:
            return x
        named = {str(name) if isinstance(name, tuple) else name: x[name] for name in x}  # N-grams.
        return dict.fromkeys(self._zero_if_absent, 0.0) | named

    def _frame(self, X: Any) -> Any:
        X = _as_in_dicts(X)
        if not self._zero_if_absent:
            return X
        rows = read_rows(X)
        absent = sorted(self._zero_if_absent.difference(rows.names))
        values = np.pad(rows.values, [(0, 0), (0, len(absent))])
        if hasattr(X, "iloc"):
            filled = [name in self._zero_if_absent for name in rows.names] + [False] * len(absent)
            values[np.isnan(values) & filled] = 0.0
        return Rows((*rows.names, *absent), rows.kinds + (NUMBER,) * len(absent), values, False)


def _columns_like_counts(X: Any) -> set[str]:
    """Only pandas has sparse columns. Elsewhere River spells out the zeros that its dicts lack."""
    rows = read_rows(X)
    lowest = rows.values.min(axis=0, initial=np.inf)  # NaN if there is a gap.
    columns = zip(rows.names, rows.kinds, lowest, strict=True)
    return {str(name) for name, kind, least in columns if kind == NUMBER and least == 0}


def _as_in_dicts(X: Any) -> Any:
    """River's transformers give sparse columns for the zeros that they leave out of a dict."""
    types = X.dtypes.items() if hasattr(X, "iloc") else ()
    sparse = [name for name, dtype in types if getattr(dtype, "fill_value", None) == 0]
    if not sparse:
        return X
    dense, X = X[sparse].sparse.to_dense().astype(float), X.drop(columns=sparse)
    return pd.concat([X, dense.where(dense != 0)], axis=1)

"""Any model as a River regressor."""

import copy
from typing import Any

import narwhals

from adaptree.base.estimator import Estimator
from adaptree.base.wrapper import check_model
from adaptree.errors import needs_extra
from adaptree.inputs.rows import read_delays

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

    delay: float = 0  # For pickles from before it was an option.

    def __init__(self, model: Estimator | None = None, delay: float = 0) -> None:
        read_delays(delay, 1)
        self.model, self.delay = model, delay
        self.model_ = copy.deepcopy(check_model(model))

    def learn_one(self, x: dict[Any, Any], y: Any, w: float = 1.0) -> None:
        self.model_.learn_one(x, y, w)

    def predict_one(self, x: dict[Any, Any], w: float = 1.0) -> float:
        """`w` is unused. Older versions of River pass a row's weight here too."""
        return self.model_.predict_one(x, delay=self.delay)

    def learn_many(self, X: Any, y: Any, w: Any = None) -> None:
        self.model_.learn(_as_in_dicts(X), y, w)

    def predict_many(self, X: Any) -> Any:
        """A series of the same library as the frame X, and with its index."""
        predictions = self.model_.predict(_as_in_dicts(X), delay=self.delay)
        if hasattr(X, "iloc"):
            return pd.Series(predictions, X.index)
        library = narwhals.get_native_namespace(narwhals.from_native(X, eager_only=True))
        return narwhals.new_series("", predictions, backend=library).to_native()


def _as_in_dicts(X: Any) -> Any:
    """River's transformers give sparse columns for the zeros that they leave out of a dict."""
    types = X.dtypes.items() if hasattr(X, "iloc") else ()
    sparse = [name for name, dtype in types if getattr(dtype, "fill_value", None) == 0]
    if not sparse:
        return X
    dense, X = X[sparse].sparse.to_dense().astype(float), X.drop(columns=sparse)
    return pd.concat([X, dense.where(dense != 0)], axis=1)

"""Any model as a scikit-learn estimator."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.wrapper import check_model
from adaptree.errors import RowError, check_integer, needs_extra
from adaptree.inputs.cautions import caution_of_dates, caution_of_order
from adaptree.inputs.rows import Rows, read_rows, read_weights
from adaptree.inputs.sparse import SparseValues

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_array, check_consistent_length, check_random_state
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

__all__ = ["Regressor"]

_INNER = "model__"
# How `fit` finds the number of passes that helps.
_HELD_OUT_SHARE, _FEWEST_HELD_OUT = 0.15, 5
_MOST_PASSES, _PATIENCE, _LEAST_GAIN = 20, 3, 0.005
_RARE_SHARE = 0.01  # Rows that share a target this rare may be copies of one another.
_MANY_ROWS = 4000


class Regressor(RegressorMixin, BaseEstimator):
    """`fit` is for a table in no order, and `partial_fit` for a stream.

    X may be sparse, and may hold NaN and, if it is a data frame, text and dates.
    It needs no scaling.

    Args:
        model: Any model; None means `Forest()`, which `fit` enlarges for a table of 4,000 rows or
            more. Its options are the parameters `model__depth` and so on. It is left as it is:
            what has learned is `model_`.
        passes: How often `fit` goes over the rows. None tries up to 20 passes against rows that
            it holds out, and then makes the best number over all the rows, which is `passes_`.
        random_state: Seeds the shuffling in `fit`.

    >>> from sklearn.datasets import make_friedman1
    >>> X, y = make_friedman1(2000, random_state=0)
    >>> Regressor().fit(X[:1500], y[:1500]).score(X[1500:], y[1500:]) > 0.9
    True
    """

    def __init__(
        self, model: Estimator | None = None, *, passes: int | None = None, random_state: Any = 0
    ) -> None:
        self.model, self.passes, self.random_state = model, passes, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from scratch, with the rows shuffled anew for each pass."""
        model, random = check_model(self.model), check_random_state(self.random_state)
        if model.sequential:
            raise ValueError("model must be one that can take rows in any order: use partial_fit")
        with self._unchanged_if_refused():
            rows, y, w = self._read_examples(X, y, sample_weight, reset=True)
            if not (usable := np.flatnonzero(w)).size:
                raise ValueError("every sample weight is zero, so there is nothing to learn")
            if self.passes is None:
                w, groups = _merge_copies(rows, y, w, usable)
                usable = np.flatnonzero(w)
            if self.model is None:
                model = model.clone(**_room_for(len(usable)))
            if self.passes is None:
                passes = _best_passes(model.clone(), rows, y, w, groups, random)
            else:
                passes = check_integer("passes", self.passes, 1, 10**6)
            model = model.clone()
            for _ in range(passes):
                _learn(model, rows, y, w, random.permutation(usable))
        self.model_, self.passes_ = model, passes
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Go on learning, from each row once and in order. The first call starts from `model`."""
        first = not self.__sklearn_is_fitted__()
        model = copy.deepcopy(check_model(self.model)) if first else self.model_
        with self._unchanged_if_refused():
            model.learn(*self._read_examples(X, y, sample_weight, reset=first))
        self.model_ = model
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.model_.predict(self._read(X, reset=False))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        inner = self.model.options if deep and isinstance(self.model, Estimator) else {}
        return super().get_params(deep) | {_INNER + name: value for name, value in inner.items()}

    def set_params(self, **params: Any) -> Self:
        """A model's options cannot change, so setting one replaces `model` with a new one."""
        inner = {
            n.removeprefix(_INNER): params.pop(n) for n in list(params) if n.startswith(_INNER)
        }
        super().set_params(**params)
        if inner:
            model = check_model(self.model)
            options = model.options
            if unknown := sorted(inner.keys() - options.keys()):
                raise ValueError(f"{model!r} has no option {unknown[0]!r}")
            if any(value is not options[name] for name, value in inner.items()):
                self.model = model.clone(**inner)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    @contextmanager
    def _unchanged_if_refused(self) -> Iterator[None]:
        """scikit-learn notes the new columns before it is known that they can be learned."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _read(self, X: Any, reset: bool) -> Rows:
        """Columns go by position, as in scikit-learn, under the names that they first had."""
        is_frame = hasattr(X, "columns") and min(X.shape) > 0
        X = validate_data(
            self,
            _unmasked(X),
            reset=reset,
            skip_check_array=is_frame,
            accept_sparse="csr",
            ensure_all_finite="allow-nan",
        )
        rows = read_rows(X, keep_sparse=not getattr(self.model, "sequential", False))
        if hasattr(self, "feature_names_in_"):
            return rows._replace(names=tuple(map(str, self.feature_names_in_)), by_position=False)
        return rows._replace(names=tuple(range(len(rows.names))), by_position=True)

    def _read_examples(
        self, X: Any, y: Any, w: Any, reset: bool
    ) -> tuple[Rows, np.ndarray, np.ndarray]:
        if y is None:
            raise ValueError("Regressor requires y to be passed, but the target y is None")
        rows = self._read(X, reset)
        caution_of_order(X, y=y, sample_weight=w)
        if reset:
            caution_of_dates(X, rows, set())
        y, w = _unmasked(y), _unmasked(w)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=float, input_name="y"), warn=True)
        check_consistent_length(rows.values, y)
        w = np.asarray(w) if hasattr(w, "__array__") else w
        return rows, y, np.ones(len(y)) if w is None else read_weights(w, len(y))


def _unmasked(values: Any) -> Any:
    """With NaN in each masked cell, whose hidden value scikit-learn would read."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    if not (np.ma.isMaskedArray(values) and np.ma.is_masked(values)):
        return values
    return np.ma.filled(values.astype(float if values.dtype.kind in "fiub" else object), np.nan)


def _room_for(rows: int) -> dict[str, int]:
    """The default Forest is sized for one quick pass. Many passes over many rows can fill more."""
    return {} if rows < _MANY_ROWS else {"depth": 4 if rows < 2 * _MANY_ROWS else 5, "trees": 16}


def _learn(model: Estimator, rows: Rows, y: np.ndarray, w: np.ndarray, order: np.ndarray) -> None:
    _forget_effects(model)
    try:
        model.learn(rows.take(order), y[order], w[order])
    except RowError as error:
        raise error.at(None if error.row is None else int(order[error.row])) from None


def _forget_effects(model: Estimator) -> None:
    """Rare values' effects would recall the rows that come again, so each pass starts anew."""
    snapshot = model.snapshot()
    for name, array in snapshot.arrays.items():
        if name.endswith(("effects.entries", "repeats.entries")):
            array[...] = 0
    model.restore(snapshot)


def _best_passes(
    model: Estimator, rows: Rows, y: np.ndarray, w: np.ndarray, groups: np.ndarray, random: Any
) -> int:
    shuffled = random.permutation(np.flatnonzero(w))
    is_held = np.isin(groups[shuffled], shuffled[: int(_HELD_OUT_SHARE * len(shuffled))])
    held_out, rest = shuffled[is_held], shuffled[~is_held]
    if len(np.unique(groups[held_out])) < _FEWEST_HELD_OUT:
        return 1
    best, gained, lowest = 1, 1, np.inf
    for passes in range(1, _MOST_PASSES + 1):
        _learn(model, rows, y, w, random.permutation(rest))
        error = w[held_out] @ (model.predict(rows.take(held_out)) - y[held_out]) ** 2
        if error < (1 + _LEAST_GAIN) * lowest:  # In a tie, more passes have less noise.
            best = passes
        if error < (1 - _LEAST_GAIN) * lowest:
            gained, lowest = passes, error
        elif passes - gained >= _PATIENCE:
            break
    return best


def _merge_copies(
    rows: Rows, y: np.ndarray, w: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New weights, and for each row the first of its group, which must be held out together.

    Rows that share a rare target are a group, since a copy may have noise on its inputs. If their
    inputs are equal too, the first takes all their weight. Equal rows with a common target are a
    group, but stay, since they may be all that a table of a few categories has.
    """
    _, firsts, targets, counts = np.unique_all(y[usable])
    tied, inputs = counts[targets] > 1, np.zeros(len(usable), np.int64)
    inputs[tied] = [hash(row.tobytes()) for row in _each_row(rows.take(usable[tied]).values)]
    pairs = np.column_stack([targets, inputs])
    _, equals, places = np.unique(pairs, return_index=True, return_inverse=True, axis=0)
    first_equal, rare = usable[equals[places.ravel()]], counts[targets] <= _RARE_SHARE * len(usable)
    groups = np.arange(len(y))
    groups[usable] = np.where(rare, usable[firsts[targets]], first_equal)
    return np.bincount(np.where(rare, first_equal, usable), w[usable], len(y)), groups


def _each_row(values: np.ndarray | SparseValues) -> Iterator[np.ndarray]:
    if isinstance(values, np.ndarray):
        return iter(values)
    size = values.rows_per_block
    return (row for i in range(0, len(values), size) for row in values[i : i + size].dense())

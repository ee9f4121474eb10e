"""SciPy's sparse matrices, which are made dense a block at a time."""

from typing import Any

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.values import INFINITE

CELLS_PER_BLOCK = 1 << 20


def is_sparse(X: Any) -> bool:
    return hasattr(X, "tocsr") and X.ndim == 2


class SparseValues:
    """Stands in for the values of `Rows` for as long as rows are only counted and picked."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    @classmethod
    def checked(cls, X: Any) -> "SparseValues":
        if X.dtype.kind not in "fiub":
            raise InputError(f"a sparse matrix must hold real numbers, not {X.dtype}")
        matrix = X.tocsr().astype(np.float64, copy=False)
        if (infinite := np.flatnonzero(np.isinf(matrix.data))).size:
            row = np.searchsorted(matrix.indptr, infinite[0], side="right") - 1
            raise InputError(INFINITE, int(row), int(matrix.indices[infinite[0]]))
        return cls(matrix)

    @property
    def rows_per_block(self) -> int:
        return max(CELLS_PER_BLOCK // max(self._matrix.shape[1], 1), 1)

    def dense(self) -> np.ndarray:
        return self._matrix.toarray(order="C")

    def take(self, index: slice | np.ndarray, axis: int = 0) -> "SparseValues":
        return SparseValues(self._matrix[index])

    __getitem__ = take

    def __len__(self) -> int:
        return self._matrix.shape[0]

"""The paper's generated streams and batch regressor. `adaptree paper` runs its experiments.

>>> from adaptree import paper
>>> X, y = paper.mismatched(1000, seed=0)
>>> X.shape, y.shape
((1000, 2), (1000,))
"""

from adaptree.paper.streams import (
    first_order,
    henon,
    lorenz,
    matched,
    mismatched,
    optimal_batch,
    third_order,
)

__all__ = [
    "first_order",
    "henon",
    "lorenz",
    "matched",
    "mismatched",
    "optimal_batch",
    "third_order",
]

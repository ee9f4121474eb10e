"""How the 8 trees of a bundle differ, so that some of them suit any stream. See docs/forest.md.

The patterns are unlike one another, so that the trees try many combinations of values.
"""

import numpy as np

from adaptree.simd.lanes import LANES

# A prior is a variance at the start. A drift is what a row adds to it, in priors times the noise.
_HYPERPARAMETERS = {
    "model prior": [0.003, 0.5, 0.02, 2, 0.8, 0.07, 2, 0.5],
    "split prior": [60, 5, 15, 15, 4, 25, 15, 50],
    "amplitude prior": [0.008, 0.2, 0.02, 0.1, 0.015, 0.01, 0.003, 0.04],
    "bend prior": [0, 12, 0, 0, 25, 0, 0.3, 100],  # Unbent trees keep slanted borders straight.
    "split drift": [1e-6, 1e-6, 5e-4, 2e-4, 1.5e-3, 6e-4, 1e-6, 1e-5],
    "model drift": [1e-4, 8e-6, 6e-5, 5e-5, 1e-3, 6e-4, 5e-5, 2e-2],
    "level drift": [3e-5, 5e-5, 5e-5, 1e-2, 1e-3, 1e-3, 3e-2, 0.5],
}


def hyperparameter(name: str, bundles: int) -> np.ndarray:
    """Its value in each lane of each bundle."""
    return np.array([_HYPERPARAMETERS[name]] * bundles, np.float32)


def bundles(trees: int) -> int:
    return -(-trees // LANES)

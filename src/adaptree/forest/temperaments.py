"""How the 8 trees of a bundle differ, so that some of them suit any stream. See docs/forest.md.

The patterns are unlike one another, so that the trees try many combinations of traits.
"""

import numpy as np

LANES = 8

# A prior is a variance at the start. A drift is what a row adds to it, in priors times the noise.
_TRAITS = {
    "model prior": [0.15, 0.15, 0.15, 1, 0.15, 0.15, 1, 1],
    "split prior": [15, 50, 15, 50, 50, 15, 50, 15],
    "volume prior": [0.003, 0.03, 0.03, 0.003, 0.03, 0.003, 0.003, 0.03],
    "bend prior": [0, 3, 0, 0.03, 15, 0, 0.3, 70],  # Unbent trees keep slanted borders straight.
    "split drift": [2.5e-5, 2.5e-5, 1.6e-3, 1.6e-3, 1.6e-3, 1.6e-3, 2.5e-5, 2.5e-5],
    "model drift": [2.5e-6, 8e-6, 2.5e-5, 8e-5, 2.5e-4, 8e-4, 2.5e-3, 7e-3],
    "level drift": [1e-6, 4e-6, 1.5e-5, 5e-5, 2e-4, 7e-4, 2.5e-3, 1e-2],
}


def trait(name: str, trees: int) -> np.ndarray:
    """Its value in each lane of each bundle."""
    return np.array([_TRAITS[name]] * bundles(trees), np.float32)


def bundles(trees: int) -> int:
    return -(-trees // LANES)

"""How the 8 trees of a bundle differ, so that some of them suit any stream. See docs/forest.md."""

import numpy as np

LANES = 8

# Each tree's place between the two ends of a trait. The orders are unlike one another, so the trees
# try many combinations: the two-level ones are columns of a Hadamard matrix.
_RISING = np.arange(LANES) / 7
_SHUFFLED = np.array([2, 5, 0, 3, 6, 1, 4, 7]) / 7

# Trait: lowest, highest, and the places, which are spaced by ratio.
_TRAITS = {
    "model prior": (0.15, 1.0, [0, 0, 1, 1, 0, 0, 1, 1]),
    "split prior": (15.0, 50.0, [0, 1, 0, 1, 1, 0, 1, 0]),
    "volume prior": (0.003, 0.03, [0, 1, 1, 0, 1, 0, 0, 1]),
    "split drift": (2.5e-5, 1.6e-3, [0, 0, 1, 1, 1, 1, 0, 0]),
    "model drift": (2.5e-6, 7e-3, _RISING),
    "level drift": (1e-6, 1e-2, _RISING),
    "coarse warp prior": (7e-4, 70.0, _SHUFFLED),
    "fine warp prior": (6e-5, 4.0, _SHUFFLED),
}


def trait(name: str, trees: int) -> np.ndarray:
    """Its value in each lane of each bundle."""
    lowest, highest, places = _TRAITS[name]
    values = lowest * (highest / lowest) ** np.array(places)
    return np.tile(values, (bundles(trees), 1)).astype(np.float32)


def bundles(trees: int) -> int:
    return -(-trees // LANES)

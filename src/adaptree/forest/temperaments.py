"""How the trees differ from one another, so that some suit any stream. See docs/forest.md.

Each trait has a middle value and a ratio. A tree takes the middle times or over the ratio, by one
column of a Hadamard matrix, so that 8 trees try every pair of traits in every combination. The two
traits that say how fast the world changes are spread evenly instead.
"""

import numpy as np

LANES = 8
_EVENLY = 0

# Trait: middle, ratio, column.
_TRAITS = {
    "sharpness": (1.5, 1.7, 3),
    "split prior": (30.0, 2.0, 5),
    "split drift": (4e-4, 3.0, 6),
    "model prior": (0.3, 2.0, 2),
    "model drift": (1e-4, 30.0, _EVENLY),
    "level drift": (1e-3, 30.0, _EVENLY),
    "coarse warp prior": (0.02, 3.0, 1),
    "fine warp prior": (0.01, 3.0, 1),
    "volume prior": (0.01, 2.0, 7),
    "independence": (0.6, 1.5, 4),
}


def trait(name: str, trees: int) -> np.ndarray:
    """Its value in each lane of each bundle of 8 trees."""
    middle, ratio, column = _TRAITS[name]
    lanes = np.arange(LANES)
    if column == _EVENLY:
        powers = np.linspace(-1, 1, LANES)
    else:
        powers = np.where(np.bitwise_count(lanes & column) % 2, 1.0, -1.0)
    return np.tile(middle * ratio**powers, (bundles(trees), 1)).astype(np.float32)


def bundles(trees: int) -> int:
    return -(-trees // LANES)

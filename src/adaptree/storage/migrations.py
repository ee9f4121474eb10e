"""From the arrays that a model saved in one version of the format to those of the next.

Every model is restored through `migrate`, whether it comes from a file, a pickle, a fleet or
Spark's state. An array that a migration leaves out starts as in a model that has learned nothing.
"""

from collections.abc import Callable

import numpy as np

Arrays = dict[str, np.ndarray]

MIGRATIONS: dict[int, Callable[[Arrays], Arrays]] = {}
"""By the version that each starts from."""
FORMAT_VERSION = 1 + len(MIGRATIONS)


def migrate(arrays: Arrays, version: int) -> Arrays:
    for earlier in range(version, FORMAT_VERSION):
        arrays = MIGRATIONS[earlier](arrays)
    return arrays


def check_version(version: int, source: str) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this adaptree reads up to "
            f"{FORMAT_VERSION}: upgrade to a newer release"
        )

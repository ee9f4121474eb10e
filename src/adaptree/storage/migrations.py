"""From the arrays that a model saved in one version of the format to those of the next.

Every model is restored through `migrate`, whether it comes from a file, a pickle, a fleet or
Spark's state. What a migration leaves out, be it an array or the far end of one, starts as in a
model that has learned nothing.
"""

from collections.abc import Callable

import numpy as np

from adaptree.storage import from_version_1, from_version_2

Arrays = dict[str, np.ndarray]

MIGRATIONS: dict[int, Callable[[Arrays], Arrays]] = {
    1: from_version_1.upgrade,
    2: from_version_2.upgrade,
}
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

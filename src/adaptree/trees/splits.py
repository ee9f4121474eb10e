"""Where a tree's splits start."""

from typing import Any

import numpy as np

from adaptree.core.columns import Columns
from adaptree.core.errors import InputError, check_choice
from adaptree.core.lanes import aligned_zeros
from adaptree.core.vectors import padded
from adaptree.trees.mixture import levels


def check_splits(splits: Any, depth: int) -> str | np.ndarray:
    if isinstance(splits, str):
        return check_choice("splits", splits, ["paper"])
    wanted = f"splits must be 'paper', or {2**depth - 1} rows of finite coefficients and an offset"
    try:
        planes = np.array(splits, np.float64)
    except (TypeError, ValueError):
        raise ValueError(wanted) from None
    if depth == 0 and not planes.size:
        return "paper"
    if planes.ndim != 2 or len(planes) != 2**depth - 1 or not np.isfinite(planes).all():
        raise ValueError(f"{wanted}; the shape given is {planes.shape}")
    planes.flags.writeable = False
    return planes


def starting_planes(
    splits: str | np.ndarray, depth: int, columns: Columns
) -> tuple[np.ndarray, np.ndarray]:
    """The planes on the scaled inputs, and the anchors on the raw ones."""
    inputs, inner = len(columns.inputs), 2**depth - 1
    planes = aligned_zeros((inner, padded(inputs + 1)))
    if isinstance(splits, str):
        # The padding too: later inputs take its place.
        input_levels = np.arange(planes.shape[1] - 1) % max(depth, 1)
        planes[:, 1:] -= input_levels == levels(depth)[:inner, None]
        return planes, planes[:0]
    anchors = aligned_zeros(planes.shape)
    anchors[:, 0] = splits[:, -1]
    anchors[:, 1 : inputs + 1] = by_input(splits[:, :-1], columns, "splits")
    return planes, anchors


def by_input(given: np.ndarray, columns: Columns, option: str) -> np.ndarray:
    """The columns of a user's array, in the order of the model's inputs."""
    inputs = columns.inputs
    by_position = columns.width is not None and inputs == columns.names
    count = columns.width if by_position else len(inputs)
    if count > given.shape[1] or (by_position and count < given.shape[1]):
        raise InputError(f"{option} is for {given.shape[1]} inputs, but the data has {count}")
    return given[:, np.array(inputs, int)] if by_position else given[:, :count]

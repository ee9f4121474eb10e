"""Pickles name `unpickle` and nothing else of ours, so it must never move."""

from typing import Any

from adaptree.storage.migrations import Arrays, check_version
from adaptree.storage.snapshots import Snapshot, revive


def unpickle(description: dict[str, Any], arrays: Arrays, version: int) -> Any:
    check_version(version, "the pickle")
    return revive(Snapshot(description, arrays, version))

"""A fleet's models as a few large arrays. Those with the same columns form a stack."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from adaptree.core.columns import Columns
from adaptree.core.saving import Arrays, Snapshot
from adaptree.per_key.keys import Key, check_key
from adaptree.per_key.members import Member, Nursery


def pack(members: dict[Key, Member]) -> Snapshot:
    numbers: dict[str, int] = {}
    stacks, layers = [], dict[str, list[np.ndarray]]()
    for member in members.values():
        with member._lock:
            description, arrays = member._snapshot()
        stacks.append(numbers.setdefault(json.dumps(description["columns"]), len(numbers)))
        for name, array in arrays.items():
            layers.setdefault(f"{stacks[-1]}/{name}", []).append(array)
    arrays = {name: np.stack(layers.pop(name)) for name in list(layers)}
    return Snapshot(
        {"keys": list(members), "stacks": [json.loads(columns) for columns in numbers]},
        arrays | {"stacks": np.array(stacks, np.int64)},
    )


def unpack(description: dict[str, Any], arrays: Arrays, nursery: Nursery) -> dict[Key, Member]:
    stacks = [_unstack(number, arrays) for number in range(len(description["stacks"]))]
    columns = list(map(Columns.from_description, description["stacks"]))
    return {
        check_key(key): nursery.from_arrays(columns[number], next(stacks[number], {}))
        for key, number in zip(description["keys"], arrays["stacks"].tolist(), strict=True)
    }


def _unstack(number: int, arrays: Arrays) -> Iterator[Arrays]:
    stack = named_under(f"{number}/", arrays)
    return (dict(zip(stack, layer, strict=True)) for layer in zip(*stack.values(), strict=True))


def named_under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}

"""A fleet's models as a few large arrays. Those that are described alike form a stack."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from adaptree.base.protocol import Stateful
from adaptree.inputs.columns import Columns
from adaptree.inputs.keys import Key, check_key
from adaptree.storage.migrations import Arrays
from adaptree.storage.snapshots import Snapshot


def pack(members: dict[Key, Any]) -> Snapshot:
    """Each array is copied once, so this takes little more memory than the models do."""
    numbers: dict[str, int] = {}
    stacks, layers = [], dict[str, tuple[bytearray, np.ndarray]]()
    for member in members.values():
        description, arrays, _ = member.snapshot()
        stacks.append(numbers.setdefault(json.dumps(_learned(description)), len(numbers)))
        for name, array in arrays.items():
            layers.setdefault(f"{stacks[-1]}/{name}", (bytearray(), array))[0].extend(array.data)
    counts = np.bincount(np.array(stacks, np.int64))
    arrays = {
        name: np.ndarray((counts[int(name.partition("/")[0])], *like.shape), like.dtype, data)
        for name, (data, like) in layers.items()
    }
    return Snapshot(
        {"keys": list(members), "stacks": list(map(json.loads, numbers))},
        arrays | {"stacks": np.array(stacks, np.int64)},
    )


def unpack(packed: Snapshot, template: Stateful) -> dict[Key, Any]:
    descriptions = packed.description["stacks"]
    if descriptions and "names" in descriptions[0]:
        descriptions = [_from_columns(columns, template) for columns in descriptions]
    stacks = [_unstack(packed.part({}, f"{n}/").arrays) for n in range(len(descriptions))]
    members = {}
    for key, n in zip(packed.description["keys"], packed.arrays["stacks"].tolist(), strict=True):
        member = members[check_key(key)] = template.spawn()
        member.restore(Snapshot(descriptions[n], next(stacks[n], {}), packed.version))
    return members


def _learned(description: dict[str, Any]) -> dict[str, Any]:
    """A description without what all members share."""
    own = {name: value for name, value in description.items() if name not in ("class", "options")}
    return own | {"model": _learned(own["model"])} if "model" in own else own


def _from_columns(columns: dict[str, Any], template: Stateful) -> dict[str, Any]:
    """Release 0.1 described a stack by its columns alone."""
    member = template.spawn()
    member.widen(Columns.from_description(columns))
    return member.snapshot().description


def _unstack(stack: Arrays) -> Iterator[Arrays]:
    return (dict(zip(stack, layer, strict=True)) for layer in zip(*stack.values(), strict=True))

"""The saved file: safetensors, with a version and a checksum."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from adaptree.storage.atomic import StrPath
from adaptree.storage.migrations import Arrays, check_version
from adaptree.storage.snapshots import Blanks, Functions, Saveable, Snapshot, by_name, revive

_BLANK_CHECKSUM = b"0" * 64
_LENGTH_BYTES = 8  # A safetensors file starts with the length of its JSON header.
_HEADER_START = b'{"__metadata__":{"adaptree"'
_TYPES = {"BOOL": "?"} | {f"{k.upper()}{8 * n}": f"<{k}{n}" for k in "fiu" for n in (1, 2, 4, 8)}
_MALFORMED = (LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)

Parts = list[bytes | memoryview]


def to_parts(model: Saveable, notes: Mapping[str, Any] | None = None) -> Parts:
    """The saved file, as its header and a view of each array: the library would copy them twice.

    `notes` are the caller's own plain data, such as its place in a file.
    """
    description, arrays, version = model.snapshot()
    contents = {
        "version": version,
        "checksum": _BLANK_CHECKSUM.decode(),
        "model": description,
        "notes": dict(notes or {}),
    }
    blank, *views = _lay_out(arrays, {"adaptree": json.dumps(contents, default=by_name)})
    return [bytes(blank).replace(_BLANK_CHECKSUM, _checksum([blank, *views]), 1), *views]


def to_bytes(model: Saveable, notes: Mapping[str, Any] | None = None) -> bytes:
    return b"".join(to_parts(model, notes))


def holds_a_model(path: StrPath) -> bool:
    """Whether the file starts as a saved model does. It may still be damaged."""
    with open(path, "rb") as file:
        return file.read(_LENGTH_BYTES + len(_HEADER_START)).endswith(_HEADER_START)


def load(path: StrPath, *, functions: Functions = ()) -> Any:
    """Open a model that `save` wrote. Nothing in the file is run as code.

    A function of your own among the model's options was saved by name: pass it in `functions`.
    """
    return from_bytes(Path(path).read_bytes(), str(path), functions)[0]


def from_bytes(
    data: bytes, source: str = "the model", functions: Functions = (), blanks: Blanks | None = None
) -> tuple[Any, dict[str, Any]]:
    """The model and the notes in a saved file. `source` names it in errors."""
    head = data[: _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")]
    damaged = f"{source} is damaged or cut short"
    try:
        entries = json.loads(head[_LENGTH_BYTES:])
        contents = json.loads(entries.pop("__metadata__")["adaptree"])
        version, checksum = int(contents["version"]), contents["checksum"].encode()
    except (ValueError, *_MALFORMED):
        ours = head.startswith(_HEADER_START, _LENGTH_BYTES)
        raise ValueError(damaged if ours else f"{source} is not a saved adaptree model") from None
    check_version(version, source)
    blank = head.replace(checksum, _BLANK_CHECKSUM, 1)
    if _checksum([blank, memoryview(data)[len(head) :]]) != checksum:
        raise ValueError(f"{damaged}: its checksum does not match")
    try:
        snapshot = Snapshot(contents["model"], _read_arrays(entries, data, len(head)), version)
        del data  # Frees the file's bytes before the model takes as much again.
        return revive(snapshot, functions, blanks), dict(contents["notes"])
    except _MALFORMED as error:
        raise ValueError(f"{source} is not a valid model: {error!r}") from error
    except ValueError as error:
        raise ValueError(f"{source} cannot be loaded: {error}") from error


def _lay_out(arrays: Arrays, metadata: dict[str, str]) -> Parts:
    """The widest types go first, so that every array is aligned."""
    entries: dict[str, Any] = {"__metadata__": metadata}
    views, end = [], 0
    for name in sorted(arrays, key=lambda name: (-arrays[name].itemsize, name)):
        array = np.asarray(arrays[name], arrays[name].dtype.newbyteorder("<"), order="C")
        kind = "BOOL" if array.dtype == bool else f"{array.dtype.kind.upper()}{8 * array.itemsize}"
        start, end = end, end + array.nbytes
        entries[name] = {"dtype": kind, "shape": array.shape, "data_offsets": [start, end]}
        views.append(array.reshape(-1).view(np.uint8).data)
    header = json.dumps(entries, separators=(",", ":")).encode()
    header += b" " * (-len(header) % _LENGTH_BYTES)
    return [len(header).to_bytes(_LENGTH_BYTES, "little") + header, *views]


def _read_arrays(entries: dict[str, Any], data: bytes, start: int) -> Arrays:
    """The library refuses a header of over 100 MB, which a large fleet can have."""
    arrays, end = {}, 0
    for name, entry in sorted(entries.items(), key=lambda item: item[1]["data_offsets"]):
        kind, shape = np.dtype(_TYPES[entry["dtype"]]), entry["shape"]
        view = np.ndarray(shape, kind, data, start + end)
        if entry["data_offsets"] != [end, end := end + view.nbytes]:
            raise ValueError(f"its array {name} is not where its header says")
        arrays[name] = view.copy()
    return arrays


def _checksum(parts: Iterable[bytes | memoryview]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest().encode()

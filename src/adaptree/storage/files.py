"""The saved file: safetensors, with a version and a checksum."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from adaptree.storage.migrations import check_version
from adaptree.storage.snapshots import Functions, Snapshot, by_name, revive

_BLANK_CHECKSUM = "0" * 64
_LENGTH_BYTES = 8  # A safetensors file starts with the length of its JSON header.


def to_bytes(model: Any, notes: Mapping[str, Any] | None = None) -> bytes:
    """The saved file. `notes` are the caller's own plain data, such as its place in a file."""
    import safetensors.numpy

    description, arrays, version = model.snapshot()
    contents = {
        "version": version,
        "checksum": _BLANK_CHECKSUM,
        "model": description,
        "notes": dict(notes or {}),
    }
    blank = safetensors.numpy.save(arrays, {"adaptree": json.dumps(contents, default=by_name)})
    return blank.replace(_BLANK_CHECKSUM.encode(), hashlib.sha256(blank).hexdigest().encode(), 1)


def from_bytes(
    data: bytes, source: str = "the model", functions: Functions = ()
) -> tuple[Any, dict[str, Any]]:
    """The model and the notes in a saved file. `source` names it in errors."""
    import safetensors.numpy

    length = int.from_bytes(data[:_LENGTH_BYTES], "little")
    header = data[_LENGTH_BYTES : _LENGTH_BYTES + length]
    damaged = f"{source} is damaged or cut short"
    try:
        contents = json.loads(json.loads(header)["__metadata__"]["adaptree"])
        version, checksum = int(contents["version"]), contents["checksum"].encode()
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        ours = header.startswith(b'{"__metadata__":{"adaptree"')
        raise ValueError(damaged if ours else f"{source} is not a saved adaptree model") from None
    check_version(version, source)
    blank = data.replace(checksum, _BLANK_CHECKSUM.encode(), 1) if checksum else data
    if hashlib.sha256(blank).hexdigest().encode() != checksum:
        raise ValueError(f"{damaged}: its checksum does not match")
    try:
        snapshot = Snapshot(contents["model"], safetensors.numpy.load(data), version)
        return revive(snapshot, functions), dict(contents["notes"])
    except (LookupError, TypeError, AttributeError, safetensors.SafetensorError) as error:
        raise ValueError(f"{source} is not a valid model: {error!r}") from error
    except ValueError as error:
        raise ValueError(f"{source} cannot be loaded: {error}") from error

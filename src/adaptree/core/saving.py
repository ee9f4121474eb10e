"""The saved format: one safetensors file, with a version and a checksum. See docs/saving.md."""

import contextlib
import hashlib
import json
import os
import secrets
import shutil
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

FORMAT_VERSION = 1
_BLANK_CHECKSUM = "0" * 64
_LENGTH_BYTES = 8  # A safetensors file starts with the length of its JSON header.

Arrays = dict[str, np.ndarray]
StrPath = str | os.PathLike[str]


class Snapshot(NamedTuple):
    """A model as plain data. The arrays are copies, and the description is fit for JSON."""

    description: dict[str, Any]
    arrays: Arrays


class Reviver:
    """Rebuilds models from snapshots, given what a file cannot hold: classes and functions."""

    def __init__(
        self, find_class: Callable[[str], type["Saveable"]], functions: Iterable[Callable[..., Any]]
    ) -> None:
        self._find_class = find_class
        self._functions = {function.__name__: function for function in functions}

    def model(self, snapshot: Snapshot) -> Any:
        return self._find_class(snapshot.description["class"])._restore(snapshot, self)

    def options(self, described: Mapping[str, Any]) -> dict[str, Any]:
        options = dict(described)
        for option, value in described.items():
            if isinstance(value, dict) and (name := value.get("function")):
                if name not in self._functions:
                    raise ValueError(f"its {option} is your function: pass functions=[{name}]")
                options[option] = self._functions[name]
        return options


def describe_options(options: Mapping[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if callable(value):
            return {"function": value.__name__}
        return value.tolist() if isinstance(value, np.ndarray) else value

    return {option: plain(value) for option, value in options.items()}


class Saveable(ABC):
    """A model or a wrapper. Threads take turns at it, by holding `_lock`."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    @abstractmethod
    def _snapshot(self) -> Snapshot:
        """Everything that was learned. The description holds the class's name under "class"."""

    @classmethod
    @abstractmethod
    def _restore(cls, snapshot: Snapshot, revive: Reviver) -> Self:
        """The inverse of `_snapshot`. It trusts nothing, and checks each array's shape."""

    def save(self, path: StrPath) -> None:
        """Write the model to one file, which `adaptree.load` opens.

        A file already at `path` is replaced only once the new one is whole and on the disk.
        """
        write_atomically(path, to_bytes(self))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())


def to_bytes(model: Saveable, notes: Mapping[str, Any] | None = None) -> bytes:
    """The saved file. `notes` are the caller's own plain data, such as its place in a file."""
    import safetensors.numpy

    with model._lock:
        description, arrays = model._snapshot()
    contents = {
        "version": FORMAT_VERSION,
        "checksum": _BLANK_CHECKSUM,
        "model": description,
        "notes": dict(notes or {}),
    }
    blank = safetensors.numpy.save(arrays, {"adaptree": json.dumps(contents)})
    return blank.replace(_BLANK_CHECKSUM.encode(), hashlib.sha256(blank).hexdigest().encode(), 1)


def from_bytes(data: bytes, revive: Reviver, source: str) -> tuple[Any, dict[str, Any]]:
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
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this adaptree reads up to "
            f"{FORMAT_VERSION}: upgrade to a newer release"
        )
    blank = data.replace(checksum, _BLANK_CHECKSUM.encode(), 1) if checksum else data
    if hashlib.sha256(blank).hexdigest().encode() != checksum:
        raise ValueError(f"{damaged}: its checksum does not match")
    try:
        snapshot = Snapshot(contents["model"], safetensors.numpy.load(data))
        return revive.model(snapshot), dict(contents["notes"])
    except (LookupError, TypeError, AttributeError, safetensors.SafetensorError) as error:
        raise ValueError(f"{source} is not a valid model: {error!r}") from error
    except ValueError as error:
        raise ValueError(f"{source} cannot be loaded: {error}") from error


def write_atomically(path: StrPath, data: bytes) -> None:
    target = Path(path).resolve()  # Through a link, so that the link stays one.
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot save to {path}: it is not an ordinary file")
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(target, partial)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Windows cannot open a folder to flush the new name.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

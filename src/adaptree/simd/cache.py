"""Machine code on disk, found by what it was made from, and never by a path, a date or an owner.

A file is a SHA-256 checksum and then its contents. One that fails it is treated as absent.
"""

import hashlib
import os
import platform
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import config

_PACKAGE = resources.files(__name__.partition(".")[0])
# The layers above the models, from which no kernel can take a constant. Lint checks that.
_ABOVE_KERNELS = {
    *("cli", "live", "paper", "report", "evaluation"),
    *("sklearn.py", "river.py", "spark", "wrappers"),
}
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
PORTABLE_PROCESSOR = "x86-64-v3" if _IS_X86 else "generic"
_PORTABLE_NEEDS = ("avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe") if _IS_X86 else ()
_CHECKSUM_BYTES = 32
_LONGEST_WAIT = 60.0  # Seconds, since the process that holds a lock may have been suspended.


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _sources(folder: Any) -> Iterator[tuple[str, bytes]]:
    """The folder may lie in a zip file."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name == "__pycache__" or (folder is _PACKAGE and entry.name in _ABOVE_KERNELS):
            continue
        if entry.is_dir():
            yield from _sources(entry)
        elif entry.name.endswith((".py", ".pyc")) and entry.is_file():
            yield entry.name, hashlib.sha256(entry.read_bytes()).digest()


_SOURCE = digest(*_sources(_PACKAGE))  # Now, since the files may change while the process runs.


def folders() -> list[Any]:
    """All are read. The first that takes a file is written to."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "adaptree")]
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_PACKAGE / "__pycache__", *[Path(users, "adaptree", "compiled")] * os.path.isabs(users)]


def read(name: str) -> bytes | None:
    for processor in _processors():
        for folder in folders():
            with suppress(OSError, KeyError):  # The second comes from a zip file.
                data = (folder / _file_name(name, processor)).read_bytes()
                checksum, contents = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
                if hashlib.sha256(contents).digest() == checksum:
                    return contents
    return None


def write(name: str, contents: bytes) -> None:
    """Raises OSError if no folder takes it."""
    if digest(*_sources(_PACKAGE)) != _SOURCE:
        raise OSError("adaptree's source has changed since it was imported")
    fault = OSError("there is no folder for it")
    for folder in (folder for folder in folders() if isinstance(folder, Path)):
        partial = folder / f".{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(contents).digest() + contents)
            partial.replace(folder / _file_name(name, _processors()[0]))
            if folder == _PACKAGE / "__pycache__":  # Other installations may share the others.
                _remove_outdated(folder)
            return
        except OSError as error:
            fault = error
            with suppress(OSError):
                partial.unlink()
    raise fault


@contextmanager
def taking_turns(name: str) -> Iterator[None]:
    """Wait a while for any other process that is compiling this. It only ever saves work."""
    with ExitStack() as held:
        for folder in (folder for folder in folders() if isinstance(folder, Path)):
            with suppress(OSError, ImportError):  # Windows has no `fcntl`.
                folder.mkdir(parents=True, exist_ok=True)
                held.enter_context(_locked(folder / f".{_file_name(name, _processors()[0])}.lock"))
                break
        yield


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system lets go of the lock when its process ends, however that happens."""
    import fcntl

    deadline = time.monotonic() + _LONGEST_WAIT
    with path.open("ab") as file:
        try:
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _remove_outdated(folder: Path) -> None:
    for path in folder.glob("*.kernel"):
        if _SOURCE not in path.name:
            path.unlink(missing_ok=True)


def _file_name(name: str, processor: tuple[str, str]) -> str:
    versions = sys.implementation.cache_tag, numba.__version__, np.__version__
    settings = (
        llvm.llvm_version_info,
        llvm.get_process_triple(),
        int(config.OPT),
        config.BOUNDSCHECK,
    )
    return f"{name}-{_SOURCE}-{digest(versions, settings, processor)}.kernel"


@cache  # Numba too settles on a processor once.
def _processors() -> list[tuple[str, str]]:
    """The name and features of each whose code runs here. Numba compiles for the first."""
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        features = llvm.FeatureMap()
    chosen = config.CPU_FEATURES
    if chosen is None:
        chosen = f"{features.flatten()} {config.ENABLE_AVX}"
    runs_portable = all(map(features.get, _PORTABLE_NEEDS))
    own = config.CPU_NAME or llvm.get_host_cpu_name(), chosen
    return [own, *[(PORTABLE_PROCESSOR, "")] * runs_portable]

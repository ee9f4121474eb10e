"""The files that commands write. All are checked before any work is done."""

import contextlib
import os
import stat
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from adaptree.evaluation.runner import Outcome


def check_outputs(inputs: Mapping[str, Any], outputs: Mapping[str, Any]) -> None:
    """Both map a description to a path, `-` or None. No output may be any of the other files."""
    taken = {_identity(str(path), sys.stdin): what for what, path in inputs.items() if path}
    for option, path in outputs.items():
        if path is None:
            continue
        if str(path) == "-" and option != "--predictions":
            raise ValueError(f"{option} needs the name of a file.")
        if (identity := _identity(str(path), sys.stdout)) is not None:
            if identity in taken:
                raise ValueError(f"{option} {path} would overwrite {taken[identity]}.")
            taken[identity] = f"the file of {option}"
        if str(path) != "-":
            _check_writable(Path(path), option, replaced=option != "--predictions")


@contextlib.contextmanager
def prediction_writer(path: str | None, names: list[str]) -> Iterator[Callable[["Outcome"], None]]:
    """The file is opened at the first row, so that a run that never starts leaves it as it was."""
    from adaptree.tables import CsvWriter

    writer = None

    def opened() -> CsvWriter:
        nonlocal writer
        if writer is None:
            file = sys.stdout.buffer if path == "-" else stack.enter_context(open(str(path), "wb"))  # noqa: SIM115
            writer = CsvWriter(file, names)
        return writer

    def write(outcome: "Outcome") -> None:
        if path is not None:
            opened().write(outcome.frame())

    with contextlib.ExitStack() as stack:
        yield write
        if path is not None:
            opened()


def prediction_columns(*, interval: bool, actual: bool, key: bool) -> list[str]:
    return ["prediction", *["lower", "upper"] * interval, *["actual"] * actual, *["key"] * key]


def _identity(path: str, stream: Any) -> object:
    """The same for all names of one file. None for pipes and devices, which lose nothing."""
    try:
        status = os.fstat(stream.fileno()) if path == "-" else os.stat(path)
    except (OSError, AttributeError):
        return None if path == "-" else os.path.realpath(path)
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def _check_writable(path: Path, option: str, replaced: bool) -> None:
    """A file that is `replaced` is first written beside its place, so the folder must allow it."""
    folder = Path(os.path.realpath(path)).parent
    if path.is_dir():
        raise ValueError(f"{option} {path} is a folder. Name a file.")
    if path.exists() and not path.is_file() and replaced:
        raise ValueError(f"{option} {path} is not an ordinary file.")
    if not path.exists() and not folder.is_dir():
        raise ValueError(f"{option} {path}: the folder {path.parent} does not exist.")
    if not os.access(path if path.exists() and not replaced else folder, os.W_OK):
        raise ValueError(f"{option} {path} cannot be written: permission denied.")

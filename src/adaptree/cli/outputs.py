"""The files that commands write. All are checked before any work is done."""

import contextlib
import os
import stat
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from adaptree.cli.console import say
from adaptree.cli.options import Interval, Json, check_share, output_option, parse_value

if TYPE_CHECKING:
    from adaptree.evaluation.runner import Uncertainty

DEFAULT_COVERAGE = 0.9


@dataclass
class PredictionOptions:
    predictions: Annotated[
        str | None,
        output_option(
            metavar="OUT",
            help="Write each row's prediction: .csv, .tsv, .jsonl, those with .gz, or .parquet; "
            "- is standard output.",
        ),
    ] = None
    keep: Annotated[
        list[str] | None, output_option(metavar="A,B", help="Copy these columns to the output.")
    ] = None
    interval: Interval = None
    quantiles: Annotated[
        str | None, output_option(metavar="P,Q", help="Add these quantiles, such as 0.1,0.5,0.9.")
    ] = None

    def uncertainty(self) -> "Uncertainty":
        from adaptree.evaluation.runner import Uncertainty

        texts = [] if self.quantiles is None else self.quantiles.split(",")
        levels = [parse_value(text) for text in texts]
        if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
            raise ValueError(
                "--quantiles takes levels between 0 and 1, such as 0.1,0.5,0.9, "
                f"not {self.quantiles!r}."
            )
        return Uncertainty(self.interval, tuple(dict.fromkeys(levels)))


@dataclass
class OutputOptions(PredictionOptions):
    report: Annotated[
        Path | None,
        output_option(metavar="OUT.html", help="Write a page that shows the run and the model."),
    ] = None
    save: Annotated[
        Path | None,
        output_option(metavar="MODEL", help="Save the model: at intervals, at the end, at a stop."),
    ] = None
    save_every: Annotated[
        float | None,
        output_option(metavar="SECONDS", min=0, help="The time between saves. Default: 60."),
    ] = None
    json: Json = False


@dataclass
class ForecastOutputs:
    predictions: Annotated[
        str | None,
        output_option(metavar="OUT", help="Write the forecast here. Default: standard output."),
    ] = None
    interval: Annotated[
        float,
        output_option(metavar="SHARE", callback=check_share, help="For the bounds. Default: 0.9."),
    ] = DEFAULT_COVERAGE
    report: Annotated[
        Path | None, output_option(metavar="OUT.html", help="Write a page that draws the forecast.")
    ] = None
    save: Annotated[Path | None, output_option(metavar="MODEL", help="Save the forecaster.")] = None
    json: Json = False


def check_learning_outputs(
    paths: list[str], resume: Path | None, same_file: bool, outputs: OutputOptions | ForecastOutputs
) -> None:
    """Only --save may replace the model that is resumed."""
    written = {"--predictions": outputs.predictions, "--report": outputs.report}
    check_outputs({"the model of --resume": resume}, written)
    check_outputs({"the input": paths}, written | {"--save": outputs.save})
    if same_file and not resume:
        raise ValueError("--continue needs --resume MODEL.")


def check_outputs(inputs: Mapping[str, Any], outputs: Mapping[str, Any]) -> None:
    """Both map a description to a path, `-` or None; an input may be a list of paths.

    No output may be any of the other files.
    """
    taken = {
        _identity(file, sys.stdin): what
        for what, paths in inputs.items()
        for path in (paths if isinstance(paths, list) else [paths])
        if path
        for file in _files_behind(str(path))
    }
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
            _check_contents(Path(path), option)


def announce_replacing(save: Path | None, resume: Path | None) -> None:
    """Say so if `--save` names another model than the one that is resumed."""
    if save and _has_contents(save) and not (resume and save.samefile(resume)):
        say(f"Replacing the model that is in {save}.")


def _files_behind(path: str) -> Sequence[str]:
    """The file itself, the archive that holds it, or the data in a folder."""
    if not os.path.isdir(path) or path == "-":
        return [next((str(parent) for parent in Path(path).parents if parent.is_file()), path)]
    return list(_data_in(path))


def _data_in(folder: str) -> Iterator[str]:
    from adaptree.tables.source import open_sources

    for source in open_sources(folder, lambda note: None):
        with contextlib.closing(source):
            yield source.location.path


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


def _check_contents(path: Path, option: str) -> None:
    from adaptree.storage.files import holds_a_model
    from adaptree.tables.writing import format_of

    if option == "--predictions":
        format_of(str(path))
    if _has_contents(path) and holds_a_model(path) != (option == "--save"):
        what = "a file that is not a saved model" if option == "--save" else "a saved model"
        raise ValueError(f"{option} {path} would overwrite {what}. Name another, or delete it.")


def _has_contents(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0

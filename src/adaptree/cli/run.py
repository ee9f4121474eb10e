"""`adaptree run`: test-then-train on a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adaptree.cli import options
from adaptree.cli.console import say
from adaptree.cli.options import ColumnOptions, FileOptions, ModelOptions, WrapperOptions
from adaptree.cli.options import output_option as output
from adaptree.cli.outputs import check_outputs

if TYPE_CHECKING:
    from adaptree.evaluation.checkpoint import Checkpoint


@dataclass
class OutputOptions:
    predictions: Annotated[
        str | None,
        output(metavar="OUT", help="Write each row's prediction as CSV; - for standard output."),
    ] = None
    interval: options.Interval = None
    report: Annotated[
        Path | None,
        output(metavar="OUT.html", help="Write a page that shows the run and the model."),
    ] = None
    save: Annotated[
        Path | None,
        output(metavar="MODEL", help="Save the model: at intervals, at the end and when stopped."),
    ] = None
    save_every: Annotated[
        float | None, output(metavar="SECONDS", min=0, help="The time between saves. Default: 60.")
    ] = None
    json: options.Json = False


def run(
    *,
    path: options.File,
    columns: ColumnOptions,
    model_name: options.ModelName = None,
    model_options: ModelOptions,
    wrappers: WrapperOptions,
    resume: Annotated[
        Path | None,
        options.model_option(
            metavar="MODEL", help="Go on from a saved model. All of FILE is new data."
        ),
    ] = None,
    same_file: Annotated[
        bool,
        options.model_option(
            "--continue", help="With --resume: pass over the rows of FILE that it has read."
        ),
    ] = False,
    outputs: OutputOptions,
    file: FileOptions,
) -> None:
    """Predict each row of a file and then learn from it. Prints the error beside simple rules."""
    _check_files(path, resume, same_file, outputs)

    from adaptree.cli.learning import learn
    from adaptree.cli.setting_up import new_reader, require_target, saved_reader
    from adaptree.evaluation import models
    from adaptree.evaluation.checkpoint import Bookmark, Checkpoint

    if resume:
        state = Checkpoint.load(resume)
        _check_fit(state, model_name, model_options, wrappers)
    else:
        model = models.new_model(model_name or options.DEFAULT_MODEL, model_options.given())
        state = Checkpoint(wrappers.wrap(model, keyed=columns.key is not None))
    if same_file and state.bookmark is None:
        raise ValueError(f"--continue: {resume} was saved from Python, with no place in a file.")
    if path == "-":
        models.warm_up(state.model)

    with file.open(path, state.roles) as table:
        if resume:
            reader = saved_reader(table, columns, file, state, learning=True)
            require_target(table, reader)
            _announce_resuming(state, reader.roles.target, same_file)
        else:
            reader = new_reader(table, columns, file, state.model.sequential)
        bookmark = state.bookmark if state.bookmark and same_file else Bookmark()
        if stop_signal := learn(state.model, table, reader, bookmark, outputs):
            raise typer.Exit(128 + stop_signal)


def _check_files(path: str, resume: Path | None, same_file: bool, outputs: OutputOptions) -> None:
    written = {"--predictions": outputs.predictions, "--report": outputs.report}
    check_outputs({"the input": path}, written | {"--save": outputs.save})
    check_outputs({"the model of --resume": resume}, written)
    if outputs.save_every is not None and not outputs.save:
        raise ValueError("--save-every needs --save MODEL.")
    if same_file and not resume:
        raise ValueError("--continue needs --resume MODEL.")
    if (
        same_file
        and outputs.predictions not in (None, "-")
        and Path(str(outputs.predictions)).is_file()
    ):
        raise ValueError(
            f"--predictions {outputs.predictions} exists, and --continue would replace it with "
            "only the later rows. Name a new file."
        )


def _check_fit(
    saved: "Checkpoint", name: str | None, model_options: ModelOptions, wrappers: WrapperOptions
) -> None:
    """The first command may be repeated with --resume added, but a model's shape cannot change."""
    from adaptree.evaluation import models

    model, given = saved.model, model_options.given()
    inner, member = models.innermost(model), model.model if models.is_keyed(model) else model
    asked = models.new_model(name, given) if name else inner
    has = inner.options | {
        "lags": getattr(member, "target_lags", 0),
        "input_lags": getattr(member, "input_lags", 0),
    }
    given |= {
        lag: count for lag in ("lags", "input_lags") if (count := vars(wrappers)[lag]) is not None
    }
    differing = [key for key in given if key in has and has[key] != given[key]]
    differing += given.keys() - has.keys() - {"seed"}
    if differing or type(asked) is not type(inner):
        option = differing[0] if differing else "model"
        raise ValueError(f"--resume cannot change {option}: the saved model is {model!r}.")
    if wrappers.max_keys and models.is_keyed(model):
        model.max_keys = wrappers.max_keys


def _announce_resuming(saved: "Checkpoint", target: str | None, same_file: bool) -> None:
    say(f"Resuming a model that has learned from {saved.model.rows_seen:,} rows.")
    if saved.bookmark and same_file:
        say(f"Passing over the first {saved.bookmark.rows:,} rows, which it has read.")
    else:
        say("Every row counts as new data. To go on where it stopped in this file, add --continue.")
    if saved.roles.target not in (None, target):
        say(f"Warning: it has learned to predict {saved.roles.target!r}, not {target!r}.")

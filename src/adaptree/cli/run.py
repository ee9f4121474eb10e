"""`adaptree run`: test-then-train on a file."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from adaptree.cli import options
from adaptree.cli.console import Stopped, say
from adaptree.cli.options import ColumnOptions, FileOptions, ModelOptions, WrapperOptions
from adaptree.cli.outputs import OutputOptions, announce_replacing, check_learning_outputs

if TYPE_CHECKING:
    from adaptree.base.estimator import Estimator
    from adaptree.evaluation.checkpoint import Checkpoint


def run(
    *,
    paths: options.Files,
    columns: ColumnOptions,
    model_name: options.ModelName = None,
    model_options: ModelOptions,
    wrappers: WrapperOptions,
    holdout: Annotated[
        float | None,
        options.model_option(
            metavar="SHARE",
            callback=options.check_share,
            help="Score this last share of the rows, such as 0.2, without learning from it.",
        ),
    ] = None,
    time: Annotated[
        str | None,
        options.model_option(metavar="COL", help="With --label-time: when each row was predicted."),
    ] = None,
    label_time: Annotated[
        str | None,
        options.model_option(metavar="COL", help="Learn each label at this time, when it came."),
    ] = None,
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
    _check_outputs(paths, resume, same_file, outputs)

    from adaptree.cli import reading
    from adaptree.cli.learning import learn
    from adaptree.evaluation import models
    from adaptree.evaluation.checkpoint import Checkpoint

    if resume:
        state = Checkpoint.load(resume)
        _check_fit(state.model, model_name, model_options, wrappers)
    else:
        model = models.new_model(model_name or options.DEFAULT_MODEL, model_options.given())
        state = Checkpoint(wrappers.wrap(model, keyed=columns.key is not None))
    if same_file and state.bookmark is None:
        raise ValueError(f"--continue: {resume} was saved from Python, with no place in a file.")
    if time or label_time:
        others = {"--holdout": holdout, "--continue": same_file}
        others["--save-every"] = outputs.save_every is not None
        others["--delay"], others["--lags"] = models.delay_of(state.model), state.model.sequential
        if not (time and label_time):
            raise ValueError("--time and --label-time need each other.")
        if clash := next((flag for flag, given in others.items() if given), None):
            raise ValueError(f"--label-time cannot be used with {clash}.")
    if "-" in paths:
        models.warm_up(state.model)

    with file.open(paths, state.roles) as table:
        if time and label_time:
            time, label_time = table.find(time, "--time"), table.find(label_time, "--label-time")
            columns = reading.without_label_time(table, columns, state.roles, time, label_time)
        reader = reading.learning_reader(table, columns, file, state, bool(resume))
        if time and label_time:
            reading.ask_for_label_times(table, reader, file, time, label_time)
        if resume:
            _announce_resuming(state, reader.roles.target, same_file)
        needs_times = bool(outputs.report or state.model.sequential)
        reading.ask_for_more(table, reader, file, outputs.keep, times=needs_times)
        source = paths, file, reader.roles
        last_learned = reading.last_learned_row(*source, holdout) if holdout else None
        chunks = iter(reader)
        if reader.roles.key:
            chunks = reading.within_max_keys(chunks, state.model, *source)
        announce_replacing(outputs.save, resume)
        state = state if same_file else replace(state, bookmark=None)
        if stop_signal := learn(state, table, reader, chunks, outputs, last_learned):
            raise Stopped(stop_signal)


def _check_outputs(
    paths: list[str], resume: Path | None, same_file: bool, outputs: OutputOptions
) -> None:
    check_learning_outputs(paths, resume, same_file, outputs)
    if outputs.save_every is not None and not outputs.save:
        raise ValueError("--save-every needs --save MODEL.")
    if outputs.keep and not outputs.predictions:
        raise ValueError("--keep needs --predictions OUT.")
    if outputs.uncertainty().levels and not (outputs.predictions or outputs.report):
        raise ValueError("--quantiles needs --predictions OUT, or --report OUT.html.")


def _check_fit(
    model: "Estimator", name: str | None, model_options: ModelOptions, wrappers: WrapperOptions
) -> None:
    """The first command may be repeated with --resume added, but a model's shape cannot change."""
    from adaptree.evaluation import models

    given, has = model_options.given(), models.all_options(model)
    has = {"lags": has.get("target_lags", 0), "input_lags": 0, "delay": 0} | has
    differing = []
    if name and models.class_name(models.new_model(name, given)) != models.class_name(model):
        differing.append("model")
    given |= wrappers.given()
    differing += [key for key in given if key in has and given[key] != has[key]]
    differing += given.keys() - has.keys() - {"seed"}
    options.refuse_changes(model, differing)
    if models.is_keyed(model):
        options.limit_keys(model, wrappers.max_keys)


def _announce_resuming(saved: "Checkpoint", target: str | None, same_file: bool) -> None:
    say(f"Resuming a model that has learned from {saved.model.rows_seen:,} rows.")
    if saved.bookmark and same_file:
        say(f"Passing over the first {saved.bookmark.rows:,} rows, which it has read.")
    else:
        say("Every row counts as new data. To go on where it stopped in this file, add --continue.")
    if saved.roles.target not in (None, target):
        say(f"Warning: it has learned to predict {saved.roles.target!r}, not {target!r}.")

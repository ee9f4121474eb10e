"""`adaptree predict`: a saved model on a file, with no learning."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from adaptree.cli import options
from adaptree.cli.console import progress_bar, say, show_result
from adaptree.cli.options import ColumnOptions, FileOptions
from adaptree.cli.outputs import PredictionOptions, check_outputs

if TYPE_CHECKING:
    from adaptree.evaluation.runner import Runner

SCORED_COVERAGE = 0.9


def _check_delay(delay: float | None) -> float | None:
    if delay is not None and not (delay == math.inf or (delay >= 0 and delay.is_integer())):
        raise typer.BadParameter(f"expected a whole number of rows, or inf, not {delay:g}.")
    return delay


def predict(
    *,
    model_path: options.ModelFile,
    paths: options.Files,
    delay: Annotated[
        float | None,
        options.model_option(
            metavar="N",
            callback=_check_delay,
            help="Take every row to lie N rows past the last one learned. Default: 0, 1, 2...",
        ),
    ] = None,
    outputs: PredictionOptions,
    columns: ColumnOptions,
    file: FileOptions,
) -> None:
    """Predict each row of a file with a saved model. Prints the error if the file has targets."""
    out = outputs.predictions or "-"
    check_outputs({"the input": paths, "the model": model_path}, {"--predictions": out})

    from adaptree.cli import summary
    from adaptree.cli.reading import ask_for_more, saved_reader
    from adaptree.evaluation import models
    from adaptree.evaluation.checkpoint import Checkpoint
    from adaptree.evaluation.chunks import reading_ahead
    from adaptree.evaluation.hints import UnknownCategories, unknown_categories
    from adaptree.evaluation.predictions import PredictionFile
    from adaptree.evaluation.runner import FrozenRunner

    saved = Checkpoint.load(model_path)
    model, asked = saved.model, outputs.uncertainty()
    if "-" in paths:
        models.warm_up(model)
    with file.open(paths, saved.roles) as table:
        reader = saved_reader(table, columns, file, saved, learning=False)
        ask_for_more(table, reader, file, outputs.keep, times=model.sequential)
        target = reader.roles.target
        has_target = bool(reader.truth or (target and not reader.lacks(target)))
        if model.sequential:
            past = "the file's targets, where it has them" if has_target else "its own predictions"
            gap = f", {delay:,.0f} steps later" if delay else ""
            say(f"The rows are taken to follow the last one learned{gap}. The lags are {past}.")
        coverage = asked.coverage or (SCORED_COVERAGE if has_target else None)
        runner = FrozenRunner(model, asked._replace(coverage=coverage), delay)
        predictions = PredictionFile(out, table, reader, asked, actual=False)
        unknown = UnknownCategories(model)
        with (
            reading_ahead(reader) as chunks,
            predictions.writer,
            progress_bar(wanted=out != "-") as show,
        ):
            for chunk in filter(None, chunks):
                for outcome in runner.run(chunk):
                    predictions.write(outcome)
                unknown.watch(chunk.texts)
                show(table.fraction_read, f"{chunk.numbers[-1]:,} rows")

    say(f"Predicted {models.counted(runner.scores.rows + runner.scores.skipped, 'row')}.")
    if reader.truth and reader.truth.problem:
        say(f"The predictions are not scored: {reader.truth.problem}")
    elif runner.scores.rows:
        show_result(" ".join(_scores(runner)), out)
    notes = [*summary.unknown_keys(runner), *unknown_categories(unknown)]
    if any(asked) and (delay != 0 or models.delay_of(model)):
        notes += summary.unbounded(runner, "add --delay 0")
    for note in notes:
        say(note)


def _scores(runner: "Runner") -> Iterator[str]:
    from adaptree.evaluation import models, wording

    rmse, mae, r2, _ = runner.scores.of().cells()
    rows = models.counted(runner.scores.rows, "row")
    yield f"On the {rows} with a target: RMSE {rmse}, MAE {mae}, R2 {r2}."
    yield from filter(None, [wording.coverage(runner)])

"""`adaptree predict`: a saved model on a file, with no learning."""

from typing import Annotated

from adaptree.cli import options
from adaptree.cli.console import progress_bar, say
from adaptree.cli.options import ColumnOptions, FileOptions
from adaptree.cli.outputs import check_outputs, prediction_columns, prediction_writer


def predict(
    *,
    model_path: options.ModelFile,
    path: options.File,
    predictions: Annotated[
        str, options.output_option(metavar="OUT", help="Write here. Default: standard output.")
    ] = "-",
    interval: options.Interval = None,
    columns: ColumnOptions,
    file: FileOptions,
) -> None:
    """Predict each row of a file with a saved model, and write the predictions as CSV."""
    check_outputs({"the input": path, "the model": model_path}, {"--predictions": predictions})

    from adaptree.cli.setting_up import saved_reader
    from adaptree.evaluation import models
    from adaptree.evaluation.checkpoint import Checkpoint
    from adaptree.evaluation.reading_ahead import reading_ahead
    from adaptree.evaluation.runner import Runner
    from adaptree.tables import key_text

    saved = Checkpoint.load(model_path)
    model, runner = saved.model, Runner(saved.model, interval)
    if path == "-":
        models.warm_up(model)
    with file.open(path, saved.roles) as table:
        reader = saved_reader(table, columns, file, saved, learning=False)
        has_target = reader.roles.target is not None and not reader.lacks(reader.roles.target)
        if model.sequential:
            past = "the file's targets, where it has them" if has_target else "its own predictions"
            say(f"The rows are taken to follow the last one learned. The lags are {past}.")
        known_keys = set(map(key_text, model)) if models.is_keyed(model) else set()
        names = prediction_columns(
            interval=bool(interval), actual=False, key=bool(reader.roles.key)
        )
        rows = strangers = 0
        with (
            reading_ahead(reader) as chunks,
            prediction_writer(predictions, names) as write,
            progress_bar(wanted=predictions != "-") as show,
        ):
            for chunk in filter(None, chunks):
                for outcome in runner.predict(chunk):
                    write(outcome)
                if chunk.keys is not None:
                    strangers += sum(key not in known_keys for key in chunk.keys.to_list())
                rows += len(chunk)
                show(table.fraction_read, f"{rows:,} rows")
    say(f"Predicted {models.counted(rows, 'row')}.")
    if strangers:
        say(f"Warning: {strangers:,} had a key that was never learned, and got a blind guess.")

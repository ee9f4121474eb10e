"""`adaptree forecast`: the next steps of a series, from its file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from adaptree.cli import options
from adaptree.cli.console import progress_bar, say
from adaptree.cli.options import ColumnOptions, FileOptions, ModelOptions
from adaptree.cli.options import model_option as setting
from adaptree.cli.outputs import ForecastOutputs, announce_replacing, check_learning_outputs

if TYPE_CHECKING:
    from adaptree.base.estimator import Estimator


@dataclass
class ForecasterOptions:
    horizon: Annotated[int | None, setting(metavar="N", min=1, help="How many steps ahead.")] = None
    step: Annotated[
        str | None, setting(metavar="LENGTH", help="Such as 15min, 1d or 1mo. Default: found.")
    ] = None
    seasons: Annotated[
        str | None, setting(metavar="A,B", help="Their lengths in steps, or none. Default: found.")
    ] = None
    bounds: Annotated[
        str | None, setting(metavar="LOW,HIGH", help="The target's range. An end may be empty.")
    ] = None
    max_keys: Annotated[
        int | None, setting(metavar="N", min=1, help="Refuse more keys than this. Default: 10,000.")
    ] = None

    def given(self) -> dict[str, Any]:
        given = {"horizon": self.horizon, "step": self.step} | ModelOptions(
            bounds=self.bounds
        ).given()
        if self.seasons is not None:
            lengths = [] if self.seasons.lower() == "none" else self.seasons.split(",")
            given["seasons"] = list(map(options.parse_value, lengths))
        return {name: value for name, value in given.items() if value is not None}


def forecast(
    *,
    paths: options.Files,
    columns: ColumnOptions,
    time: Annotated[
        list[str] | None,
        options.model_option(metavar="COL", help="Each row's time. Default: the column of dates."),
    ] = None,
    settings: ForecasterOptions,
    resume: Annotated[
        Path | None, setting(metavar="MODEL", help="Go on from a saved forecaster.")
    ] = None,
    same_file: Annotated[
        bool, setting("--continue", help="With --resume: pass over the times that it has learned.")
    ] = False,
    outputs: ForecastOutputs,
    file: FileOptions,
) -> None:
    """Forecast the next steps of a series, with bounds. Prints how its past forecasts did."""
    check_learning_outputs(paths, resume, same_file, outputs)
    if not (resume or settings.horizon):
        raise ValueError("say how many steps ahead to forecast, with --horizon N.")

    from adaptree.cli import summary
    from adaptree.cli.reading import learning_reader
    from adaptree.evaluation import models
    from adaptree.evaluation.checkpoint import Checkpoint
    from adaptree.evaluation.forecasts import learn_and_forecast
    from adaptree.evaluation.roles import find_all
    from adaptree.forecaster import Forecaster

    if resume:
        state = Checkpoint.load(resume)
        _check_fit(state.model, resume, settings)
    else:
        state = Checkpoint(models.wrapped(Forecaster(**settings.given()), keyed=bool(columns.key)))
    options.limit_keys(state.model, settings.max_keys)

    with file.open(paths, state.roles) as table:
        all_columns = replace(columns, features=None)  # The time may be any of them.
        reader = learning_reader(table, all_columns, file, state, bool(resume))
        features = find_all(table, columns.features, "features") if columns.features else None
        time_names = find_all(table, time or [], "time")
        announce_replacing(outputs.save, resume)
        with progress_bar() as show:
            results = learn_and_forecast(
                state.model, table, reader, time_names, features, same_file, outputs.interval, show
            )
        if outputs.save:
            Checkpoint(state.model, reader.roles_as_read()).save(outputs.save)
            say(f"Saved {outputs.save}: it has learned from {state.model.rows_seen:,} rows.")
        summary.write_forecasts(results, state.model, reader.roles, table.label, outputs)


def _check_fit(model: "Estimator", path: Path, settings: ForecasterOptions) -> None:
    from adaptree.evaluation import models

    member = model.model if models.is_keyed(model) else model
    if "horizon" not in member.options:
        raise ValueError(f"--resume: {path} is no forecaster, but {models.title(model)}.")
    asked = member.clone(**settings.given()).options
    options.refuse_changes(model, [n for n, value in member.options.items() if asked[n] != value])

"""`adaptree forecast`: the next steps of a series, from its file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from adaptree.cli import options
from adaptree.cli.console import (
    exiting_on_signals,
    format_table,
    progress_bar,
    say,
    show_result,
    showing_warnings,
    to_json,
)
from adaptree.cli.options import ColumnOptions, FileOptions, ModelOptions
from adaptree.cli.options import model_option as setting
from adaptree.cli.outputs import ForecastOutputs, announce_replacing, check_learning_outputs

if TYPE_CHECKING:
    from adaptree.base.estimator import Estimator
    from adaptree.evaluation.forecasts import Forecasts
    from adaptree.evaluation.roles import Roles
    from adaptree.tables import Table

KEYS_LISTED = 5


@dataclass
class SeriesColumns(ColumnOptions):
    features: Annotated[
        list[str] | None,
        options.column_option(
            metavar="A,B",
            help="Inputs whose future is known. Default: those filled after the last target.",
        ),
    ] = None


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
    aggregate: Annotated[
        Literal["mean", "sum"] | None,
        setting(help="For the rows of one step. sum takes an absent step as 0. Default: mean."),
    ] = None
    holidays: Annotated[
        str | None, setting(metavar="CODE", help="Learn a country's holidays: DE, or US-CA.")
    ] = None
    max_keys: Annotated[
        int | None,
        setting(metavar="N", min=1, help="Refuse more keys. Default: 10,000 with --save."),
    ] = None

    def given(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in ("horizon", "step", "aggregate", "holidays")}
        given |= ModelOptions(bounds=self.bounds).given()
        if self.seasons is not None:
            lengths = [] if self.seasons.lower() == "none" else self.seasons.split(",")
            given["seasons"] = list(map(options.parse_value, lengths))
        return {name: value for name, value in given.items() if value is not None}


def forecast(
    *,
    paths: options.Files,
    columns: SeriesColumns,
    time: Annotated[
        list[str] | None,
        options.column_option(metavar="COL", help="Each row's time. Default: the column of dates."),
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

    from adaptree.cli.reading import learning_reader
    from adaptree.evaluation import models
    from adaptree.evaluation.checkpoint import Checkpoint
    from adaptree.evaluation.forecasts import Request, forecast_table
    from adaptree.evaluation.roles import find_all
    from adaptree.forecaster import Forecaster

    if resume:
        state = Checkpoint.load(resume)
        _check_fit(state.model, resume, settings)
    else:
        state = Checkpoint(models.wrapped(Forecaster(**settings.given()), keyed=bool(columns.key)))
    model = state.model
    options.limit_keys(model, settings.max_keys)

    with exiting_on_signals(), showing_warnings() as warned, file.open(paths, state.roles) as table:
        all_columns = replace(columns, features=None)  # The time may be any of them.
        reader = learning_reader(table, all_columns, file, state, bool(resume))
        request = Request(
            time_names=find_all(table, time or [], "time"),
            numbers=find_all(table, columns.numbers or [], "numbers"),
            features=find_all(table, columns.features, "features") if columns.features else None,
            continuing=same_file,
            coverage=outputs.interval,
            drawn=bool(outputs.report),
            keeps_models=bool(outputs.save),
            max_keys=model.max_keys
            if outputs.save and models.is_keyed(model)
            else settings.max_keys,
        )
        announce_replacing(outputs.save, resume)
        with progress_bar() as show:
            forecasts = forecast_table(model, table, reader, request, show)
        if outputs.save:
            Checkpoint(model, reader.roles_as_read()).save(outputs.save)
            say(f"Saved {outputs.save}: it has learned from {model.rows_seen:,} rows.")
        _write(forecasts, table, reader.roles, outputs, [*warned])


def _write(
    forecasts: "Forecasts",
    table: "Table",
    roles: "Roles",
    outputs: ForecastOutputs,
    warned: list[str],
) -> None:
    from adaptree.cli.summary import write_report
    from adaptree.evaluation import forecast_results
    from adaptree.tables.writing import PARQUET, format_of, new_writer

    if path := outputs.predictions or (None if outputs.json else "-"):
        frame = forecast_results.as_frame(
            forecasts, table, roles, format_of(path)[0] not in PARQUET
        )
        with new_writer(path, frame.schema) as writer:
            writer.write(frame)
    if outputs.json:
        data = forecast_results.as_data(forecasts, table, roles, outputs.interval)
        show_result(
            to_json(data | {"warnings": [w.removeprefix("Warning: ") for w in warned]}), path
        )
    else:
        show_result("\n".join(_as_text(forecasts)), path)
    if outputs.report:
        from adaptree.report.forecast import render

        target, source = str(roles.target), Path(table.label).name
        page = render(forecasts.series, outputs.interval, warned, target=target, source=source)
        write_report(outputs.report, page)


def _as_text(forecasts: "Forecasts") -> Iterator[str]:
    from adaptree.evaluation.forecast_results import error_table, key_table, overview

    yield from overview(results := forecasts.series)
    if not (rows := error_table(results)):
        yield "The record is too short for any past forecast to have been tested."
        return
    yield "\nThe mean absolute error of its recent forecasts, each made before its truth:"
    yield format_table(rows)
    if len(results) > 1:
        more = " --json and --report have more." * (len(results) > KEYS_LISTED)
        yield f"\nBy key, over all steps, the worst first.{more}"
        yield format_table(key_table(results, KEYS_LISTED))


def _check_fit(model: "Estimator", path: Path, settings: ForecasterOptions) -> None:
    from adaptree.evaluation import models
    from adaptree.forecaster.clock import read_step

    member = model.model if models.is_keyed(model) else model
    if "horizon" not in member.options:
        raise ValueError(f"--resume: {path} is no forecaster, but {models.title(model)}.")
    asked = member.clone(**settings.given()).options
    if member.step and read_step(asked["step"]) == read_step(member.step):  # As 24h and 1d.
        asked["step"] = member.step
    options.refuse_changes(model, [n for n, value in member.options.items() if asked[n] != value])

"""What the commands print and write at the end."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from adaptree.base.estimator import Estimator
from adaptree.cli.console import format_table, say, show_result, to_json
from adaptree.cli.outputs import ForecastOutputs
from adaptree.evaluation import models, wording
from adaptree.evaluation.forecasts import SeriesForecast, mean_errors, time_texts
from adaptree.evaluation.models import counted
from adaptree.evaluation.roles import Roles
from adaptree.evaluation.runner import FrozenRunner, Runner
from adaptree.evaluation.scores import FORECASTERS, Scores
from adaptree.storage.atomic import write_atomically
from adaptree.tables.base import listed
from adaptree.tables.writing import PARQUET, format_of, new_writer

SUGGESTED_LAGS = 4
NOTABLE_BLIND_SHARE = 0.2  # The share of the squared error at which it distorts the comparison.


def as_data(
    target: str, runner: Runner, features: list[str], frozen: FrozenRunner | None = None
) -> dict[str, Any]:
    model, scores = runner.model, runner.scores
    data = {
        "model": models.class_name(model),
        "target": target,
        "rows": scores.rows,
        "skipped": scores.skipped,
        "features": features,
        **_errors(frozen or runner),
        "rows_seen": model.rows_seen,
    }
    if frozen:
        data["holdout"] = {"rows": frozen.scores.rows, "skipped": frozen.scores.skipped}
        data["test_then_train"] = _errors(runner)
    if delay := models.delay_of(model):
        data["delay"] = delay
    if errors := model.error_by_delay():
        data["error_by_delay"] = errors
    if models.is_keyed(model):
        data["keys"] = len(model)
    return data


def as_text(runner: Runner, features: list[str], frozen: FrozenRunner | None = None) -> str:
    model, scores = runner.model, runner.scores
    headline = f"Learned from {models.counted(scores.rows, 'row')}"
    headline += f" of {models.counted(len(features), 'input')}" * bool(features)
    if models.is_keyed(model):
        headline += f" and {models.counted(len(model), 'key')}"
    headline += ", predicting each row first."
    if delay := models.delay_of(model):
        headline += f"\nEach label came {models.counted(delay, 'row')} late, for the two rules too."
    if scores.skipped:
        headline += f"\n{scores.skipped:,} more had no target or a weight of 0: only predicted."
    paragraphs = [headline, *_scores(runner)]
    if frozen:
        paragraphs += [wording.held_out(frozen), *_scores(frozen)]
    if growth := wording.error_growth(model):
        measured = bool(frozen or delay)
        paragraphs.append(
            growth + "\nIf labels come late, try --delay or --holdout." * (not measured)
        )
    return "\n\n".join(paragraphs)


def baselines(scores: Scores) -> dict[str, Any]:
    return {name: scores.of(name)._asdict() for name in FORECASTERS[1:]}


def advice(runner: Runner, frozen: FrozenRunner | None = None) -> Iterator[str]:
    model, scores = runner.model, runner.scores
    was_new = model.rows_seen <= scores.rows
    if scores.blind_share > NOTABLE_BLIND_SHARE and model.rows_seen > 1 and was_new:
        first = "guesses, made before any target was seen, are"
        if not models.delay_of(model):
            first = "guess, made before any target was seen, is"
        yield (
            f"The first {first} {scores.blind_share:.0%} of the squared error. "
            "The last column shows the later rows alone."
        )
    if scores.needs_lags and not model.sequential:
        yield (
            "Repeating the last target beats the model, so the rows look like a series in time. "
            f"Try --lags {SUGGESTED_LAGS}."
        )
    if frozen:
        yield from unknown_keys(frozen)
    if frozen or models.delay_of(model):
        yield from unbounded(frozen or runner, "leave out --delay and --holdout")


def unknown_keys(frozen: FrozenRunner) -> Iterator[str]:
    if rows := frozen.rows_of_unknown_keys:
        yield f"Warning: {rows:,} had a key that was never learned, and got a blind guess."


def unbounded(runner: Runner, way_to_next_row: str) -> Iterator[str]:
    """For a runner whose rows lie at some delay."""
    model = runner.model
    if runner.ends_unbounded and not (model.sequential or model.error_by_delay()):
        yield (
            "The intervals are unbounded, since this model has not measured its errors at a delay. "
            f"The default Forest does so as it learns; or {way_to_next_row}, for the narrower "
            "intervals of the very next row."
        )


def _errors(runner: Runner) -> dict[str, Any]:
    data = {**runner.scores.of()._asdict(), "baselines": baselines(runner.scores)}
    if asked := runner.uncertainty.coverage:
        data["interval"] = {"asked": asked, "covered": runner.scores.coverage}
    return data


def _scores(runner: Runner) -> Iterator[str]:
    if runner.scores.rows:
        yield format_table(runner.scores.table(models.class_name(runner.model)))
    if coverage := wording.coverage(runner):
        yield coverage


def write_forecasts(
    results: list[SeriesForecast],
    model: Estimator,
    roles: Roles,
    label: str,
    outputs: ForecastOutputs,
) -> None:
    path = outputs.predictions or (None if outputs.json else "-")
    if path:
        frame = _frame(results, bool(roles.key), as_text=format_of(path)[0] not in PARQUET)
        with new_writer(path, frame.schema) as writer:
            writer.write(frame)
    if outputs.json:
        result = to_json(_forecast_data(results, model, roles, outputs.interval))
    else:
        result = "\n".join(_forecast_text(results, model))
    show_result(result, path)
    for warning in _warnings(results):
        say(f"Warning: {warning}")
    if outputs.report:
        from adaptree.report.forecast import render

        page = render(results, outputs.interval, target=str(roles.target), source=Path(label).name)
        write_report(outputs.report, page)


def write_report(path: Path, page: str) -> None:
    write_atomically(path, page.encode(errors="replace"))
    say(f"Wrote {path}.")


def _frame(results: list[SeriesForecast], keyed: bool, as_text: bool) -> pl.DataFrame:
    times, *numbers = zip(*(series.forecast for series in results), strict=True)
    columns: dict[str, Any] = {}
    if len({part.dtype.kind == "M" for part in times}) > 1:
        columns["time"] = [text for part in times for text in time_texts(part)]
    else:
        time = np.concatenate(times)
        columns["time"] = time_texts(time) if as_text and time.dtype.kind == "M" else time
    columns |= zip(("prediction", "lower", "upper"), map(np.concatenate, numbers), strict=True)
    if keyed:
        columns["key"] = [series.key for series in results for _ in series.forecast.time]
    return pl.DataFrame(columns)


def _forecast_text(results: list[SeriesForecast], model: Estimator) -> Iterator[str]:
    clocks = [wording.describe_clock(series.summary) for series in results]
    usual = max(set(clocks), key=lambda clock: (clocks.count(clock), clock))
    series = f" in {len(results):,} series" * (len(results) > 1)
    gaps = sum(series.summary.gaps for series in results)
    gaps_text = f", with no value at {counted(gaps, 'step')} between them" * (gaps > 0)
    yield f"Learned from {counted(model.rows_seen, 'row')}{series}{gaps_text}."
    yield f"In {clocks.count(usual):,} of them: " * (len(set(clocks)) > 1) + usual
    if rows := wording.error_table(results):
        yield "\nThe mean absolute error of its recent forecasts, each made before its truth:"
        yield format_table(rows)
    else:
        yield "The record is too short for any past forecast to have been tested."


def _forecast_data(
    results: list[SeriesForecast], model: Estimator, roles: Roles, coverage: float
) -> dict[str, Any]:
    errors, last_season = mean_errors(results)
    found = ("step", "opening", "seasons", "helpful_seasons", "gaps")
    return {
        "target": roles.target,
        "horizon": len(errors),
        "interval": coverage,
        "rows": model.rows_seen,
        "known": [name for name, kind in model.columns.items() if kind in ("number", "category")],
        "error": errors.tolist(),
        "last_season_error": last_season.tolist(),
        "series": [
            {"key": series.key or None} | {name: getattr(series.summary, name) for name in found}
            for series in results
        ],
        "forecast": _frame(results, bool(roles.key), as_text=True).to_dicts(),
    }


def _warnings(results: list[SeriesForecast]) -> Iterator[str]:
    if unknown := sum(series.unknown_steps for series in results):
        yield (
            f"a known column has no value at {counted(unknown, 'future step')}. It is taken to go "
            "on as it has, and the bounds there are too narrow. Give its values in rows with a "
            "blank target at the end of the file."
        )
    if short := [s.key for s in results if not np.isfinite(s.forecast.upper).all()]:
        yield f"there are too few rows to set bounds{f' for {listed(short)}' * any(short)}."

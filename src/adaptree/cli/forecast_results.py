"""What `adaptree forecast` writes and prints."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from adaptree.cli.console import format_table, say, to_json
from adaptree.evaluation import outlook as account
from adaptree.evaluation.models import counted
from adaptree.evaluation.outlook import Outlook
from adaptree.evaluation.roles import Roles
from adaptree.storage.atomic import write_atomically
from adaptree.tables.base import listed
from adaptree.tables.writing import PARQUET, format_of, new_writer

if TYPE_CHECKING:
    from adaptree.cli.forecast import ForecastOutputs


def write(
    outlooks: list[Outlook], model: Any, roles: Roles, label: str, outputs: "ForecastOutputs"
) -> None:
    path = outputs.predictions or (None if outputs.json else "-")
    if path:
        frame = _frame(outlooks, bool(roles.key), as_text=format_of(path)[0] not in PARQUET)
        with new_writer(path, frame.schema) as writer:
            writer.write(frame)
    if outputs.json:
        result = to_json(_as_data(outlooks, model, roles, outputs.interval))
    else:
        result = "\n".join(_as_text(outlooks, model))
    if path == "-":
        say(result)
    else:
        print(result, flush=True)
    for warning in _warnings(outlooks):
        say(f"Warning: {warning}")
    if outputs.report:
        from adaptree.report.forecast import render

        page = render(outlooks, outputs.interval, target=str(roles.target), source=Path(label).name)
        write_atomically(outputs.report, page.encode(errors="replace"))
        say(f"Wrote {outputs.report}.")


def _frame(outlooks: list[Outlook], keyed: bool, as_text: bool) -> pl.DataFrame:
    times, *numbers = zip(*(outlook.forecast for outlook in outlooks), strict=True)
    columns: dict[str, Any] = {}
    if len({part.dtype.kind == "M" for part in times}) > 1:
        columns["time"] = [text for part in times for text in account.time_texts(part)]
    else:
        time = np.concatenate(times)
        columns["time"] = account.time_texts(time) if as_text and time.dtype.kind == "M" else time
    columns |= zip(("prediction", "lower", "upper"), map(np.concatenate, numbers), strict=True)
    if keyed:
        columns["key"] = [outlook.key for outlook in outlooks for _ in outlook.forecast.time]
    return pl.DataFrame(columns)


def _as_text(outlooks: list[Outlook], model: Any) -> Iterator[str]:
    clocks = [account.describe_clock(outlook.summary) for outlook in outlooks]
    usual = max(set(clocks), key=lambda clock: (clocks.count(clock), clock))
    series = f" in {len(outlooks):,} series" * (len(outlooks) > 1)
    gaps = sum(outlook.summary.gaps for outlook in outlooks)
    gaps_text = f", with no value at {counted(gaps, 'step')} between them" * (gaps > 0)
    yield f"Learned from {counted(model.rows_seen, 'row')}{series}{gaps_text}."
    yield f"In {clocks.count(usual):,} of them: " * (len(set(clocks)) > 1) + usual
    if rows := account.error_table(outlooks):
        yield "\nThe mean absolute error of its recent forecasts, each made before its truth:"
        yield format_table(rows)
    else:
        yield "The record is too short for any past forecast to have been tested."


def _as_data(outlooks: list[Outlook], model: Any, roles: Roles, coverage: float) -> dict[str, Any]:
    errors, last_season = account.mean_errors(outlooks)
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
            {"key": outlook.key or None} | {name: getattr(outlook.summary, name) for name in found}
            for outlook in outlooks
        ],
        "forecast": _frame(outlooks, bool(roles.key), as_text=True).to_dicts(),
    }


def _warnings(outlooks: list[Outlook]) -> Iterator[str]:
    if unknown := sum(outlook.unknown_steps for outlook in outlooks):
        yield (
            f"a known column has no value at {counted(unknown, 'future step')}. It is taken to go "
            "on as it has, and the bounds there are too narrow. Give its values in rows with a "
            "blank target at the end of the file."
        )
    if short := [o.key for o in outlooks if not np.isfinite(o.forecast.upper).all()]:
        yield f"there are too few rows to set bounds{f' for {listed(short)}' * any(short)}."

"""The page of `adaptree forecast`."""

from collections.abc import Iterator, Sequence
from html import escape

import numpy as np

from adaptree.evaluation import forecast_results as wording
from adaptree.evaluation.scores import rounded
from adaptree.evaluation.series import (
    INNER_COVERAGE,
    SeriesForecast,
    as_seconds,
    mean_errors,
    time_texts,
    worst_first,
)
from adaptree.report.drawing import (
    INTERVAL,
    LAST_TARGET,
    MODEL,
    TRUTH,
    Axis,
    Plot,
    TimeAxis,
    figure,
    legend,
    note_list,
    page,
    table,
)

INNER_INTERVAL = "#9ccbe8"
SERIES_DRAWN = 6  # Of the worst, and again of the largest.
KEYS_LISTED, STEPS_LISTED = 1000, 200
LONGEST_LINE = 1.5  # In usual steps. A line is not drawn across a longer gap.


def render(
    results: Sequence[SeriesForecast],
    coverage: float,
    notes: Sequence[str],
    *,
    target: str,
    source: str,
) -> str:
    sections = [
        f"<p>{' '.join(wording.overview(results))}</p>",
        *_scores(results),
        note_list(notes),
    ]
    if len(results) == 1:
        sections += [f"<h2>{escape(results[0].key or 'The history and the forecast')}</h2>"]
        sections += [
            _fan(results[0], coverage, target),
            *_error_by_step(results),
            *_listing(results[0]),
        ]
    else:
        sections += [*_keys(results), *_error_by_step(results)]
        for heading, drawn in _chosen(results).items():
            sections += [f"<h2>{heading}</h2>"] * bool(drawn)
            for series in drawn:
                sections += [f"<h3>{escape(series.key)}</h3>"]
                sections += [f"<p>{wording.describe_clock(series.summary)}</p>"]
                sections += [_fan(series, coverage, target)]
    return page(f"Forecasting {target} in {source}", sections)


def _chosen(results: Sequence[SeriesForecast]) -> dict[str, list[SeriesForecast]]:
    ranked = worst_first(results)
    if len(ranked) <= 2 * SERIES_DRAWN:
        return {"The series, the worst first": ranked}
    others = sorted(ranked[SERIES_DRAWN:], key=lambda s: -np.abs(s.forecast.prediction).mean())
    return {
        "The worst series": ranked[:SERIES_DRAWN],
        "The largest of the others": others[:SERIES_DRAWN],
    }


def _keys(results: Sequence[SeriesForecast]) -> Iterator[str]:
    header, *rows = wording.key_table(results, KEYS_LISTED)
    some = f" These are {len(rows):,} of {len(results):,}." * (len(rows) < len(results))
    yield "<h2>Error by key</h2>"
    yield f"<p>The worst first. Above a ratio of 1, the simple rule did better.{some}</p>"
    rows = [list(map(escape, row)) for row in rows]
    yield f'<div class="scrolls" tabindex="0">{table(header, rows)}</div>'


def _fan(series: SeriesForecast, coverage: float, target: str) -> str:
    assert series.drawing is not None
    forecast, ahead = series.forecast, as_seconds(series.forecast.time).astype(float)
    narrow, times, y = series.drawing
    if np.isnan(times).any():
        times = ahead[0] - (ahead[1] - ahead[0] if len(ahead) > 1 else 1) * np.arange(len(y), 0, -1)
    times, y = times[~np.isnan(y)], y[~np.isnan(y)]
    # Everything starts from the last value, so that even one step has a width.
    x, *curves = (
        np.append(start[-1:], values)
        for start, values in [
            (times, ahead),
            *((y, v) for v in (*forecast[1:], *narrow[2:])),
        ]
    )
    prediction, lower, upper, *inner = curves

    around = Axis.around("", np.append(times, x))
    is_dated = forecast.time.dtype.kind == "M"
    x_axis = (TimeAxis if is_dated else Axis)(
        "time" if is_dated else "step", around.low, around.high
    )
    plot = Plot("The history and the forecast", x_axis, Axis.around(target, np.append(y, curves)))
    entries = [("history", TRUTH), ("forecast", MODEL)]
    bands = {coverage: (lower, upper), INNER_COVERAGE: tuple(inner)}
    steps = np.diff(np.append(times, ahead))
    usual = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    shares = sorted(bands, reverse=True) if np.isfinite(upper).all() else []
    for share, colour in zip(shares, (INTERVAL, INNER_INTERVAL), strict=False):
        entries.append((f"{100 * share:g}% interval", colour))
        for part in _stretches(x, usual):
            plot.band(x[part], bands[share][0][part], bands[share][1][part], colour)
    for at, values, colour, width in (x, prediction, MODEL, 2), (times, y, TRUTH, 1.3):
        for part in _stretches(at, usual):
            plot.line(at[part], values[part], colour, width)
            if len(part) == 1 and (colour == TRUTH or part[0] or not len(y)):
                plot.dots(at[part], values[part], colour)
    return figure(plot.svg(), legend(entries))


def _stretches(times: np.ndarray, usual: float) -> list[np.ndarray]:
    cuts = np.flatnonzero(np.diff(times) > LONGEST_LINE * usual) + 1
    return np.split(np.arange(len(times)), cuts)


def _scores(results: Sequence[SeriesForecast]) -> Iterator[str]:
    yield "<h2>How its past forecasts did</h2>"
    if not (rows := wording.error_table(results)):
        yield "<p>The record is too short for any of them to have been tested.</p>"
        return
    over = ", averaged over the series" * (len(results) > 1)
    yield f"<p>The mean absolute error of recent forecasts, each made before its truth{over}.</p>"
    yield table(rows[0], rows[1:])


def _error_by_step(results: Sequence[SeriesForecast]) -> Iterator[str]:
    errors = mean_errors(results)
    if len(tested := np.flatnonzero(~np.isnan(errors[0]))) > 2:
        y = Axis("mean absolute error", 0, 1.08 * errors[:, tested].max() or 1)
        plot = Plot("Error by step", Axis("steps ahead", 0, max(tested[-1] + 2, 6)), y, height=260)
        names = {
            "forecaster": MODEL,
            f"repeating the {wording.baseline_name(results)}": LAST_TARGET,
        }
        for curve, colour in zip(errors, names.values(), strict=True):
            plot.line(tested + 1, curve[tested], colour)
        yield "<h2>Error by step</h2>"
        yield figure(plot.svg(), legend(names.items()))


def _listing(series: SeriesForecast) -> Iterator[str]:
    time, *numbers = (part[:STEPS_LISTED] for part in series.forecast)
    cells = ([rounded(value) for value in column.tolist()] for column in numbers)
    first = f", for the first {STEPS_LISTED} steps" * (len(series.forecast.time) > STEPS_LISTED)
    yield f"<h2>The forecast{first}</h2>"
    rows = list(zip(time_texts(time), *cells, strict=True))
    yield table(["Time", "Prediction", "Lower", "Upper"], rows)

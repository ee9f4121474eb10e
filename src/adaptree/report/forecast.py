"""The page of `adaptree forecast`."""

from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files

import numpy as np

from adaptree.evaluation import outlook as account
from adaptree.evaluation.outlook import INNER_COVERAGE, Outlook, as_seconds
from adaptree.evaluation.scores import rounded
from adaptree.report.figures import INTERVAL, LAST_TARGET, MODEL, TRUTH, table
from adaptree.report.page import PAGE
from adaptree.report.svg import Axis, Plot, TimeAxis, legend

INNER_INTERVAL = "#9ccbe8"
SERIES_SHOWN, STEPS_LISTED = 12, 200
FEWEST_ROWS, MOST_ROWS, HORIZONS = 60, 3000, 4  # Of the history that is drawn.
LONGEST_LINE = 1.5  # In usual steps. A line is not drawn across a longer gap.


def render(outlooks: Sequence[Outlook], coverage: float, *, target: str, source: str) -> str:
    shown = sorted(outlooks, key=lambda outlook: -len(outlook.past))[:SERIES_SHOWN]
    sections = []
    if len(shown) < len(outlooks):
        sections.append(f"<p>These are the {len(shown)} longest of {len(outlooks):,} series.</p>")
    for outlook in shown:
        sections += [f"<h2>{escape(outlook.key)}</h2>"] * bool(outlook.key)
        sections.append(f"<p>{account.describe_clock(outlook.summary)}</p>")
        sections.append(_fan(outlook, coverage, target))
    sections += _past_errors(outlooks)
    if len(outlooks) == 1:
        sections += _listing(outlooks[0])
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    title = escape(f"Forecasting {target} in {source}")
    return PAGE.format(title=title, style=style, body="\n".join(sections))


def _fan(outlook: Outlook, coverage: float, target: str) -> str:
    forecast, ahead = outlook.forecast, as_seconds(outlook.forecast.time).astype(float)
    count = min(max(FEWEST_ROWS, HORIZONS * len(ahead)), MOST_ROWS)
    times, y = outlook.past.times[-count:], outlook.past.y[-count:]
    if np.isnan(times).any():
        times = ahead[0] - (ahead[1] - ahead[0] if len(ahead) > 1 else 1) * np.arange(len(y), 0, -1)
    times, y = times[~np.isnan(y)], y[~np.isnan(y)]
    # Everything starts from the last value, so that even one step has a width.
    x, *curves = (
        np.append(start[-1:], values)
        for start, values in [
            (times, ahead),
            *((y, v) for v in (*forecast[1:], *outlook.inner[2:])),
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
    return f"<figure>{plot.svg()}<figcaption>{legend(entries)}</figcaption></figure>"


def _stretches(times: np.ndarray, usual: float) -> list[np.ndarray]:
    cuts = np.flatnonzero(np.diff(times) > LONGEST_LINE * usual) + 1
    return np.split(np.arange(len(times)), cuts)


def _past_errors(outlooks: Sequence[Outlook]) -> Iterator[str]:
    yield "<h2>How its past forecasts did</h2>"
    if not (rows := account.error_table(outlooks)):
        yield "<p>The record is too short for any of them to have been tested.</p>"
        return
    over = ", averaged over the series" * (len(outlooks) > 1)
    yield f"<p>The mean absolute error of recent forecasts, each made before its truth{over}.</p>"
    yield table(rows[0], rows[1:])
    errors = account.mean_errors(outlooks)
    if len(tested := np.flatnonzero(~np.isnan(errors[0]))) > 2:
        y = Axis("mean absolute error", 0, 1.08 * errors[:, tested].max() or 1)
        plot = Plot("Error by step", Axis("steps ahead", 0, max(tested[-1] + 2, 6)), y, height=260)
        names = {
            "forecaster": MODEL,
            f"repeating the {account.baseline_name(outlooks)}": LAST_TARGET,
        }
        for curve, colour in zip(errors, names.values(), strict=True):
            plot.line(tested + 1, curve[tested], colour)
        yield f"<figure>{plot.svg()}<figcaption>{legend(names.items())}</figcaption></figure>"


def _listing(outlook: Outlook) -> Iterator[str]:
    time, *numbers = (part[:STEPS_LISTED] for part in outlook.forecast)
    cells = ([rounded(value) for value in column.tolist()] for column in numbers)
    first = f", for the first {STEPS_LISTED} steps" * (len(outlook.forecast.time) > STEPS_LISTED)
    yield f"<h2>The forecast{first}</h2>"
    rows = list(zip(account.time_texts(time), *cells, strict=True))
    yield table(["Time", "Prediction", "Lower", "Upper"], rows)

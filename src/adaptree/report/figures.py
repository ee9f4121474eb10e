"""The figures of the report, each as a piece of HTML."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from adaptree.report.history import History
from adaptree.report.regions import Slice, find_regions
from adaptree.report.svg import Axis, Plot, legend, swatch

# Okabe and Ito's colours, which stay apart for colour-blind readers.
MODEL, RUNNING_MEAN, LAST_TARGET = "#0072b2", "#8a8a8a", "#e69f00"
REGIONS = ["#56b4e9", "#e69f00", "#009e73", "#f0e442", "#cc79a7", "#d55e00"]
TRUTH, INTERVAL = "#1c1c1c", "#cfe5f3"
SHADES = ["#fff7d6", "#e3f1c0", "#bde3b6", "#8fd0bb", "#63b9c3", "#409dc2", "#357db7", "#3a5ba5"]
HALF_WIDTH, HALF_HEIGHT = 440, 380
INPUTS_SHOWN = 15


def error_over_time(history: History) -> str:
    ends, curves = history.error_curves()
    # The first stretch holds blind guesses, which could dwarf all the rest.
    y = Axis.around("root mean square error", curves[:, min(1, len(ends) - 1) :], log=True)
    plot = Plot("Error over time", Axis("rows learned", 0, max(history.rows, 6)), y)
    names = {"model": MODEL, "running mean": RUNNING_MEAN, "last target": LAST_TARGET}
    for curve, colour in reversed(list(zip(curves, names.values(), strict=True))):
        plot.line(ends, curve, colour, width=2.4 if colour == MODEL else 1.4)
    return _figure(plot.svg(), legend(names.items()))


def latest_rows(history: History, target: str) -> str:
    truth, predictions, lower, upper = history.latest
    rows = np.arange(history.rows - len(truth), history.rows) + 1
    x = Axis("row", rows[0] - 1, max(rows[-1] + 1, 6))
    plot = Plot("The latest predictions", x, Axis.around(target, history.latest))
    plot.band(rows, lower, upper, INTERVAL)
    plot.line(rows, predictions, MODEL, width=1.4)
    plot.dots(rows, truth, TRUTH)
    interval = f"{100 * history.coverage:g}% interval"
    return _figure(
        plot.svg(), legend([("truth", TRUTH), ("prediction", MODEL), (interval, INTERVAL)])
    )


def against_truth(history: History, target: str) -> str:
    truth, predictions = history.sampled[:2]
    x = Axis.around(f"true {target}", truth)
    y = Axis(f"predicted {target}", x.low, x.high)
    plot = Plot("Predictions against the truth", x, y, HALF_WIDTH, HALF_HEIGHT)
    plot.dots(truth, predictions, MODEL, opacity=0.35)
    plot.line(np.array([x.low, x.high]), np.array([x.low, x.high]), TRUTH, width=1)
    caption = f"{len(truth):,} rows, evenly spaced through the run. On the line they are exact."
    return _figure(plot.svg(), caption)


def importance_bars(importance: Mapping[str | int, float]) -> str:
    shares = [(str(name), share) for name, share in importance.items()]
    if rest := shares[INPUTS_SHOWN:]:
        shares[INPUTS_SHOWN:] = [(f"{len(rest):,} others", sum(share for _, share in rest))]
    longest = max(share for _, share in shares) or 1.0
    rows = (
        f'<tr><th>{escape(name)}</th><td>{share:.1%}</td><td class="bar">'
        f'<div style="width:{share / longest:.1%};background:{MODEL}"></div></td></tr>'
        for name, share in shares
    )
    caption = "How far predictions move when an input is swapped for another recent row's."
    return _figure(f'<table class="bars">{"".join(rows)}</table>', caption)


def curve(view: Slice, target: str) -> str:
    x = Axis.around(view.names[0], view.ticks[0])
    plot = Plot("The learned curve", x, Axis.around(f"predicted {target}", view.predictions))
    plot.line(view.ticks[0], view.predictions, MODEL)
    return _figure(plot.svg(), "")


def surface(view: Slice, target: str) -> str:
    edges = np.linspace(view.predictions.min(), view.predictions.max(), len(SHADES) + 1)
    plot = _map(view, f"Predicted {target}", np.digitize(view.predictions, edges[1:-1]), SHADES)
    scale = f"{edges[0]:,.4g} {''.join(map(swatch, SHADES))} {edges[-1]:,.4g}"
    return _figure(plot.svg(), f'Predicted {escape(target)}: <span class="scale">{scale}</span>')


def regions(view: Slice) -> str:
    found = find_regions(view)
    rows = [
        [f"{swatch(REGIONS[number])}{number + 1}", *(f"{slope:+.3g}" for slope in slopes)]
        for number, slopes in enumerate(found.slopes)
    ]
    header = ["Region", *(f"per unit of {escape(name)}" for name in view.names)]
    return _figure(_map(view, "Regions", found.of_cell, REGIONS).svg(), table(header, rows))


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The cells are HTML already."""
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{first}</th>{''.join(f'<td>{cell}</td>' for cell in rest)}</tr>"
        for first, *rest in rows
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _map(view: Slice, title: str, classes: np.ndarray, colours: list[str]) -> Plot:
    x, y = (Axis(name, at[0], at[-1]) for name, at in zip(view.names, view.ticks, strict=True))
    plot = Plot(title, x, y, HALF_WIDTH, HALF_HEIGHT)
    plot.cells(classes, colours)
    plot.dots(view.seen[0], view.seen[1], TRUTH, opacity=0.7)
    return plot


def _figure(content: str, caption: str) -> str:
    return f"<figure>{content}<figcaption>{caption}</figcaption></figure>"

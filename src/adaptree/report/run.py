"""The page of `adaptree run`, and its figures."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.evaluation import models, wording
from adaptree.evaluation.runner import Runner
from adaptree.evaluation.scores import rounded
from adaptree.report.drawing import (
    INTERVAL,
    LAST_TARGET,
    MODEL,
    RUNNING_MEAN,
    TRUTH,
    Axis,
    Plot,
    TimeAxis,
    figure,
    legend,
    note_list,
    page,
    swatch,
    table,
)
from adaptree.report.history import Columns, History
from adaptree.report.regions import Slice, find_regions, slice_model

REGIONS = ["#56b4e9", "#e69f00", "#009e73", "#f0e442", "#cc79a7", "#d55e00"]
QUANTILES, BELOW, ABOVE, HELD_OUT = "#cc79a7", "#009e73", "#d55e00", "#00000012"
SHADES = ["#fff7d6", "#e3f1c0", "#bde3b6", "#8fd0bb", "#63b9c3", "#409dc2", "#357db7", "#3a5ba5"]
HALF_WIDTH, HALF_HEIGHT = 440, 380
INPUTS_SHOWN = 15
SCATTERED_ROWS = 1200
FIFTHS, FEWEST_IN_FIFTH = 5, 20


def render(
    runner: Runner,
    frozen: Runner | None,
    history: History,
    notes: Sequence[str],
    *,
    target: str,
    source: str,
) -> str:
    """The page for a run that has learned from at least one row, and perhaps held some out."""
    model, (coverage, levels) = runner.model, runner.uncertainty
    assert coverage is not None
    importance, by_size = model.importance(), coverage_by_size(history, target)
    sections = [
        *_overview(runner, frozen),
        note_list(notes),
        "<h2>Error over time</h2>",
        error_over_time(history),
        *([] if wording.label_delay(runner) else _delays(model)),
        "<h2>The latest predictions</h2>",
        latest_rows(history, target, coverage, levels),
        *[f"<h2>Coverage by size of prediction</h2>{by_size}"] * bool(by_size),
        '<div class="pair"><section><h2>Predictions against the truth</h2>',
        against_truth(history, target),
        "</section><section><h2>Which inputs matter</h2>",
        importance_bars(importance) if importance else "<p>No input has had a value.</p>",
        "</section></div>",
        *_what_was_learned(model, list(importance), target),
    ]
    return page(f"Predicting {target} in {source}", sections)


def _overview(runner: Runner, frozen: Runner | None) -> Iterator[str]:
    text = f"{models.title(runner.model)}: {models.counted(runner.scores.rows, 'row')}, "
    text += "each predicted before it was learned from."
    if runner.scores.skipped:
        text += f" {runner.scores.skipped:,} more had no target or no weight."
    yield from _scores(runner, text)
    if frozen:
        yield from _scores(frozen, wording.held_out(frozen))


def _scores(runner: Runner, text: str) -> Iterator[str]:
    yield f"<p>{text} {wording.label_delay(runner)} {wording.coverage(runner)}</p>"
    header, *rows = runner.scores.table(models.class_name(runner.model))
    yield table(header, rows)


def _delays(model: Estimator) -> Iterator[str]:
    if growth := wording.error_growth(model):
        yield f"<h2>Error by delay</h2><p>{growth}</p>"
        yield error_by_delay(dict(sorted(model.error_by_delay().items())))


def _what_was_learned(model: Estimator, ranked: list[str | int], target: str) -> Iterator[str]:
    [(key, member)] = models.busiest(model, 1).items()
    inner = models.innermost(member)
    view = slice_model(inner, [name for name in ranked if name in inner.columns])
    if view is None:
        return
    whose = "" if key is None else f" This is the model of the busiest key, {escape(str(key))}."
    held = "Any other input is held at a typical value."
    if len(view.names) == 1:
        yield f"<h2>The learned curve</h2><p>{held}{whose}</p>"
        yield curve(view, target)
        return
    yield (
        "<h2>Regions</h2><p>The model along the two numeric inputs that matter most. "
        f"{held} Within a region the slopes are alike. Dots are recent rows.{whose}</p>"
    )
    yield f'<div class="pair">{surface(view, target)}{regions(view)}</div>'


def error_over_time(history: History) -> str:
    ends, curves = history.error_curves()
    along, x = _along(history, ends)
    # The first stretch holds blind guesses, which could dwarf all the rest.
    y = Axis.around("root mean square error", curves[:, min(1, curves.shape[1] - 1) :], log=True)
    plot = Plot("Error over time", x, y)
    names = {"model": MODEL, "running mean": RUNNING_MEAN, "last target": LAST_TARGET}
    shading = _shade_held_out(plot, history, along, x, y)
    for curve, colour in reversed(list(zip(curves, names.values(), strict=True))):
        plot.line(ends[along], curve, colour, width=2.4 if colour == MODEL else 1.4)
    return figure(plot.svg(), legend([*names.items(), *shading]))


def latest_rows(history: History, target: str, coverage: float, levels: Sequence[float]) -> str:
    rows = history.latest
    along, x = _along(history, rows)
    values = np.array([rows[name] for name in rows if name not in ("number", "time")])
    plot, at = Plot("The latest predictions", x, Axis.around(target, values)), rows[along]
    # A step for each row, since a band that zigzags with the predictions would hide behind them.
    edges = np.r_[x.low, (at[:-1] + at[1:]) / 2, x.high].repeat(2)[1:-1]
    plot.band(edges, rows["lower"].repeat(2), rows["upper"].repeat(2), INTERVAL)
    for place in range(len(levels)):
        plot.line(at, rows[place], QUANTILES, width=0.9)
    plot.line(at, rows["prediction"], MODEL, width=1.4)
    known = ~np.isnan(rows["truth"])
    plot.dots(at[known], rows["truth"][known], TRUTH)
    names = [("truth", TRUTH), ("prediction", MODEL), (f"{100 * coverage:g}% interval", INTERVAL)]
    names += [(f"quantiles {', '.join(map(str, levels))}", QUANTILES)] * bool(levels)
    return figure(plot.svg(), legend(names))


def against_truth(history: History, target: str) -> str:
    rows = history.sample.columns(SCATTERED_ROWS)
    truth, predictions = rows["truth"], rows["prediction"]
    x = Axis.around(f"true {target}", truth)
    y = Axis(f"predicted {target}", x.low, x.high)
    plot = Plot("Predictions against the truth", x, y, HALF_WIDTH, HALF_HEIGHT)
    plot.dots(truth, predictions, MODEL, opacity=0.35)
    plot.line(np.array([x.low, x.high]), np.array([x.low, x.high]), TRUTH, width=1)
    caption = f"{len(truth):,} rows, drawn at random from the run. On the line they are exact."
    return figure(plot.svg(), caption)


def coverage_by_size(history: History, target: str) -> str:
    """Empty if too few rows had a bounded interval."""
    rows = history.sample.columns()
    bounded = np.flatnonzero(np.isfinite(rows["lower"]) & np.isfinite(rows["upper"]))
    if len(bounded) < FIFTHS * FEWEST_IN_FIFTH:
        return ""
    lines = []
    for fifth in np.array_split(bounded[np.argsort(rows["prediction"][bounded])], FIFTHS):
        truth, lower, upper = (rows[name][fifth] for name in ("truth", "lower", "upper"))
        below, above = np.mean(truth < lower), np.mean(truth > upper)
        shares = {BELOW: below, INTERVAL: 1 - below - above, ABOVE: above}
        bar = "".join(f'<i style="width:{s:.1%};background:{c}"></i>' for c, s in shares.items())
        sizes = " to ".join(map(rounded, rows["prediction"][fifth[[0, -1]]]))
        percents = (f"{share:.1%}" for share in shares.values())
        width = rounded(float(np.median(upper - lower)))
        lines.append([sizes, width, *percents, f'<div class="shares">{bar}</div>'])
    names = {"Below": BELOW, "Inside": INTERVAL, "Above": ABOVE}
    sides = (swatch(colour) + name for name, colour in names.items())
    header = [f"Predicted {escape(target)}", "Median width", *sides, ""]
    caption = f"Where the truth lay, in each fifth of {len(bounded):,} rows by their prediction."
    return figure(table(header, lines), caption)


def error_by_delay(errors: Mapping[int, float]) -> str:
    header = ["Rows since the last label", *(f"{delay:,}" for delay in errors)]
    return figure(table(header, [["Recent RMSE", *map(rounded, errors.values())]]), "")


def _along(history: History, rows: Columns) -> tuple[str, Axis]:
    """The rows' times if those tell them apart and are in order, and else their numbers."""
    times, numbers = rows["time"], rows["number"]
    if history.is_in_time and len(times) > 1 and (np.diff(times) > 0).all():
        return "time", TimeAxis("time", times[0], times[-1])
    return "number", Axis("row of the file", numbers[0] - 1, max(numbers[-1] + 1, numbers[0] + 5))


def _shade_held_out(
    plot: Plot, history: History, along: str, x: Axis, y: Axis
) -> list[tuple[str, str]]:
    """Returns its entry for the legend, if there is one."""
    if not history.first_frozen or np.isnan(start := history.first_frozen[along][0]):
        return []
    plot.band(np.array([start, x.high]), np.full(2, y.low), np.full(2, y.high), HELD_OUT)
    return [("held out", HELD_OUT)]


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
    return figure(f'<table class="bars">{"".join(rows)}</table>', caption)


def curve(view: Slice, target: str) -> str:
    x = Axis.around(view.names[0], view.ticks[0])
    plot = Plot("The learned curve", x, Axis.around(f"predicted {target}", view.predictions))
    plot.line(view.ticks[0], view.predictions, MODEL)
    return figure(plot.svg(), "")


def surface(view: Slice, target: str) -> str:
    edges = np.linspace(view.predictions.min(), view.predictions.max(), len(SHADES) + 1)
    plot = _map(view, f"Predicted {target}", np.digitize(view.predictions, edges[1:-1]), SHADES)
    scale = f"{edges[0]:,.4g} {''.join(map(swatch, SHADES))} {edges[-1]:,.4g}"
    return figure(plot.svg(), f'Predicted {escape(target)}: <span class="scale">{scale}</span>')


def regions(view: Slice) -> str:
    found = find_regions(view)
    rows = [
        [f"{swatch(REGIONS[number])}{number + 1}", *(f"{slope:+.3g}" for slope in slopes)]
        for number, slopes in enumerate(found.slopes)
    ]
    header = ["Region", *(f"per unit of {escape(name)}" for name in view.names)]
    return figure(_map(view, "Regions", found.of_cell, REGIONS).svg(), table(header, rows))


def _map(view: Slice, title: str, classes: np.ndarray, colours: list[str]) -> Plot:
    x, y = (Axis(name, at[0], at[-1]) for name, at in zip(view.names, view.ticks, strict=True))
    plot = Plot(title, x, y, HALF_WIDTH, HALF_HEIGHT)
    plot.cells(classes, colours)
    plot.dots(view.seen[0], view.seen[1], TRUTH, opacity=0.7)
    return plot

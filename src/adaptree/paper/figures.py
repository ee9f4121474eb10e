"""Draws the experiments' figures. A method has the same colour and dashes in all of them."""

import numpy as np

from adaptree.errors import needs_extra
from adaptree.paper.results import Bars, Lines, Panel, RegionPlot
from adaptree.paper.streams import leaves

with needs_extra("paper"):
    from matplotlib import ticker
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure

# Methods that often coincide differ in their dashes, so that both stay in sight.
STYLES = {
    "Forest": ("#009e73", "-"),
    "DAT": ("#d7191c", "-"),
    "DFT": ("#0057b8", "-"),
    "CTW": ("#56b4e9", "--"),
    "OBR": ("#000000", ":"),
    "LF": ("#7f7f7f", "-"),
    "VF": ("#e69f00", "-"),
    "FNF": ("#7b3294", "-"),
    "EMFNF": ("#e377c2", "--"),
    "B-SAF": ("#8c510a", "-"),
    "CR-SAF": ("#b5a300", "--"),
    "GKR": ("#17545c", "-."),
}
DASHES = ("-", "--", "-.", ":")
REGION_COLOURS = ListedColormap(["#a6cee3", "#b2df8a", "#fdbf6f", "#cab2d6"])
REGION_REACH, REGION_PIXELS = 3.0, 400
LINEAR_BAND = 100  # Around 0, on an axis that is logarithmic both ways.
FEW_POINTS = 10  # A curve with no more than these has each marked.


def draw(panels: list[list[Panel]]) -> Figure:
    width, height = (2.5, 2.8) if isinstance(panels[0][0], RegionPlot) else (7.0, 4.4)
    size = width * len(panels[0]), height * len(panels)
    figure = Figure(size, dpi=120, layout="constrained")
    grid = figure.subplots(len(panels), len(panels[0]), squeeze=False)
    for axes, panel in zip(grid.flat, (panel for row in panels for panel in row), strict=True):
        axes.set_title(panel.title, fontsize="medium")
        match panel:
            case Lines():
                _draw_lines(axes, panel)
            case Bars():
                _draw_bars(axes, panel)
            case RegionPlot():
                _draw_regions(axes, panel)
                figure.suptitle(
                    "The regions that DAT has learned (colours) and the true ones (lines)"
                )
    return figure


def _draw_lines(axes: Axes, panel: Lines) -> None:
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label, xscale=panel.x_scale, yscale=panel.y_scale)
    for place, (name, (x, y)) in enumerate(panel.curves.items()):
        colour, dashes = STYLES.get(name, (f"C{place}", DASHES[place % len(DASHES)]))
        marker = "o" if len(x) <= FEW_POINTS else None
        axes.plot(x, y, color=colour, linestyle=dashes, marker=marker, markersize=4, label=name)
        if marker:
            axes.set_xticks(x, [f"{value:g}" for value in x])
            axes.xaxis.set_minor_locator(ticker.NullLocator())
    if panel.y_scale == "symlog":
        axes.set_yscale("symlog", linthresh=LINEAR_BAND)
    if panel.y_scale == "log" and np.divide(*axes.get_ylim()) > 1e-3:
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_bars(axes: Axes, panel: Bars) -> None:
    colours = [STYLES[method][0] for method in panel.measured]
    axes.barh(list(panel.measured), list(panel.measured.values()), color=colours, alpha=0.8)
    axes.set(xlabel=panel.x_label, ylabel="method")
    axes.invert_yaxis()
    if panel.published:
        published = list(panel.published.values()), list(panel.published)
        axes.plot(*published, "D", color="black", markerfacecolor="white", label="in the paper")
        axes.legend(loc="lower right", title="bars: measured here")


def _draw_regions(axes: Axes, panel: RegionPlot) -> None:
    ticks = np.linspace(-REGION_REACH, REGION_REACH, REGION_PIXELS)
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    learned, true = (
        leaves(planes, points).reshape(len(ticks), -1) for planes in (panel.planes, panel.truth)
    )
    extent = (-REGION_REACH, REGION_REACH) * 2
    axes.imshow(learned, REGION_COLOURS, vmin=0, vmax=3, origin="lower", extent=extent)
    for leaf in np.unique(true):
        axes.contour(ticks, ticks, true == leaf, [0.5], colors="black", linewidths=0.7)
    axes.set(xlabel="$x_1$", ylabel="$x_2$")

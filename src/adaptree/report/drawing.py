"""What the pages are made of: plots in SVG, tables and the frame. A plot escapes all its text."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from itertools import groupby
from typing import Any

import numpy as np

from adaptree.inputs.times import DAY, HOUR, MINUTE

PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""
# Okabe and Ito's colours, which stay apart for colour-blind readers.
MODEL, RUNNING_MEAN, LAST_TARGET = "#0072b2", "#8a8a8a", "#e69f00"
TRUTH, INTERVAL = "#1c1c1c", "#cfe5f3"
LEFT, RIGHT, TOP, BOTTOM = 72, 22, 10, 46
TICKS = 6
MAX_LABEL = 50
LETTER_WIDTH = 7
UNIT_SECONDS = {"s": 1, "m": MINUTE, "h": HOUR, "D": DAY, "M": 2_629_746, "Y": 31_556_952}
TIME_STEPS = [
    *((count, unit) for unit in "sm" for count in (1, 2, 5, 10, 15, 30)),
    *((count, "h") for count in (1, 2, 3, 6, 12)),
    *((count, "D") for count in (1, 2, 4, 7, 14)),
    *((count, "M") for count in (1, 2, 3, 6)),
    *((count, "Y") for count in (1, 2, 5, 10, 20, 50, 100, 200, 500)),
]


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    log: bool = False

    @classmethod
    def around(cls, label: str, values: np.ndarray, log: bool = False) -> "Axis":
        """An axis that holds the finite values, with a little room to spare."""
        values = values[np.isfinite(values)]
        if log and (values > 0).any():
            return cls(label, values[values > 0].min() / 1.2, values.max() * 1.2, log=True)
        low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
        room = max(high / 25 - low / 25, abs(high) * 1e-9) if high > low else abs(high) / 10 or 1
        return cls(label, low - room, high + room)

    def fractions(self, values: np.ndarray) -> np.ndarray:
        """Where values lie along the axis, from 0 to 1. Those beyond it stop at its ends."""
        values = np.clip(values, self.low, self.high)
        if self.log:
            return (np.log(values) - np.log(self.low)) / (np.log(self.high) - np.log(self.low))
        return (values - self.low) / (self.high - self.low)

    def ticks(self) -> list[float]:
        if self.log and self.high > 8 * self.low:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)))
            digits = (1, 2, 5) if len(powers) <= 3 else (1,)
            ticks = [d * 10.0**power for power in powers[:: len(powers) // 8 + 1] for d in digits]
            return [tick for tick in ticks if self.low <= tick <= self.high]
        rough = (self.high - self.low) / TICKS
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(digit * unit for digit in (1, 2, 5, 10) if digit * unit >= rough)
        first, last = math.ceil(self.low / step), math.floor(self.high / step)
        return [step * number for number in range(first, last + 1)]

    def labels(self, ticks: list[float]) -> list[str]:
        return _labels(ticks)


class TimeAxis(Axis):
    """Its values are seconds since 1970."""

    def ticks(self) -> list[float]:
        rough = (self.high - self.low) / (TICKS + 1)
        if rough < 1 / TICKS or rough > TIME_STEPS[-1][0] * UNIT_SECONDS["Y"]:
            return [self.low]
        count, unit = next((n, unit) for n, unit in TIME_STEPS if n * UNIT_SECONDS[unit] >= rough)
        first, last = _as_dates([self.low, self.high]).astype(f"M8[{unit}]").astype(np.int64)
        steps = np.arange(first, last + 1)
        # Years count from 1970, and are to be round in the calendar.
        steps = steps[(steps + 1970 * (unit == "Y")) % count == 0]
        seconds = steps.astype(f"M8[{unit}]").astype("M8[s]").astype(np.int64)
        return seconds[seconds >= self.low].tolist()

    def labels(self, ticks: list[float]) -> list[str]:
        dates = _as_dates(ticks)
        unit: Any = next((u for u in "YMDm" if (dates == dates.astype(f"M8[{u}]")).all()), "s")
        return [text.replace("T", " ") for text in np.datetime_as_string(dates, unit)]


def _as_dates(seconds: list[float]) -> np.ndarray:
    return np.floor(seconds).astype(np.int64).astype("M8[s]")


class Plot:
    def __init__(self, title: str, x: Axis, y: Axis, width: int = 900, height: int = 320) -> None:
        self._title, self._x, self._y = title, x, y
        self._width, self._height = width, height
        self._marks: list[str] = []

    def line(self, x: np.ndarray, y: np.ndarray, colour: str, width: float = 1.8) -> None:
        self._marks.append(
            f'<polyline points="{self._points(x, y)}" fill="none" stroke="{colour}" '
            f'stroke-width="{width}" stroke-linejoin="round"/>'
        )

    def band(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, colour: str) -> None:
        outline = self._points(np.r_[x, x[::-1]], np.r_[lower, upper[::-1]])
        self._marks.append(f'<polygon points="{outline}" fill="{colour}"/>')

    def dots(self, x: np.ndarray, y: np.ndarray, colour: str, opacity: float = 1.0) -> None:
        places = zip(*self._pixels(x, y), strict=True)
        circles = "".join(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="2.2"/>' for x, y in places)
        self._marks.append(f'<g fill="{colour}" fill-opacity="{opacity}">{circles}</g>')

    def cells(self, classes: np.ndarray, colours: list[str]) -> None:
        """Fill the whole plot with a grid of colours, whose first row lies at the bottom."""
        height = (self._height - TOP - BOTTOM) / classes.shape[0]
        width = (self._width - LEFT - RIGHT) / classes.shape[1]
        self._marks.append('<g shape-rendering="crispEdges">')
        for number, row in enumerate(classes[::-1]):
            column = 0
            for colour, run in groupby(row):
                length = len(list(run))
                self._marks.append(
                    f'<rect x="{LEFT + column * width:.1f}" y="{TOP + number * height:.1f}" '
                    f'width="{length * width + 0.5:.1f}" height="{height + 0.5:.1f}" '
                    f'fill="{colours[colour]}"/>'
                )
                column += length
        self._marks.append("</g>")

    def svg(self) -> str:
        return (
            f'<svg viewBox="0 0 {self._width} {self._height}" role="img" '
            f'aria-label="{escape(self._title)}">{"".join([*self._frame(), *self._marks])}</svg>'
        )

    def _frame(self) -> Iterable[str]:
        right, bottom = self._width - RIGHT, self._height - BOTTOM
        x_ticks, y_ticks = self._x.ticks(), self._y.ticks()
        xs, ys = self._pixels(np.array(x_ticks), np.array(y_ticks))
        for x, label in zip(xs, self._x.labels(x_ticks), strict=True):
            yield f'<path class="grid" d="M{x:.1f} {TOP}V{bottom + 4}"/>'
            x = min(x, self._width - LETTER_WIDTH * len(label) / 2)
            yield f'<text x="{x:.1f}" y="{bottom + 18}" text-anchor="middle">{label}</text>'
        for y, label in zip(ys, self._y.labels(y_ticks), strict=True):
            yield f'<path class="grid" d="M{LEFT - 4} {y:.1f}H{right}"/>'
            yield f'<text x="{LEFT - 7}" y="{y + 4:.1f}" text-anchor="end">{label}</text>'
        for axis, place in (
            (self._x, f"translate({(LEFT + right) / 2} {self._height - 6})"),
            (self._y, f"translate(13 {(TOP + bottom) / 2}) rotate(-90)"),
        ):
            label = axis.label if len(axis.label) <= MAX_LABEL else axis.label[:MAX_LABEL] + "…"
            yield f'<text class="axis" transform="{place}">{escape(label)}</text>'

    def _pixels(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (
            LEFT + self._x.fractions(x) * (self._width - LEFT - RIGHT),
            TOP + (1 - self._y.fractions(y)) * (self._height - TOP - BOTTOM),
        )

    def _points(self, x: np.ndarray, y: np.ndarray) -> str:
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(*self._pixels(x, y), strict=True))


def page(title: str, sections: Iterable[str]) -> str:
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    return PAGE.format(title=escape(title), style=style, body="\n".join(sections))


def note_list(notes: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return items and f'<ul class="notes">{items}</ul>'


def figure(content: str, caption: str) -> str:
    return f"<figure>{content}<figcaption>{caption}</figcaption></figure>"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The cells are HTML already."""
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{first}</th>{''.join(f'<td>{cell}</td>' for cell in rest)}</tr>"
        for first, *rest in rows
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def legend(entries: Iterable[tuple[str, str]]) -> str:
    """A line of labels, each beside its colour."""
    items = (f"<li>{swatch(colour)}{escape(label)}</li>" for label, colour in entries)
    return f'<ul class="legend">{"".join(items)}</ul>'


def swatch(colour: str) -> str:
    return f'<span class="swatch" style="background:{colour}"></span>'


def _labels(ticks: list[float]) -> list[str]:
    """The shortest labels that are exact."""
    if all(tick == round(tick) and abs(tick) < 1e6 for tick in ticks):
        return [f"{tick:,.0f}" for tick in ticks]
    return [
        f"{tick:.12g}".replace("e+0", "e") if abs(tick) < 1e6 else _large(tick) for tick in ticks
    ]


def _large(tick: float) -> str:
    return f"{tick / 1e6:.12g}M" if abs(tick) < 1e9 else f"{tick:.8g}".replace("e+", "e")

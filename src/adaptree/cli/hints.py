"""One line for each thing in the data that is likely to be a mistake, with the way to mend it."""

import shlex
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from adaptree.evaluation import diagnostics, models
from adaptree.evaluation.categories import UnknownCategories
from adaptree.evaluation.chunks import ChunkReader
from adaptree.evaluation.runner import Outcome
from adaptree.evaluation.sample import RowSample
from adaptree.evaluation.times import TimeOrder
from adaptree.inputs.kinds import MISSING
from adaptree.tables import Kind, Table
from adaptree.tables.base import listed, quoted

SAMPLED_ROWS = 10_000
NAMES_SHOWN = 4
TARGET, PREDICTION = ("target",), ("prediction",)  # Which no input can be called.
UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}


class Hints:
    """The columns are judged only for a new model, since a resumed one cannot change them."""

    def __init__(self, model: Any, table: Table, reader: ChunkReader) -> None:
        self._model, self._table, self._reader = model, table, reader
        self._sample = None if model.rows_seen else RowSample(SAMPLED_ROWS)
        self._kinds: dict[Any, int] = {}
        self._order = TimeOrder()

    def watch(self, outcome: Outcome) -> None:
        chunk = outcome.chunk
        if self._model.sequential and self._reader.time_names:
            self._order.watch(chunk.times, chunk.lines, chunk.rows_by_key())
        if self._sample and not outcome.frozen:
            names, kinds, values, _ = chunk.X
            self._kinds |= {
                n: kind for n, kind in zip(names, kinds, strict=True) if kind != MISSING
            }
            columns: dict[Hashable, np.ndarray] = dict(zip(names, values.T, strict=True))
            self._sample.add(
                chunk.numbers, columns | {TARGET: chunk.y, PREDICTION: outcome.predictions}
            )

    def notes(self) -> Iterator[str]:
        yield from self._about_time()
        if columns := self._sample and self._sample.columns():
            yield from (f"Hint: {hint}" for hint in self._about_columns(columns))

    def _about_time(self) -> Iterator[str]:
        order, place = self._order, self._table.place
        dates = f"the dates in {listed(self._reader.time_names)}"
        if order.steps_back:
            share = f"in {order.steps_back:,} of {order.steps:,} steps"
            yield (
                f"Warning: {dates} run backwards {share}, first at {place(order.first_back)}, but "
                "lags take each row as the next step. Sort the file oldest first, or use adaptree "
                "forecast, which goes by the clock."
            )
        elif order.skips:
            yield (
                f"Warning: {dates} skip, by {_duration(order.longest)} at "
                f"{place(order.longest_at)} where the usual step is {_duration(order.usual)}, but "
                "lags count rows. Add rows with a blank target, or use adaptree forecast."
            )

    def _about_columns(self, columns: dict[Any, np.ndarray]) -> Iterator[str]:
        roles, read = self._reader.roles, self._table.columns
        y, predictions = columns.pop(TARGET), columns.pop(PREDICTION)
        numbers = {
            name: values
            for name, values in columns.items()
            if name in read and read[name].kind is Kind.NUMBER and name not in roles.timestamps
        }
        for marker, names in diagnostics.markers({str(roles.target): y} | numbers).items():
            yield (
                f"{marker:.15g} lies far from all other values of {listed(names, NAMES_SHOWN)}. "
                f"If it marks a missing one, add --missing={marker:.15g}."
            )
        if giveaways := diagnostics.giveaways(numbers, y):
            yield (
                f"the target follows exactly from {listed(giveaways)}. If that will not be known "
                f"when you predict, add --ignore {_typed(giveaways)}."
            )
        unsettled = {name: values for name, values in numbers.items() if name not in roles.kinds}
        if stamps := diagnostics.timestamps(unsettled):
            yield (
                f"the numbers in {listed(stamps)} look like times since 1970. To learn from the "
                f"hour, weekday and season, add --timestamps {_typed(stamps)}."
            )
        trial = diagnostics.Trial(models.innermost(self._model), columns, self._kinds, y)
        if ids := diagnostics.ids(trial, [n for n in unsettled if n not in stamps], predictions):
            yield (
                f"the whole numbers in {listed(ids)} act as labels and not as amounts. "
                f"The error is lower with --categories {_typed(ids)}."
            )


def unknown_categories(unknown: UnknownCategories) -> Iterator[str]:
    for name, counts in unknown.counts.items():
        shown = []
        for text, _ in counts.most_common(NAMES_SHOWN):
            nearest = unknown.nearest(name, text)
            shown.append(quoted(text) + (f" (did you mean {quoted(nearest)}?)" if nearest else ""))
        yield (
            f"Warning: in {models.counted(unknown.rows[name], 'row')}, column {quoted(name)} has a "
            f"value that the model never learned, which counts as missing: {', '.join(shown)}"
            f"{' and others' * (len(counts) > NAMES_SHOWN)}. Mend it, or run --resume on it."
        )


def _typed(names: Iterable[str]) -> str:
    return shlex.quote(",".join(f'"{name}"' if "," in name else name for name in names))


def _duration(seconds: float) -> str:
    unit = next((unit for unit, length in UNITS.items() if seconds >= length), "second")
    amount = f"{seconds / UNITS[unit]:.4g}"
    return f"{amount} {unit}{'s' * (amount != '1')}"

"""One line for each thing in the data that is likely to be a mistake, with the way to mend it."""

import difflib
import re
import shlex
import string
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from adaptree.base.estimator import Estimator
from adaptree.evaluation import diagnostics, models
from adaptree.evaluation.chunks import ChunkReader
from adaptree.evaluation.diagnostics import RowSample
from adaptree.evaluation.models import innermost, is_keyed
from adaptree.evaluation.runner import Outcome
from adaptree.inputs.kinds import MISSING
from adaptree.inputs.rows import Name
from adaptree.inputs.times import DAY, HOUR, MINUTE
from adaptree.inputs.values import encode
from adaptree.option_names import option
from adaptree.tables import Kind, Table
from adaptree.tables.base import listed, quoted

FIRST_STEPS = 1000  # The usual step is the median of these.
SKIP = 1.5  # In usual steps. Months and a logger's jitter stay below it.
SAMPLED_ROWS = 10_000
NAMES_SHOWN = 4
TARGET, PREDICTION = ("target",), ("prediction",)  # Which no input can be called.
UNITS = {"day": DAY, "hour": HOUR, "minute": MINUTE, "second": 1}

MAX_REMEMBERED = 1000  # Spellings of each column, known and unknown.
MAX_LETTERS = 60  # Longer text has too many near spellings to try.
FEWEST_LETTERS = 4  # In shorter text one letter more or less makes another word.
ALIKE = 0.8


class Hints:
    """The columns are judged only for a new model, since a resumed one cannot change them."""

    def __init__(self, model: Estimator, table: Table, reader: ChunkReader) -> None:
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
        yield from markers({str(roles.target): y} | numbers)
        if leaks := diagnostics.leaks(numbers, y):
            yield (
                f"the target follows exactly from {listed(leaks)}. If that will not be known "
                f"when you predict, add {option('ignore', _typed(leaks))}."
            )
        unsettled = {name: values for name, values in numbers.items() if name not in roles.kinds}
        if stamps := diagnostics.timestamps(unsettled):
            yield (
                f"the numbers in {listed(stamps)} look like times since 1970. To learn from the "
                f"hour, weekday and season, add {option('timestamps', _typed(stamps))}."
            )
        trial = diagnostics.Trial(models.innermost(self._model), columns, self._kinds, y)
        if ids := diagnostics.ids(trial, [n for n in unsettled if n not in stamps], predictions):
            yield (
                f"the whole numbers in {listed(ids)} act as labels and not as amounts. "
                f"The error is lower with {option('categories', _typed(ids))}."
            )


class TimeOrder:
    """Watches the steps from each row's time to the next of the same key."""

    def __init__(self) -> None:
        self.steps = self.steps_back = 0
        self.first_back = self.longest_at = 0  # Lines.
        self.longest = 0.0
        self._first_steps = np.empty(0)
        self._latest: dict[str | None, float] = {}

    def watch(
        self, times: np.ndarray, lines: pl.Series, by_key: Mapping[str | None, np.ndarray]
    ) -> None:
        steps = np.zeros(len(times))
        for key, rows in by_key.items():
            if len(rows := rows[~np.isnan(times[rows])]):
                steps[rows] = np.diff(times[rows], prepend=self._latest.get(key, times[rows[0]]))
                self._latest[key] = times[rows[-1]]
        self.steps += int(np.count_nonzero(steps))
        if len(back := np.flatnonzero(steps < 0)):
            self.first_back = self.first_back or lines[int(back[0])]
            self.steps_back += len(back)
        if steps.max() > self.longest:
            self.longest, self.longest_at = float(steps.max()), lines[int(steps.argmax())]
        self._first_steps = np.append(self._first_steps, steps[steps > 0])[:FIRST_STEPS]

    @property
    def usual(self) -> float:
        return float(np.quantile(self._first_steps, 0.5, method="lower"))

    @property
    def skips(self) -> bool:
        return self.longest > 0 and self.longest > SKIP * self.usual


def markers(numbers: diagnostics.Numbers) -> Iterator[str]:
    for marker, names in diagnostics.markers(numbers).items():
        yield (
            f"{marker:.15g} lies far from all other values of {listed(names, NAMES_SHOWN)}. "
            f"If it marks a missing one, add {option('missing', f'{marker:.15g}')}."
        )


def _typed(names: Iterable[str]) -> str:
    return shlex.quote(",".join(f'"{name}"' if "," in name else name for name in names))


def _duration(seconds: float) -> str:
    unit = next((unit for unit, length in UNITS.items() if seconds >= length), "second")
    amount = f"{seconds / UNITS[unit]:.4g}"
    return f"{amount} {unit}{'s' * (amount != '1')}"


class UnknownCategories:
    """Those that a model has never learned. It keeps their hashes, and not their spellings."""

    def __init__(self, model: Estimator) -> None:
        self.rows: Counter[Name] = Counter()
        self.counts: dict[Name, Counter[str]] = defaultdict(Counter)
        self._known: dict[Name, set[str]] = defaultdict(set)
        self._hashes: dict[Name, set[float]] = defaultdict(set)
        for member in map(innermost, model.values() if is_keyed(model) else [model]):
            if names := [name for name, kind in member.columns.items() if kind == "category"]:
                tables = member.snapshot().arrays["stream.categories"]
                for name, hashes in zip(names, tables[..., 0], strict=True):
                    self._hashes[name].update(hashes[hashes > 0].tolist())

    def watch(self, texts: Mapping[Name, pl.Series]) -> None:
        for name in (name for name in texts if name in self._hashes):
            for text, count in texts[name].alias("").drop_nulls().sort().value_counts().rows():
                if self._is_known(name, text):
                    self._known[name].update([text] * (len(self._known[name]) < MAX_REMEMBERED))
                    continue
                self.rows[name] += count
                if text in self.counts[name] or len(self.counts[name]) < MAX_REMEMBERED:
                    self.counts[name][text] += count

    def nearest(self, name: Name, text: str) -> str | None:
        """A known value: a respelling of this one, or a like one that the file has too."""
        respellings = _respellings(text) if len(text) <= MAX_LETTERS else ()
        if found := next((other for other in respellings if self._is_known(name, other)), None):
            return found
        alike = difflib.get_close_matches(text, self._known[name], 1, ALIKE)
        return next((other for other in alike if _digits(other) == _digits(text)), None)

    def _is_known(self, name: Name, text: str) -> bool:
        return encode(text)[1] in self._hashes[name]


def unknown_categories(unknown: UnknownCategories) -> Iterator[str]:
    for name, counts in unknown.counts.items():
        shown = []
        for text, _ in counts.most_common(NAMES_SHOWN):
            nearest = unknown.nearest(name, text)
            shown.append(quoted(text) + (f" (did you mean {quoted(nearest)}?)" if nearest else ""))
        yield (
            f"Warning: in {models.counted(unknown.rows[name], 'row')}, column {quoted(name)} has a "
            f"value that the model never learned, which counts as missing: {', '.join(shown)}"
            f"{' and others' * (len(counts) > NAMES_SHOWN)}. "
            f"Mend it, or run {option('resume')} on it."
        )


def _respellings(text: str) -> Iterator[str]:
    """In other letter cases, with other separators, and then with one letter wrong."""
    cases = dict.fromkeys([text, text.lower(), text.upper(), text.title(), text.capitalize()])
    for spelling in cases:
        yield spelling
        yield from (re.sub(r"[ _-]+", separator, spelling) for separator in (" ", "_", "-", ""))
    for spelling in cases if len(text) >= FEWEST_LETTERS - 1 else ():
        for place in range(len(spelling) + 1):
            head, tail = spelling[:place], spelling[place:]
            edits = [head + tail[1:], head + tail[1::-1] + tail[2:]]
            for letter in string.ascii_letters + " _-":
                edits += [head + letter + tail, head + letter + tail[1:]]
            yield from (
                e for e in edits if len(e) >= FEWEST_LETTERS and _digits(e) == _digits(text)
            )


def _digits(text: str) -> list[str]:
    """Labels that differ in a number are different things, however alike they look."""
    return re.findall(r"\d+", text)

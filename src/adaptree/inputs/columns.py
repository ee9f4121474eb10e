"""The columns that a model knows, and where the columns of new rows belong among them.

A column joins at the first learned row in which it has a value, and those that join together do so
in the order of their names. So neither the order of the columns, nor the way in which a missing
value is spelled, nor the cutting of rows into calls changes a result.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.cells import CellReader
from adaptree.inputs.kinds import (
    CATEGORY,
    DATETIME,
    KIND_NAMES,
    KIND_WORDS,
    MISSING,
    NUMBER,
    PARTS,
    TIME,
)
from adaptree.inputs.labels import EXACT, is_number, label_code, recode
from adaptree.inputs.rows import NOTHING, Name, Rows


class Columns:
    """Immutable, so that a refused batch is undone by keeping the old object."""

    numbered: tuple[Name, ...] | None = None  # For the first release's pickles.

    def __init__(
        self,
        names: tuple[Name, ...] = (),
        kinds: tuple[int, ...] = (),
        width: int | None = None,
        numbered: tuple[Name, ...] | None = (),
    ) -> None:
        self.names, self.kinds = names, kinds
        self.width = width  # The length of a row, if rows come by position.
        # The categories whose labels are numbers. The first release did not note them: any may be.
        self.numbered = numbered
        self._places = {name: place for place, name in enumerate(names)}

    @property
    def inputs(self) -> tuple[Name, ...]:
        return tuple(
            f"{name}: {part}" if part else name
            for name, kind in zip(self.names, self.kinds, strict=True)
            for part in PARTS[kind]
        )

    @property
    def kind_names(self) -> dict[Name, str]:
        return {name: KIND_NAMES[kind] for name, kind in zip(self.names, self.kinds, strict=True)}

    @cached_property
    def reader(self) -> CellReader:
        return CellReader(self)

    def takes_numbers_as_labels(self, name: Name) -> bool:
        is_category = name in self._places and self.kinds[self._places[name]] == CATEGORY
        return is_category and (self.numbered is None or name in self.numbered)

    def are(self, rows: Rows) -> bool:
        """Whether the rows have just these columns, in this order: the usual case, made quick."""
        same = rows.names == self.names and rows.kinds == self.kinds
        return same and (self.width is None or self.width == len(rows.names))

    def fit(self, rows: Rows) -> bool:
        """Whether the rows have values only in these columns, so that none joins or is refused.

        With no rows to go by, they must have just these columns, in any order.
        """
        if self.are(rows):
            return True
        if self.width != (len(rows.names) if rows.by_position else None):
            return False
        known, given = (dict.fromkeys(zip(c.names, c.kinds, strict=True)) for c in (self, rows))
        if not len(rows.values):
            return known == given
        is_other = [column not in known for column in given]
        return bool(np.isnan(rows.values.compress(is_other, axis=1)).all())

    def rows(self, values: np.ndarray) -> Rows:
        return Rows(self.names, self.kinds, values, False)

    def rows_as_given(self, values: np.ndarray) -> Rows:
        """As `rows`, but by position again if they came so."""
        if self.width is None:
            return self.rows(values)
        names, kinds = tuple(range(self.width)), dict(zip(self.names, self.kinds, strict=True))
        given = Columns(names, tuple(kinds.get(name, MISSING) for name in names))
        return Rows(names, given.kinds, given.arrange(self.rows(values)), True)

    def check(self, rows: Rows) -> None:
        if self.are(rows):
            return
        if rows.by_position:
            if any(isinstance(name, str) for name in self.names):
                raise InputError("this model knows its inputs by name: pass a dict or a data frame")
            width = self.width or (int(max(self.names)) + 1 if self.names else None)
            if width not in (None, len(rows.names)):
                raise InputError(f"expected {width} inputs in a row, not {len(rows.names)}")
        elif self.width is not None and not all(name in range(self.width) for name in rows.names):
            raise InputError("this model knows its inputs by position: pass a list or an array")
        for source, (name, kind) in enumerate(zip(rows.names, rows.kinds, strict=True)):
            known = self.kinds[self._places[name]] if name in self._places else kind
            if kind == NUMBER and self.takes_numbers_as_labels(name):
                if (rounded := abs(rows.values[:, source]) >= EXACT).any():
                    problem = "so long a number may have been rounded: pass such labels as text"
                    raise InputError(problem, int(np.argmax(rounded)), name)
            elif (
                kind not in (known, MISSING)
                and (present := ~np.isnan(rows.values[:, source])).any()
            ):
                problem = f"it has held {KIND_WORDS[known]}, and cannot take {KIND_WORDS[kind]}"
                if kind == CATEGORY and known in (DATETIME, TIME):
                    problem += ": parse it first, for example with pandas.to_datetime"
                raise InputError(problem, int(np.argmax(present)), name)

    def arrange(self, rows: Rows) -> np.ndarray:
        """The values of the known columns, in this order."""
        if CATEGORY in self.kinds and not self.are(rows):
            rows = self._with_labels(rows)
        if rows.names == self.names:
            return rows.values
        sources = {name: source for source, name in enumerate(rows.names)}
        order = [sources.get(name, -1) for name in self.names]
        if not rows.names:
            return np.full((len(rows.values), len(order)), np.nan)
        values = np.ascontiguousarray(rows.values.take(order, axis=1))
        if -1 in order:
            values[:, np.array(order) < 0] = np.nan
        return values

    def _with_labels(self, rows: Rows) -> Rows:
        """A row of a frame no longer says that its 10 is a category."""
        values = rows.values
        for source, (name, kind) in enumerate(zip(rows.names, rows.kinds, strict=True)):
            if kind == NUMBER and self.takes_numbers_as_labels(name):
                values = values.copy() if values is rows.values else values
                values[:, source] = recode(values[:, source], label_code)
        return rows._replace(values=values)

    def growth(
        self, rows: Rows, y: np.ndarray = NOTHING, w: np.ndarray = NOTHING
    ) -> dict[int, "Columns"]:
        """The rows at which columns join, each with the columns from there on.

        Without targets, every row counts as learned.
        """
        new = [source for source, name in enumerate(rows.names) if name not in self._places]
        if not new or not len(rows.values):
            return {}
        learned = ~np.isnan(y) if len(y) else np.ones(len(rows.values), bool)
        learned &= w > 0 if len(w) else True
        joining: dict[int, list[int]] = {}
        first = rows.values[0].tolist() if learned[0] else None
        for source in sorted(new, key=lambda source: _sort_key(rows.names[source])):
            if first and not math.isnan(first[source]):
                joining.setdefault(0, []).append(source)
            elif (present := learned & ~np.isnan(rows.values[:, source])).any():
                joining.setdefault(int(np.argmax(present)), []).append(source)
        width = len(rows.names) if rows.by_position else self.width
        names, kinds, numbered, steps = self.names, self.kinds, self.numbered, {}
        for row, sources in sorted(joining.items()):
            names += tuple(rows.names[source] for source in sources)
            kinds += tuple(rows.kinds[source] for source in sources)
            for source in sources:
                is_label = rows.kinds[source] == CATEGORY and numbered is not None
                if is_label and is_number(rows.values[row, source]):
                    numbered = (*(numbered or ()), rows.names[source])
            steps[row] = Columns(names, kinds, width, numbered)
        return steps

    def describe(self) -> dict[str, Any]:
        kinds = list(self.kind_names.values())
        numbered = None if self.numbered is None else list(self.numbered)
        return {
            "names": list(self.names),
            "kinds": kinds,
            "width": self.width,
            "numbered": numbered,
        }

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Columns":
        names = tuple(description["names"])
        kinds = tuple(KIND_NAMES.index(kind) for kind in description["kinds"])
        if not len(set(names)) == len(names) == len(kinds):
            raise ValueError("its columns and their kinds do not match")
        width, numbered = description["width"], description.get("numbered")
        if width is not None and not (type(width) is int and width >= len(names)):
            raise ValueError(f"its rows cannot have the width {width!r:.60}")
        return cls(names, kinds, width, None if numbered is None else tuple(numbered))


NO_COLUMNS = Columns()


def _sort_key(name: Name) -> tuple[bool, Name]:
    return isinstance(name, str), name

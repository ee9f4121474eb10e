"""The features and keys of a request, read from JSON into what the model learned from."""

import csv
import datetime as dt
import re
from array import array
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np
import polars as pl

from adaptree.errors import InputError
from adaptree.evaluation.chunks import from_timestamps
from adaptree.evaluation.late_labels import Key
from adaptree.evaluation.roles import Roles, joined_key, key_parts
from adaptree.inputs.kinds import NUMBER
from adaptree.inputs.rows import Name, Rows, read_rows
from adaptree.inputs.values import Labels
from adaptree.live.stream import LONGEST_NAME, FieldError, Stream
from adaptree.tables import Kind, ReadOptions, key_text
from adaptree.tables.base import listed
from adaptree.tables.columns import BadCell, Column, Context

_NUMBERS = {float, int, bool, type(None)}
_CLOCK = r"\d\d:\d\d(:\d\d([.,]\d+)?)?(Z|[-+]\d\d(:?\d\d)?)?"
_ISO = {"datetime": re.compile(rf"\d{{4}}-\d\d-\d\d([T ]{_CLOCK})?"), "time": re.compile(_CLOCK)}
_FROM_ISO: dict[str, Any] = {"datetime": dt.datetime.fromisoformat, "time": dt.time.fromisoformat}
_EXAMPLES = {"datetime": "date such as 2025-09-19T07:00:00", "time": "time such as 07:00:00"}
REMEMBERED_SPELLINGS = 10_000


class FeatureReader:
    """A model from `adaptree run --save` has its columns read as that file's were.

    For any other, values are taken as they come, except that ISO 8601 text is a date or a time.
    """

    def __init__(self, stream: Stream) -> None:
        self._stream, self._roles = stream, Roles(**stream.notes.get("roles", {}))
        self._unwanted = {*self._roles.special, *self._roles.ignore}
        self._file_kinds: dict[Name, Kind] = {n: Kind(k) for n, k in self._roles.kinds.items()}
        self._spellings: dict[tuple[Name, type, Any], Any] = {}

    def keys(self, keys: list[Key], features: Sequence[Any]) -> list[Key]:
        """17 and "17" are one key, spelled as the fleet knows it, or else as it first comes."""
        if not (state := self._stream.state).is_keyed:
            return keys
        if names := self._roles.keys:
            keys = [
                self._key_in(each, row) if key is None else key
                for row, (key, each) in enumerate(zip(keys, features, strict=True))
            ]
        new: dict[str, Key] = {}

        def spell(key: Key) -> Key:
            if key is None or key in state.model:
                return key
            text: str | None = str(key)
            if names:
                if len(names) > 1 and (parts := _count_parts(str(key))) != len(names):
                    problem = f"the key needs a part for each of {listed(names)}, but has {parts}"
                    raise FieldError(problem, keys.index(key), "key")
                key = text = _file_key(tuple(key_parts(str(key), len(names))))
            if text is None or text in state.model:
                return text
            number = int(text) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) else None
            return number if number in state.model else new.setdefault(text, key)

        spelled = {key: spell(key) for key in dict.fromkeys(keys)}
        return [spelled[key] for key in keys]

    def _key_in(self, features: Any, row: int) -> Key:
        """From the key's own columns, which a row of the file has among the others."""
        if type(features) is not dict:
            return None
        parts = [features.get(name) for name in self._roles.keys]
        if any(type(part) in (list, dict) or part != part for part in parts):
            return None
        texts = tuple(_text(part, ".") for part in parts)
        if len(",".join(filter(None, texts))) > LONGEST_NAME:
            raise FieldError(f"the key has more than {LONGEST_NAME} characters", row, "key")
        return _file_key(texts)

    def rows(self, features: Sequence[Any]) -> Rows:
        by_position = type(features[0]) is list
        if set(map(type, features)) != {wanted := list if by_position else dict}:
            row = next(row for row, each in enumerate(features) if type(each) is not wanted)
            raise InputError("the features must be objects, or else all lists of values", row)
        if (rows := self._plain_numbers(features)) is not None:
            return rows
        known = self._stream.state.columns.kind_names
        columns = self._by_position(features) if by_position else self._by_name(features, known)
        if not columns:
            return Rows((), (), np.empty((len(features), 0)), by_position)
        values = {name: self._read(name, cells, known.get(name)) for name, cells in columns.items()}
        return read_rows(values)._replace(by_position=by_position)

    def _plain_numbers(self, features: Sequence[Any]) -> Rows | None:
        """A short cut for rows that have a number in each known column, and nothing else."""
        known, roles = self._stream.state.columns, self._roles
        if set(known.kinds) != {NUMBER} or known.width or roles.missing or len(known.names) < 2:
            return None
        if type(features[0]) is not dict or set(map(len, features)) != {len(known.names)}:
            return None
        try:
            cells = list(chain.from_iterable(map(itemgetter(*known.names), features)))
            values = np.frombuffer(array("d", cells)).reshape(len(features), -1)
        except (KeyError, TypeError, OverflowError):
            return None
        return known.rows(values) if np.isfinite(values).all() else None

    def _by_position(self, features: Sequence[list[Any]]) -> dict[Name, Sequence[Any]]:
        for row, each in enumerate(features):
            if len(each) != len(features[0]):
                raise InputError(
                    f"it has {len(each)} values, but row 0 has {len(features[0])}", row
                )
        known = self._stream.state.columns
        most = (known.width or len(known.names)) + self._stream.limits.max_new_columns
        if len(features[0]) > most:
            raise self._stream.too_many_columns(0, most)
        return dict(enumerate(zip(*features, strict=True)))

    def _by_name(
        self, features: Sequence[dict[str, Any]], known: dict[Name, str]
    ) -> dict[Name, Sequence[Any]]:
        """The known columns come first and in their order, which saves arranging them."""
        given, names = set().union(*features), {str(name): name for name in known}
        new = given - names.keys() - self._unwanted
        if self._roles.features is not None:
            new.intersection_update(self._roles.features)
        if len(new) > (most := self._stream.limits.max_new_columns):  # Before building them.
            places = {n: row for row, each in reversed([*enumerate(features)]) for n in each}
            name = sorted(new, key=lambda name: (places[name], name))[most]
            raise self._stream.too_many_columns(places[name], name[:100])
        names |= {name: name for name in sorted(new)}
        return {
            name: [each.get(text) for each in features]
            for text, name in names.items()
            if text in given
        }

    def _read(self, name: Name, cells: Sequence[Any], kind: str | None) -> Any:
        types, roles = set(map(type, cells)), self._roles
        if list in types or dict in types:
            row = next(row for row, cell in enumerate(cells) if type(cell) in (list, dict))
            raise InputError("expected a number, text, true, false or null", row, name)
        file_kind = Kind.NUMBER if name in roles.timestamps else self._file_kinds.get(name)
        if types <= _NUMBERS and file_kind in (None, Kind.NUMBER, Kind.BOOLEAN):
            if file_kind is Kind.NUMBER and roles.missing:
                cells = self._as_in_file(name, cells, file_kind)
            return self._numbers(name, cells)
        if kind is None:
            first = next((cell for cell in cells if cell is not None), None)
            kind = next((k for k in _ISO if type(first) is str and _ISO[k].fullmatch(first)), None)
        if kind in _ISO and str in types:
            try:
                return _from_iso(name, cells, kind)
            except InputError:
                if file_kind is None:
                    raise
        if file_kind is None:
            return cells
        values = self._as_in_file(name, cells, file_kind)
        if file_kind is Kind.CATEGORY and types & {int, float, bool}:
            # The file may have had 3 or 3.0, and true or True. The model takes the one it knows.
            pairs = zip(cells, values, strict=True)
            return Labels(cell if value and _is_whole(cell) else value for cell, value in pairs)
        return self._numbers(name, values) if name in roles.timestamps else values

    def _numbers(self, name: Name, cells: Sequence[Any]) -> Any:
        try:
            numbers = np.array(cells, float)
        except OverflowError:
            return cells  # To be refused with its row.
        if name in self._roles.timestamps and not np.isinf(numbers).any():
            return from_timestamps(pl.Series(numbers)).to_numpy()
        return numbers

    def _as_in_file(self, name: Any, cells: Sequence[Any], kind: Kind) -> list[Any]:
        """Each distinct cell is read once, since a call to Polars is slow beside a prediction."""
        spellings, roles = self._spellings, self._roles
        if len(spellings) > REMEMBERED_SPELLINGS:
            spellings.clear()
        wanted = [(name, type(cell), cell) for cell in cells]
        unread = [each for each in dict.fromkeys(wanted) if each not in spellings]
        decimal = roles.decimals.get(name, ".")
        options = ReadOptions(
            decimal=decimal, date_order=roles.date_orders.get(name), missing=roles.missing
        )
        if unread:
            texts = [_text(cell, decimal if kind is Kind.NUMBER else ".") for *_, cell in unread]
            column = Column(name, Context(options, lambda: decimal, lambda _: iter(())), kind)
            try:
                values = column.convert(pl.Series(texts, dtype=pl.String))
            except BadCell as bad:
                problem = str(bad).partition(". Mend it")[0]
                raise InputError(problem, wanted.index(unread[bad.position]), name) from None
            read = [None] * len(unread) if values is None else values.to_list()
            spellings.update(zip(unread, read, strict=True))
        return [spellings[each] for each in wanted]


@lru_cache(maxsize=REMEMBERED_SPELLINGS)
def _file_key(parts: tuple[str | None, ...]) -> str | None:
    """As `adaptree run` makes it of these cells."""
    cells = [key_text((part or "").strip()) or None for part in parts]
    return joined_key([pl.Series([cell], dtype=pl.String) for cell in cells]).item()


def _count_parts(key: str) -> int:
    try:
        return len(next(csv.reader([key])))
    except csv.Error:
        return 0


def _is_whole(cell: Any) -> bool:
    return type(cell) in (int, bool) or (type(cell) is float and cell.is_integer())


def _text(cell: Any, decimal: str) -> str | None:
    """As a file would have it, where 3 and 3.0 are the same category."""
    if cell is None or type(cell) is str:
        return cell
    return str(cell).lower().removesuffix(".0").replace(".", decimal)


def _from_iso(name: Name, cells: Sequence[Any], kind: str) -> list[Any]:
    """An offset from UTC is dropped later, as for any date: the local clock is what counts."""
    values, pattern, parse = list(cells), _ISO[kind], _FROM_ISO[kind]
    for row, cell in enumerate(cells):
        if cell is not None and cell == cell:
            try:
                values[row] = parse(pattern.fullmatch(cell)[0])  # type: ignore[index]
            except (TypeError, ValueError):
                raise InputError(f"{cell!r:.60} is no {_EXAMPLES[kind]}", row, name) from None
    return values

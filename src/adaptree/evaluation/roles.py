"""What each column of a table is for. It is saved with a model, to hold for later files."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import polars as pl

from adaptree.option_names import option
from adaptree.tables import Kind, Table
from adaptree.tables.base import listed


@dataclass(frozen=True, kw_only=True)
class Roles:
    target: str | None = None
    key: str | list[str] | None = None  # A list only if it takes several columns.
    weight: str | None = None
    features: list[str] | None = None  # None means all the other columns.
    ignore: list[str] = field(default_factory=list)
    # How the columns were read, so that a short file is read as the long one was.
    kinds: dict[str, Kind] = field(default_factory=dict)
    date_orders: dict[str, str] = field(default_factory=dict)
    decimals: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    timestamps: list[str] = field(default_factory=list)  # Numbers that count from 1970.

    @property
    def keys(self) -> list[str]:
        return [self.key] if isinstance(self.key, str) else self.key or []

    @property
    def special(self) -> dict[str, Kind]:
        """The columns that are not inputs, and how each is read."""
        kinds = [(self.target, Kind.NUMBER), (self.weight, Kind.NUMBER)]
        kinds += [(name, Kind.KEY) for name in self.keys]
        return {name: kind for name, kind in kinds if name is not None}

    def chosen(
        self,
        table: Table,
        *,
        target: str | None = None,
        key: str | None = None,
        weight: str | None = None,
        features: Sequence[str] = (),
        ignore: Sequence[str] = (),
        categories: Sequence[str] = (),
        numbers: Sequence[str] = (),
        timestamps: Sequence[str] = (),
    ) -> Self:
        """These roles, overridden by the names that a user typed. Lists may be joined by commas."""

        def one(name: str | None, role: str, otherwise: str | None) -> str | None:
            return otherwise if name is None else table.find(name, option(role))

        keys = self.keys
        if key is not None:
            keys = find_all(table, [key], "key") or [table.find(key, option("key"))]
        if self.keys and len(keys) != len(self.keys):
            raise ValueError(f"{option('key')}: the saved model's keys are of {listed(self.keys)}.")
        kinds = dict.fromkeys(find_all(table, categories, "categories"), Kind.CATEGORY)
        stamps = find_all(table, timestamps, "timestamps")
        for name in *find_all(table, numbers, "numbers"), *stamps:
            if kinds.setdefault(name, Kind.NUMBER) is not Kind.NUMBER:
                raise _clash(name, "categories", "timestamps" if name in stamps else "numbers")
        roles = replace(
            self,
            target=one(target, "target", self.target),
            key=keys[0] if len(keys) == 1 else keys or None,
            weight=one(weight, "weight", self.weight),
            features=find_all(table, features, "features") or self.features,
            ignore=find_all(table, ignore, "ignore") or self.ignore,
            kinds=self.kinds | kinds,
            timestamps=stamps or self.timestamps,
        )
        roles._check(kinds)
        return roles

    def _check(self, given_kinds: dict[str, Kind]) -> None:
        uses = [("target", self.target), *(("key", n) for n in self.keys), ("weight", self.weight)]
        uses += [("timestamps", name) for name in self.timestamps if name in self.special]
        first_use: dict[str | None, str] = {}
        for role, name in uses + [("features", name) for name in self.features or ()]:
            if name is not None and first_use.setdefault(name, role) != role:
                raise _clash(name, first_use[name], role)
        for name, kind in self.special.items():
            role, clashing = "categories", Kind.CATEGORY
            if kind is Kind.KEY:
                role, clashing = "numbers", Kind.NUMBER
            if given_kinds.get(name) is clashing:
                raise _clash(name, first_use[name], role)


def find_all(table: Table, lists: Sequence[str], role: str) -> list[str]:
    """The columns in lists such as `a,b`, which were given to the option named `role`."""
    names = []
    for text in lists:
        names += [text] if table.match(text) else next(csv.reader(text.splitlines()), [])
    return list(dict.fromkeys(table.find(name, option(role)) for name in names if name.strip()))


def joined_key(parts: Sequence[pl.Series]) -> pl.Series:
    """The key of several columns is their line of CSV. It is missing if any part is."""
    if len(parts) == 1:
        return parts[0]
    cell = pl.all()
    in_quotes = '"' + cell.str.replace_all('"', '""', literal=True) + '"'
    frame = pl.DataFrame({str(place): part for place, part in enumerate(parts)})
    cells = pl.when(cell.str.contains('[,"\r\n]')).then(in_quotes).otherwise(cell).name.keep()
    return frame.select(cells).select(pl.concat_str(cell, separator=",")).to_series().alias("")


def key_parts(key: str, count: int) -> list[str | None]:
    """What `joined_key` made it of."""
    return [key] if count == 1 else [*next(csv.reader([key])), *[None] * count][:count]


def _clash(name: str, role: str, other: str) -> ValueError:
    return ValueError(f"column {name!r} cannot be both {option(role)} and {option(other)}.")

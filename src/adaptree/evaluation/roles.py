"""What each column of a table is for. It is saved with a model, to hold for later files."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from adaptree.option_names import option
from adaptree.tables import Kind, Table


@dataclass(frozen=True, kw_only=True)
class Roles:
    target: str | None = None
    key: str | None = None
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
    def special(self) -> dict[str, Kind]:
        """The columns that are not inputs, and how each is read."""
        kinds = (self.target, Kind.NUMBER), (self.weight, Kind.NUMBER), (self.key, Kind.KEY)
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

        kinds = dict.fromkeys(find_all(table, categories, "categories"), Kind.CATEGORY)
        stamps = find_all(table, timestamps, "timestamps")
        for name in *find_all(table, numbers, "numbers"), *stamps:
            if kinds.setdefault(name, Kind.NUMBER) is not Kind.NUMBER:
                raise _clash(name, "categories", "timestamps" if name in stamps else "numbers")
        roles = replace(
            self,
            target=one(target, "target", self.target),
            key=one(key, "key", self.key),
            weight=one(weight, "weight", self.weight),
            features=find_all(table, features, "features") or self.features,
            ignore=find_all(table, ignore, "ignore") or self.ignore,
            kinds=self.kinds | kinds,
            timestamps=stamps or self.timestamps,
        )
        roles._check(kinds)
        return roles

    def _check(self, given_kinds: dict[str, Kind]) -> None:
        uses = [("target", self.target), ("key", self.key), ("weight", self.weight)]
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


def _clash(name: str, role: str, other: str) -> ValueError:
    return ValueError(f"column {name!r} cannot be both {option(role)} and {option(other)}.")

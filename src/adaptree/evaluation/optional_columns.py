"""Columns that are of use if they can be read, and that must not stop a run if they cannot."""

import polars as pl

from adaptree.evaluation.roles import Roles
from adaptree.tables import Kind, ReadOptions, Table, TableBatch
from adaptree.tables.base import quoted
from adaptree.tables.columns import BadCell, Column, Context


class OptionalColumn:
    """It is read from the cells that the table keeps, up to the first batch with a bad one."""

    def __init__(
        self, name: str, kind: Kind | None, table: Table, options: ReadOptions, roles: Roles
    ) -> None:
        self.name, self._table = name, table
        self.problem: str | None = None
        earlier = roles.decimals.get(roles.target or name)
        context = Context(options, self._shared_decimal, lambda _: iter(()), None, False, True)
        self._column = Column(name, context, kind, roles.date_orders.get(name), earlier)

    def read(self, batch: TableBatch) -> pl.Series | None:
        if self.problem is None:
            try:
                return self._column.convert(batch.kept.get_column(self.name))
            except BadCell as bad:
                place = self._table.place(batch.lines[bad.position])
                self.problem = f"{place}, column {quoted(self.name)}: {bad}"
        return None

    def _shared_decimal(self) -> str | None:
        marks = {column.decimal for column in self._table.columns.values()} - {None}
        return marks.pop() if len(marks) == 1 else None

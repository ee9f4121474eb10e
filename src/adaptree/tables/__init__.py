"""Read the tables that people have, in bounded batches of typed Polars frames.

A file travels one way. `source` finds it and gives its bytes, and `lines` its text. One reader per
format cuts that into cells, `files` joins the cells of several files, `columns` turns cells into
values, and `table` drives them all. In text and in sheets, `layout` finds the table and its header,
and `body` sorts the rows below that.
"""

from adaptree.tables.base import Kind, ReadOptions, TableBatch, TableError
from adaptree.tables.columns import key_text, read_value
from adaptree.tables.table import Table

__all__ = [
    "Kind",
    "ReadOptions",
    "Table",
    "TableBatch",
    "TableError",
    "key_text",
    "read_value",
]

"""What the readers of all formats share: options, batches, limits and the error."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple

import polars as pl

from adaptree.inputs import kinds

MAX_LINE_BYTES = 1 << 20
MAX_COLUMNS = 10_000
# Formats that are read by rows get batches of about this many cells: 2 MB of numbers.
BATCH_CELLS = 1 << 18
NAMES_LISTED = 12

Notify = Callable[[str], None]


class TableError(ValueError):
    """A file cannot be read. The message says where, why, and what settles it."""


class EmptyFile(TableError):
    """Among several files this is no fault: Spark writes empty parts."""

    def __init__(self) -> None:
        super().__init__("it is empty.")


class Kind(StrEnum):
    """What a column holds. Beyond the models' kinds, these differ in how they are written."""

    NUMBER = kinds.KIND_NAMES[kinds.NUMBER]
    CATEGORY = kinds.KIND_NAMES[kinds.CATEGORY]
    KEY = "key"  # Like a category, but no word means missing: NA may be Namibia.
    BOOLEAN = "true or false"
    DATE = "date"
    TIME = "time of day"
    DATETIME = "date and time"


class Need(Enum):
    """What a reader must deliver of a column."""

    NOTHING = auto()
    CELLS = auto()
    FLOATS = auto()  # Cells will do, but a reader may save time by parsing plain numbers itself.


Needs = Callable[[str], Need]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Choices that override detection. None means: find out from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_lines: int = 0
    sheet: str | None = None
    missing: Sequence[str] = field(default_factory=tuple)
    had_decimal_comma: bool = False  # In earlier files. Only a hint.


@dataclass(frozen=True)
class TableBatch:
    """Consecutive rows, and the line on which each starts, which `Table.place` puts in words."""

    frame: pl.DataFrame
    lines: pl.Series
    kept: pl.DataFrame = field(default_factory=pl.DataFrame)  # See `keep` of `Table.read`.

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> "TableBatch":
        return TableBatch(self.frame[rows], self.lines[rows], self.kept[rows])

    @classmethod
    def consecutive(cls, frame: pl.DataFrame, first_line: int) -> "TableBatch":
        return cls(frame, pl.int_range(first_line, first_line + frame.height, eager=True))

    @classmethod
    def of_cells(
        cls, columns: Mapping[str, Sequence[str | None]], lines: Sequence[int]
    ) -> "TableBatch":
        frame = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
        return cls(frame, pl.Series(lines, dtype=pl.Int64))


class Row(NamedTuple):
    line: int
    cells: list[str]


class Reader(ABC):
    """Cuts one format into cells: text, or values where the format has types of its own."""

    description: str
    names: list[str]
    declared: Mapping[str, Kind] = {}  # The kinds that the file itself states.
    types: Mapping[str, pl.DataType] = {}  # Where the format gives each column one type.
    row_word = "line"
    usual_decimal: str | None = "."  # The mark to assume where the numbers do not show it.
    points_may_group = False  # Whether 1.234 is as likely to be over a thousand as not.
    spells_numbers = False  # Whether the decimal mark is up to the writer, and not the format.
    has_header = True
    grows = False  # Whether names can appear after the first rows.
    fraction_read: float | None = None  # Set by readers that do not go through the bytes in order.

    def omitted(self, name: str) -> float | None:
        """The value of a column that the file does not mention. None is missing."""
        return None

    @abstractmethod
    def batches(self, needs: Needs) -> Iterator[TableBatch]:
        """Yield the rows. At a bad row, yield all that precede it and then raise."""


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise TableError(f"it has {columns:,} columns, and the limit is {MAX_COLUMNS:,}.")


def listed(names: Sequence[str], limit: int = NAMES_LISTED) -> str:
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names[:limit])
    return f"{shown} and {len(names) - limit:,} more" if len(names) > limit else shown


@contextmanager
def labelling_errors(label: str) -> Iterator[None]:
    try:
        yield
    except TableError as error:
        error.args = (f"{label}: {error}",)
        raise


def quoted(text: object, limit: int = 40) -> str:
    """Show a user's text in a message: short, and with control characters made visible."""
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "...")

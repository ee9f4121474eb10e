"""Give each column a kind, once, and turn its cells into values of that kind."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import polars as pl

from adaptree.option_names import option
from adaptree.tables import dates, numbers
from adaptree.tables.base import Kind, Need, ReadOptions, TableError, quoted
from adaptree.tables.cells import MISSING_TEXT, MISSING_VALUE

SAMPLE_VALUES = 1000
WHOLE_FLOAT = r"^(0|-?[1-9][0-9]*)\.0$"  # How pandas writes the integers of a column with a gap.

BOOLEANS = {"true": True, "false": False}


class BadCell(Exception):
    """The cell at this position of the batch cannot be read."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position


@dataclass
class Context:
    """What a column may consult when its own cells are ambiguous."""

    options: ReadOptions
    table_decimal: Callable[[], str | None]  # The mark that the other columns use.
    whole_column: Callable[[str], Iterator[pl.Series]]  # Empty where a file cannot be read twice.
    usual_decimal: str | None = "."  # These three are the reader's.
    points_may_group: bool = False
    spells_numbers: bool = False


class Column:
    """A column's kind is fixed by its first values, and its spelling by the first that show it."""

    def __init__(
        self,
        name: str,
        context: Context,
        kind: Kind | None,
        usual_order: str | None = None,
        earlier_decimal: str | None = None,
    ) -> None:
        self.name, self.kind = name, kind
        self.has_values = False
        self.decimal, self.date_order = context.options.decimal, context.options.date_order
        self._context = context
        self._kind_is_inferred = kind is None
        self._usual_order, self._earlier_decimal = usual_order, earlier_decimal
        self._unit: str | None = None
        self._first_dates: tuple[pl.Series, pl.Series] | None = None  # As text, and as values.
        self._holds_durations = self._has_footnotes = False
        self._sentinels = [word.strip().lower() for word in context.options.missing]
        spelled = pl.Series([word.replace(",", ".") for word in self._sentinels], dtype=pl.String)
        self._numeric_sentinels = [n for n in numbers.parse_plain(spelled, ".") if n is not None]

    def start_file(self, context: Context) -> None:
        """The next file has its own spelling. If that is ambiguous, the earlier ones count."""
        self._usual_order = self.date_order or self._usual_order
        self._earlier_decimal = self.decimal or self._earlier_decimal
        self.decimal, self.date_order = context.options.decimal, context.options.date_order
        self._context = context

    @property
    def _likely_decimal(self) -> str | None:
        return self._earlier_decimal if self._context.spells_numbers else None

    @property
    def dtype(self) -> pl.DataType:
        """That of dates and times, and Float64 for any other kind."""
        return dates.DTYPES.get(self.kind or Kind.NUMBER, pl.Float64())

    @property
    def need(self) -> Need:
        is_plain = self.kind is Kind.NUMBER and self.has_values
        is_plain &= not (self._unit or self._holds_durations)
        return Need.FLOATS if is_plain and not self._points_may_group else Need.CELLS

    @property
    def _points_may_group(self) -> bool:
        """Then 1.234 may be over a thousand, which Polars' own parser cannot be told."""
        if mark := self.decimal or self._context.table_decimal():
            return mark == ","
        return self._likely_decimal == "," or self._context.points_may_group

    def describe(self) -> str:
        if not self.has_values:
            return "empty so far"
        return ", ".join([str(self.kind), *self._spelling()])

    def _spelling(self) -> Iterator[str]:
        if self.kind is Kind.NUMBER and self.decimal == ",":
            yield "decimal comma"
        if self.kind is Kind.NUMBER and self._unit:
            yield f"in {self._unit}"
        if self._holds_durations:
            yield "durations in seconds"
        if self._has_footnotes:
            yield "without marks such as *"
        if self.kind in (Kind.DATE, Kind.DATETIME) and self.date_order:
            yield dates.ORDERS[self.date_order]

    def convert(self, cells: pl.Series) -> pl.Series | None:
        """The values, or None while the column has had none."""
        cells = self._simplified(cells.alias(""))  # Polars reads names like `*` as patterns.
        if not self.has_values and cells.dtype == pl.String:
            cells = self._floats_if_plain(cells)
        if not self.has_values and not self._settle_kind(cells):
            return None
        if cells.dtype != pl.String and native_kind(cells) is not self.kind:
            cells = as_text(cells)
        if self.kind is Kind.NUMBER:
            return self._finite(self._numbers(cells))
        if cells.dtype != pl.String:
            return cells
        text = self._trimmed(cells)
        if self.kind is Kind.KEY:
            return text.str.replace(WHOLE_FLOAT, "${1}")
        if self.kind is Kind.CATEGORY:
            return text.str.normalize("NFC").str.replace_all(r"\s{2,}|[^\S ]", " ")
        if self.kind is Kind.BOOLEAN:
            values = text.str.to_lowercase().replace_strict(BOOLEANS, default=None)
            return self._checked(text, values.cast(pl.Boolean))
        values = self._checked(text, self._dates(text))
        if self._first_dates is None:
            rows = text.is_first_distinct() & text.is_not_null()
            self._first_dates = (
                text.filter(rows)[:SAMPLE_VALUES],
                values.filter(rows)[:SAMPLE_VALUES],
            )
        return values

    def date_format(self) -> str | None:
        """How the file writes this column's dates or times, if that is a usual format."""
        return dates.format_of(*self._first_dates) if self._first_dates else None

    def placeholders(self, cells: pl.Series) -> pl.Series:
        """For cells that cannot be converted: a zero of the column's kind for each filled one."""
        filled = self._trimmed(as_text(cells.alias(""))).is_not_null()
        zeros = pl.select(pl.when(filled).then(0)).to_series()
        return zeros.cast(self.dtype)

    def _simplified(self, cells: pl.Series) -> pl.Series:
        """Reduce the many types of Parquet to ours. Integers stay, since ids need every digit."""
        dtype = cells.dtype
        if dtype.is_nested() or dtype in (pl.Binary, pl.Object):
            raise BadCell(
                0, f"it holds {dtype}, which cannot be learned from. Use {option('ignore')}."
            )
        if dtype in (pl.Categorical, pl.Enum, pl.Null):
            return cells.cast(pl.String)
        if dtype == pl.Duration:
            return cells.dt.total_microseconds() / 1e6
        if dtype == pl.Datetime:
            return cells.dt.replace_time_zone(None).cast(dates.DTYPES[Kind.DATETIME])
        return cells

    def _floats_if_plain(self, cells: pl.Series) -> pl.Series:
        """A short cut for the commonest column, which matters in tables of thousands."""
        if self.kind not in (None, Kind.NUMBER) or self._points_may_group:
            return cells
        floats = numbers.parse_plain(cells, ".")
        if floats.null_count() > cells.null_count() or not math.isfinite(floats.sum()):
            return cells
        return floats if self.kind or not kind_of_digits(cells[:SAMPLE_VALUES]) else cells

    def _settle_kind(self, cells: pl.Series) -> bool:
        """Settle the kind if these cells hold the column's first values."""
        if cells.dtype != pl.String:
            self.has_values = cells.null_count() < len(cells)
            if self.has_values:
                self.kind = self.kind or native_kind(cells)
            return self.has_values
        sample = self._trimmed(cells.head(SAMPLE_VALUES)).drop_nulls()
        if len(sample) < SAMPLE_VALUES / 2 < len(cells) / 2:
            sample = self._trimmed(cells).drop_nulls().head(SAMPLE_VALUES)
        if sample.is_empty():
            return False
        self.has_values = True
        if self.kind in (None, Kind.NUMBER):
            unit = numbers.common_unit(sample)  # `2024 APR` has none.
            self._unit = None if unit and not self.kind and dates.temporal_kind(sample) else unit
            self._holds_durations = self._are_durations(sample)
            self.kind = Kind.NUMBER if self._holds_durations else self.kind
            self.kind = self.kind or inferred_kind(sample, self._unit)
        return True

    def _are_durations(self, sample: pl.Series) -> bool:
        if not sample.str.contains(":", literal=True).any():
            return False
        if self.kind is Kind.NUMBER:
            return dates.seconds(sample).count() > len(sample) / 2
        return dates.are_durations(
            sample, map(self._trimmed, self._context.whole_column(self.name))
        )

    def _trimmed(self, cells: pl.Series) -> pl.Series:
        """Text without surrounding blanks, and null for every spelling of missing."""
        text = cells.str.strip_chars()
        if self.kind is Kind.KEY:
            return text.replace("", None)
        words = MISSING_TEXT if self.kind is Kind.CATEGORY else MISSING_VALUE
        return text.set(text.str.to_lowercase().is_in([*words, *self._sentinels]), None)

    def _numbers(self, cells: pl.Series) -> pl.Series:
        if cells.dtype != pl.String:
            if self.decimal is None and cells.dtype.is_float() and (cells % 1 > 0).any():
                self.decimal = "."
            return cells
        if self._holds_durations:
            text = self._trimmed(cells)
            return self._checked(text, dates.seconds(text))
        if self.decimal is None:
            self._settle_decimal(cells)
        # Most cells need no more than a cast. Only the others take the slow way.
        values = numbers.parse_plain(cells, self.decimal)
        if values.null_count() == cells.null_count():
            return values
        odd = (values.is_null() & cells.is_not_null()).arg_true()
        text = self._trimmed(cells.gather(odd))
        self._has_footnotes |= text.str.contains(f"[0-9][{numbers.FOOTNOTE_MARKS}]$").any()
        try:
            mended = self._checked(text, numbers.parse(text, self.decimal or ".", self._unit))
        except BadCell as bad:
            self._finite(values.head(odd[bad.position]))  # An infinity above it comes first.
            raise BadCell(odd[bad.position], str(bad)) from None
        return values.scatter(odd, mended)

    def _settle_decimal(self, cells: pl.Series) -> None:
        if not cells.str.contains("[0-9][.,]|[.,][0-9]").any():
            return
        self.decimal = numbers.shown_decimal(cells.head(SAMPLE_VALUES))
        self.decimal = self.decimal or numbers.shown_decimal(cells) or self._context.table_decimal()
        if not (self.decimal or self._likely_decimal):
            self.decimal = self._context.usual_decimal
        if self.decimal:
            return
        marks = ".," if self._points_may_group else ","
        ambiguous = cells.str.contains(f"[0-9][{marks}][0-9]{{3}}").arg_true()
        if ambiguous.is_empty():
            self.decimal = "."
            return
        shown = map(numbers.shown_decimal, self._context.whole_column(self.name))
        self.decimal = next(filter(None, shown), self._likely_decimal)
        if self.decimal is None:
            cell = cells[ambiguous[0]]
            raise BadCell(
                ambiguous[0],
                f"the {'comma' if ',' in cell else 'point'} in {quoted(cell)} may mark decimals "
                f"or thousands. Say which with {option('decimal', 'comma')} "
                f"or {option('decimal', 'point')}.",
            )

    def _finite(self, values: pl.Series) -> pl.Series:
        values = values.cast(pl.Float64)
        if self._numeric_sentinels:
            values = values.set(values.is_in(self._numeric_sentinels), None)
        if math.isfinite(values.sum()):
            return values
        if len(infinite := values.is_infinite().arg_true()):
            raise BadCell(
                infinite[0],
                "the number is infinite. "
                f"Mend it, or use {option('missing', values[infinite[0]])}.",
            )
        return values.fill_nan(None)

    def _dates(self, text: pl.Series) -> pl.Series:
        assert self.kind is not None
        if self.kind is not Kind.TIME and self.date_order is None:
            self._settle_date_order(text)
        return dates.parse(text, self.kind, self.date_order)

    def _settle_date_order(self, text: pl.Series) -> None:
        ambiguous = dates.with_ambiguous_order(text)
        if ambiguous.is_empty():
            return
        ahead = map(self._trimmed, self._context.whole_column(self.name))
        orders = map(dates.infer_order, chain([ambiguous], map(dates.with_ambiguous_order, ahead)))
        self.date_order = next(filter(None, orders), self._usual_order)
        if self.date_order is None:
            raise BadCell(
                (text == ambiguous[0]).arg_true()[0],
                f"{quoted(ambiguous[0])} may have the day or the month first. "
                f"Say which with {option('date_order', 'dmy')} or {option('date_order', 'mdy')}.",
            )

    def _checked(self, text: pl.Series, values: pl.Series) -> pl.Series:
        if values.null_count() == text.null_count():
            return values
        position = (values.is_null() & text.is_not_null()).arg_true()[0]
        advice = f"Mend it, or declare it with {option('missing')}"
        if self._kind_is_inferred:
            advice += f", or name the column in {option('categories')} or {option('ignore')}"
        article = "" if self.kind is Kind.BOOLEAN else "a "
        problem = f"{quoted(text[position])} is not {article}{self.kind}"
        if spelling := ", ".join(self._spelling()):
            problem += f" ({spelling})"
        raise BadCell(position, f"{problem}. {advice}.")


def read_value(text: str, kind: Kind | None = None, date_order: str | None = None) -> object:
    """One value, as a file's cell would be read."""
    context = Context(ReadOptions(), lambda: ".", lambda name: iter(()))
    try:
        values = Column("", context, kind, date_order).convert(pl.Series([text]))
    except BadCell as bad:
        raise TableError(str(bad)) from None
    return None if values is None else values[0]


def key_text(key: object) -> str:
    """A model's key, as a file's cell for it is read."""
    return re.sub(WHOLE_FLOAT, r"\1", str(key))


def inferred_kind(sample: pl.Series, unit: str | None) -> Kind:
    """Half of the values decide, so that a stray word is reported and does not make a category."""
    half = len(sample) / 2
    if kind := kind_of_digits(sample):
        return kind
    if numbers.count_numbers(sample, unit) >= half:
        return Kind.NUMBER
    if sample.str.to_lowercase().is_in(list(BOOLEANS)).all():
        return Kind.BOOLEAN
    return dates.temporal_kind(sample) or Kind.CATEGORY


def kind_of_digits(sample: pl.Series) -> Kind | None:
    """The kind of values that can be read as numbers, but are none."""
    if numbers.are_codes(sample):
        return Kind.CATEGORY
    is_long = sample.count() and (sample.str.len_bytes() >= 10).all()
    return Kind.DATETIME if is_long and dates.are_stamps(sample.drop_nulls()) else None


def native_kind(values: pl.Series) -> Kind:
    if values.dtype.is_numeric():
        return Kind.NUMBER
    kinds = (kind for kind, dtype in dates.DTYPES.items() if dtype == values.dtype)
    return next(kinds, Kind.BOOLEAN)


def as_text(values: pl.Series) -> pl.Series:
    """As a text file would have them, where 3 and 3.0 are the same category."""
    if values.dtype.is_nested() or values.dtype in (pl.Binary, pl.Duration):
        return pl.Series([None if v is None else str(v) for v in values.to_list()], dtype=pl.String)
    text = values.cast(pl.String)
    return text.str.strip_suffix(".0") if values.dtype.is_float() else text

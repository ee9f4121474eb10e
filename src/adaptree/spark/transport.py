"""The columns that go to the Python workers and come back.

The user's columns travel as Arrow data that the workers only hand on, renamed by position so that
no name is special. Beside them go the columns that the workers read, named after their roles.
"""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql
from pyspark.sql import types as kinds

from adaptree.base.estimator import interval_levels, quantile_levels
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import CATEGORY, DATETIME, NUMBER, TIME
from adaptree.inputs.rows import NOTHING, read_delays
from adaptree.spark.worker import Plan

_NUMBERS = (kinds.NumericType, kinds.BooleanType)
_DATES = (kinds.DateType, kinds.TimestampType, kinds.TimestampNTZType)
_ORDERS = (*_NUMBERS, *_DATES, kinds.StringType)
_TIME_OF_DAY = getattr(kinds, "TimeType", ())  # From Spark 4.1 on.
_INPUTS = (*_ORDERS, kinds.DayTimeIntervalType, _TIME_OF_DAY)


class Transport:
    """Give each column its role, send `rows()` with the `plan`, and `receive` the answers."""

    def __init__(self, frame: DataFrame, key: str, coverage: float | None, quantiles: Any) -> None:
        self._fields = {f"c{place}": field for place, field in enumerate(frame.schema)}
        self._frame = frame.toDF(*self._fields)
        self._roles: dict[str, Column] = {}
        self.plan = Plan(
            carried=tuple(self._fields),
            inputs={},
            interval=NOTHING if coverage is None else interval_levels(coverage),
            quantiles=NOTHING if quantiles is None else quantile_levels(quantiles),
            ignore_case=str(frame.sparkSession.conf.get("spark.sql.caseSensitive")).lower()
            != "true",
        )
        self._answers = kinds.StructType().add("prediction", "double")
        if coverage is not None:
            self._answers.add("lower", "double").add("upper", "double")
        if quantiles is not None:
            self._answers.add("quantiles", kinds.ArrayType(kinds.DoubleType()))
        self._answers.add("problem", "string")
        self.check_names()
        self._key = self._find("key", key, kinds.StringType, kinds.IntegralType)
        self._roles["key"] = plain_key(sql.col(self._key), self._type(self._key))

    def to_learn(
        self, order_by: str, target: str, features: Sequence[str] | None, weight: str | None
    ) -> None:
        outcomes = [self._add_number("target", target)]
        outcomes += [] if weight is None else [self._add_number("weight", weight)]
        order = self._find("order_by", order_by, *_ORDERS)
        if features is None:
            others = [c for c in self._fields if c not in (self._key, order, *outcomes)]
            features = [self._fields[column].name for column in others]
        names = [] if isinstance(features, str) else features
        inputs = [self._find("features", name, *_INPUTS) for name in names]
        if isinstance(features, str) or outcomes[0] in inputs:
            raise ValueError(f"features must be a list of columns, without the target {target!r}")
        self._add_inputs(inputs)
        self._add_order(order, [*outcomes, *inputs])

    def to_predict(self, order_by: str | None, delay: float | str | None) -> None:
        """Each model picks the columns that it knows."""
        inputs = [column for column in self._fields if isinstance(self._type(column), _INPUTS)]
        self._add_inputs(inputs)
        if order_by is not None:
            self._add_order(self._find("order_by", order_by, *_ORDERS), inputs)
        if isinstance(delay, str):
            self._add_number("delay", delay)
        elif delay is not None:
            self._roles["delay"] = sql.lit(read_delays(delay, 1).item())

    def rows(self) -> DataFrame:
        carried = {c: self._convert(c, _portable(self._type(c))) for c in self._fields}
        return self._frame.select(*(c.alias(name) for name, c in (carried | self._roles).items()))

    def columns(self) -> Columns:
        """The inputs, as a model will know them."""
        types = {field.name: field.dataType for field in self._fields.values()}
        found = [_kind(types[name]) for name in self.plan.inputs]
        return Columns(tuple(self.plan.inputs), tuple(found))

    def schema(self) -> kinds.StructType:
        """That of the workers' answers."""
        carried = [kinds.StructField(c, _portable(self._type(c))) for c in self._fields]
        return kinds.StructType([*carried, *self._answers])

    def receive(self, answers: DataFrame, *more: Column) -> DataFrame:
        """The workers' frame, with the user's columns as they were."""
        restored = []
        for column, field in self._fields.items():
            # A watermark does not hold past the models, and would make later steps drop rows.
            metadata = {k: v for k, v in field.metadata.items() if "watermark" not in k}
            value = self._convert(column, field.dataType)
            restored.append(value.alias(field.name, metadata=metadata))
        return answers.select(*restored, *self._answers.names, *more)

    def models(self, answers: DataFrame) -> DataFrame:
        """The models among the workers' answers."""
        key = self._roles["key"].alias("key")
        return answers.where(sql.isnotnull("model")).select(key, "model")

    def check_names(self, *more: str) -> None:
        own = [field.name for field in self._fields.values()]
        for name in *own, *self._answers.names, *more:
            same = [name] * own.count(name) if name in own else self.plan.matches(name, own)
            if len(same) + [*self._answers.names, *more].count(name) > 1:
                raise ValueError(f"the result would have two columns {name!r}: rename yours")

    def _find(self, option: str, name: Any, *allowed: Any) -> str:
        columns = {field.name: column for column, field in self._fields.items()}
        if len(found := self.plan.matches(name, columns)) != 1:
            nearest = get_close_matches(str(name), columns, cutoff=0)
            raise ValueError(f"{option}: there is no column {name!r}; the nearest are {nearest}")
        if not isinstance(dtype := self._type(columns[found[0]]), allowed):
            raise ValueError(f"{option}: the column {name!r} cannot be {dtype.simpleString()}")
        return columns[found[0]]

    def _type(self, column: str) -> kinds.DataType:
        return self._fields[column].dataType

    def _convert(self, column: str, dtype: kinds.DataType) -> Column:
        """To the type in which the column travels, or back."""
        if _portable(self._type(column)) == self._type(column):
            return sql.col(column)
        return sql.col(column).cast(kinds.ArrayType(dtype).toNullable().elementType)

    def _add_number(self, role: str, name: str) -> str:
        column = self._find(role, name, *_NUMBERS)
        self._roles[role] = sql.col(column).cast("double")
        return column

    def _add_inputs(self, columns: list[str]) -> None:
        """Most are read as they are. Python would misread the rest, or read them slowly."""
        for column in columns:
            dtype, source = self._type(column), f"{column}_input"
            if isinstance(dtype, kinds.StringType):
                self._roles[source] = _text(sql.col(column))
            elif isinstance(dtype, kinds.TimestampType):  # The session's local time.
                self._roles[source] = sql.col(column).cast("timestamp_ntz")
            elif isinstance(dtype, kinds.DecimalType | kinds.BooleanType):
                self._roles[source] = sql.col(column).cast("double")
            self.plan.inputs[self._fields[column].name] = (
                source if source in self._roles else column
            )

    def _add_order(self, column: str, used: list[str]) -> None:
        """`order` is exact, and null where it is missing. `time` is as in a `Batch`."""
        order, dtype = sql.col(column), self._type(column)
        if isinstance(dtype, kinds.StringType):
            order = _text(order)
        elif isinstance(dtype, _DATES):
            local = _local_microseconds(order)
            self._roles["time"] = local / 1e6
            order = sql.unix_micros(order) if isinstance(dtype, kinds.TimestampType) else local
        else:
            time = self._roles["time"] = order.cast("double")
            if isinstance(dtype, kinds.FloatType | kinds.DoubleType):
                order = sql.when(sql.abs(time) < float("inf"), time)  # NaN is greater still.
            elif not isinstance(dtype, kinds.DecimalType):
                order = order.cast("long")
        # Spark gives tied rows in any order. The workers' `shuffle_ties` makes one from this hash.
        tie = sql.xxhash64(order, *(column for column in self._fields if column in used))
        self._roles |= {"order": order, "tie": tie}


def plain_key(column: Column, dtype: kinds.DataType) -> Column:
    return _text(column) if isinstance(dtype, kinds.StringType) else column.cast("long")


def _kind(dtype: kinds.DataType) -> int:
    if isinstance(dtype, kinds.StringType):
        return CATEGORY
    return (
        DATETIME
        if isinstance(dtype, _DATES)
        else TIME
        if isinstance(dtype, _TIME_OF_DAY)
        else NUMBER
    )


def _local_microseconds(time: Column) -> Column:
    """Since 1970, on the local clock. Spark's `timestamp_diff` would go through a time zone."""
    time = time.cast("timestamp_ntz")
    hours = sql.unix_date(time.cast("date")).cast("long") * 24 + sql.hour(time)
    within_minute = (sql.extract(sql.lit("SECOND"), time) * 10**6).cast("long")
    return (hours * 60 + sql.minute(time)) * (60 * 10**6) + within_minute


def _text(column: Column) -> Column:
    """Valid UTF-8 without a collation, so that Spark and Python compare it alike."""
    return sql.make_valid_utf8(column.cast("binary").cast("string"))


def _portable(dtype: kinds.DataType) -> kinds.DataType:
    """The type itself or, if PySpark's Arrow refuses it, one that holds the same values."""
    if isinstance(dtype, kinds.YearMonthIntervalType | kinds.CalendarIntervalType):
        return kinds.StringType()
    if isinstance(dtype, kinds.ArrayType):
        nullable = dtype.containsNull or dtype.elementType == kinds.NullType()
        other: Any = kinds.ArrayType(_portable(dtype.elementType), nullable)
    elif isinstance(dtype, kinds.MapType):
        other = kinds.MapType(
            _portable(dtype.keyType), _portable(dtype.valueType), dtype.valueContainsNull
        )
    elif isinstance(dtype, kinds.StructType):
        other, unique = kinds.StructType(), len(set(dtype.names)) == len(dtype)
        for place, field in enumerate(dtype):
            name = field.name if unique else str(place)
            other.add(name, _portable(field.dataType), field.nullable, field.metadata)
    else:
        return dtype
    return dtype if other == dtype else other.toNullable()

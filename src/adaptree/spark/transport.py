"""The columns that go to the Python workers and come back.

Rows travel as pandas frames, which would round long integers beside a null, confuse NaN with
null, shift the hour that repeats in autumn, and fail on the year 9999. So such columns travel as
plain numbers, with their nulls apart. All are renamed by position, so that no name is special.
"""

from collections.abc import Callable, Sequence
from difflib import get_close_matches
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql
from pyspark.sql import types as kinds

from adaptree.errors import check_number
from adaptree.inputs.kinds import CATEGORY, DATETIME, NUMBER
from adaptree.spark.worker import Feature, Plan

Convert = Callable[[Column], Column]

_NUMBERS = (kinds.NumericType, kinds.BooleanType)
_DATES = (kinds.DateType, kinds.TimestampType, kinds.TimestampNTZType)
_INPUTS = (*_NUMBERS, *_DATES, kinds.StringType)


class Transport:
    """`sent` is what the workers get, `schema` what they return, and `plan` their instructions."""

    def __init__(
        self,
        frame: DataFrame,
        key: str,
        order_by: str | None,
        target: str | None = None,
        features: Sequence[str] | None = None,
        weight: str | None = None,
        coverage: float | None = None,
        learning: bool = True,
    ) -> None:
        self._types = {field.name: field.dataType for field in frame.schema}
        self._columns = {name: f"c{place}" for place, name in enumerate(frame.columns)}
        coverage = 0.0 if coverage is None else check_number("coverage", coverage, 0, 1)
        answers = ["prediction", *(["lower", "upper"] if coverage else [])]
        self._added = [*answers, "problem"]
        names = [*frame.columns, *self._added]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"the result would have two columns {repeated[0]!r}: rename yours")

        roles = {"key": _as_key(*self._find("key", key, kinds.StringType, kinds.IntegralType))}
        for role, name in ("target", target), ("weight", weight):
            if name is not None or (learning and role == "target"):
                roles[role] = self._find(role, name, *_NUMBERS)[0].cast("double")
        inputs = []
        for name in self._choose_features(features, key, order_by, target, weight):
            column, dtype = self._find("features", name, *_INPUTS)
            kind = DATETIME if isinstance(dtype, _DATES) else NUMBER
            feature = Feature(name, self._columns[name], kind)
            if isinstance(dtype, kinds.StringType):
                feature = feature._replace(kind=CATEGORY)
            elif not isinstance(dtype, kinds.DoubleType):
                feature = feature._replace(column=f"{feature.column}_input")
                roles[feature.column] = _as_number(column, dtype)
            inputs.append(feature)
        if order_by is not None or learning:
            roles |= _as_order(*self._find("order_by", order_by, *_INPUTS))
            # Spark gives tied rows in any order. A hash fixes one that says nothing of the target.
            used = {target, weight, *(feature.name for feature in inputs)}
            tied = [column for name, column in self._columns.items() if name in used]
            roles["tie"] = sql.xxhash64(sql.lit(0), *tied)

        carried = self._pack()
        self.sent = frame.toDF(*self._columns.values()).select(
            *(column.alias(name) for name, column in (carried | roles).items())
        )
        self.plan = Plan(tuple(carried), tuple(inputs), coverage)
        self.schema = kinds.StructType([self.sent.schema[name] for name in carried]).toNullable()
        for name in answers:
            self.schema.add(name, kinds.DoubleType())
        self.schema.add("problem", kinds.StringType())

    def receive(self, answers: DataFrame) -> DataFrame:
        """The workers' frame, with the user's columns as they were."""
        restored = []
        for name, column in self._columns.items():
            value = sql.col(column)
            if codec := _codec(self._types[name]):
                value = sql.when(~sql.col(f"{column}_null"), codec[1](value))
            restored.append(value.alias(name))
        return answers.select(*restored, *self._added)

    def _pack(self) -> dict[str, Column]:
        carried = {}
        for name, column in self._columns.items():
            value = carried[column] = sql.col(column)
            if isinstance(self._types[name], kinds.StringType):
                carried[column] = sql.make_valid_utf8(value)
            elif codec := _codec(self._types[name]):
                carried[column], carried[f"{column}_null"] = codec[0](value), value.isNull()
        return carried

    def _find(self, option: str, name: Any, *allowed: type) -> tuple[Column, kinds.DataType]:
        if not isinstance(name, str) or name not in self._types:
            nearest = get_close_matches(str(name), self._types, cutoff=0)
            raise ValueError(f"{option}: there is no column {name!r}; the nearest are {nearest}")
        if not isinstance(dtype := self._types[name], allowed):
            raise ValueError(f"{option}: the column {name!r} cannot be {dtype.simpleString()}")
        return sql.col(self._columns[name]), dtype

    def _choose_features(
        self,
        features: Sequence[str] | None,
        key: str,
        order_by: str | None,
        target: str | None,
        weight: str | None,
    ) -> list[str]:
        if target is None:  # In predicting, each model picks the columns that it knows.
            return [name for name, dtype in self._types.items() if isinstance(dtype, _INPUTS)]
        if features is None:
            return [name for name in self._types if name not in (key, order_by, target, weight)]
        if isinstance(features, str) or target in features:
            raise ValueError(f"features must be a list of columns, without the target {target!r}")
        return list(dict.fromkeys(features))


def _codec(dtype: kinds.DataType) -> tuple[Convert, Convert] | None:
    """The conversions to and from plain numbers, for a type that pandas would not keep."""

    def whole(column: Column) -> Column:
        return sql.coalesce(column, sql.lit(0))

    if isinstance(dtype, kinds.LongType):
        return whole, lambda column: column
    if isinstance(dtype, kinds.TimestampType):
        return lambda column: whole(sql.unix_micros(column)), sql.timestamp_micros
    if isinstance(dtype, kinds.TimestampNTZType):
        return lambda column: whole(_clock_micros(column)), _from_clock_micros
    if isinstance(dtype, kinds.DateType):
        return lambda column: whole(sql.unix_date(column)), sql.date_from_unix_date
    if isinstance(dtype, kinds.FloatType | kinds.DoubleType):
        return lambda column: column, lambda column: sql.ifnull(column, sql.lit("NaN").cast(dtype))
    return None


def _as_key(column: Column, dtype: kinds.DataType) -> Column:
    is_text = isinstance(dtype, kinds.StringType)
    return sql.make_valid_utf8(column) if is_text else column.cast("long")


def _as_number(column: Column, dtype: kinds.DataType) -> Column:
    """As in `inputs.values`: a timestamp is its local time in seconds, here the session's."""
    return _clock_micros(column) / 1e6 if isinstance(dtype, _DATES) else column.cast("double")


def _as_order(column: Column, dtype: kinds.DataType) -> dict[str, Column]:
    if isinstance(dtype, kinds.StringType):
        order, missing = sql.ifnull(sql.make_valid_utf8(column), sql.lit("")), column.isNull()
    elif isinstance(dtype, kinds.FractionalType):
        order = column.cast("double")
        missing = order.isNull() | sql.isnan(order) | (sql.abs(order) == float("inf"))
    else:
        if isinstance(dtype, _DATES):
            instant = isinstance(dtype, kinds.TimestampType)
            column = sql.unix_micros(column) if instant else _clock_micros(column)
        order, missing = sql.ifnull(column.cast("long"), sql.lit(0)), column.isNull()
    return {"order": order, "unordered": missing}


def _clock_micros(column: Column) -> Column:
    return sql.timestamp_diff("MICROSECOND", _epoch(), column.cast("timestamp_ntz"))


def _from_clock_micros(column: Column) -> Column:
    return sql.timestamp_add("MICROSECOND", column, _epoch())


def _epoch() -> Column:
    return sql.lit("1970-01-01").cast("timestamp_ntz")

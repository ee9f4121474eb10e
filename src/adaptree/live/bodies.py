"""What the service takes and gives. The same types check each request and make its schema."""

from typing import Annotated, Any, NotRequired

from pydantic import ConfigDict, Field, TypeAdapter, WithJsonSchema, with_config
from typing_extensions import TypedDict

from adaptree.live.stream import LONGEST_NAME

MOST_BYTES, MOST_ROWS = 8 << 20, 10_000

_CELL = {"type": ["number", "string", "boolean", "null"]}
_FEATURES = {"type": "object", "additionalProperties": _CELL}, {"type": "array", "items": _CELL}
_WHOLE = Annotated[int, Field(ge=-(2**63), le=2**63 - 1)]

# The cells are checked a column at a time, which is quicker.
Features = Annotated[Any, WithJsonSchema({"anyOf": list(_FEATURES)})]
Id = Annotated[str, Field(min_length=1, max_length=LONGEST_NAME)] | _WHOLE
Key = Annotated[str, Field(max_length=LONGEST_NAME)] | _WHOLE
Weight = Annotated[float, Field(ge=0)]

_strict = with_config(ConfigDict(strict=True, extra="forbid", allow_inf_nan=False))


@_strict
class RowToPredict(TypedDict):
    features: Features
    id: NotRequired[Id | None]
    key: NotRequired[Key | None]
    coverage: NotRequired[Annotated[float, Field(gt=0, lt=1)]]


@_strict
class Label(TypedDict):
    id: Id
    target: float
    weight: NotRequired[Weight]


@_strict
class RowToLearn(TypedDict):
    features: Features
    target: float
    id: NotRequired[Id | None]
    key: NotRequired[Key | None]
    weight: NotRequired[Weight]


class Prediction(TypedDict):
    """An end of the interval is null if it is unbounded."""

    prediction: float
    lower: float | None
    upper: float | None
    id: NotRequired[str | int]


class Receipt(TypedDict):
    """A repeat has changed nothing."""

    repeat: bool
    id: NotRequired[str | int]


class Refusal(TypedDict):
    """Nothing was taken. Rows count from 0, and a field is such as `id` or `features.price`."""

    detail: str
    row: NotRequired[int]
    field: NotRequired[str]


class Scores(TypedDict):
    """Of the predictions that were given, once their labels came. Null if there are none."""

    rmse: float | None
    mae: float | None
    running_mean_rmse: float | None
    coverage: float | None
    asked_coverage: float | None


class Status(Scores):
    learned: int
    waiting: int
    expired: int
    delay: int
    scored: int
    keys: int | None
    columns: dict[str, str]


class Point(Scores):
    """A run of scored rows, with the time of its last label in seconds since 1970."""

    time: float
    rows: int


class Body:
    """One object of this type, or a list of them."""

    def __init__(self, row: Any) -> None:
        rows: Any = Annotated[list[row], Field(max_length=MOST_ROWS, fail_fast=True)]
        self._row, self.check = row, TypeAdapter(rows).validate_python
        self.fields = list(row.__annotations__)

    def openapi(self) -> dict[str, Any]:
        one = TypeAdapter(self._row).json_schema()
        schema = {"anyOf": [one, {"type": "array", "items": one, "maxItems": MOST_ROWS}]}
        content = {"application/json": {"schema": schema}}
        return {"requestBody": {"required": True, "content": content}}

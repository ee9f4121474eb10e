"""The options that several commands share, in groups."""

import contextlib
import dataclasses
import functools
import inspect
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from adaptree import catalogue
from adaptree.cli.console import as_flag, say

if TYPE_CHECKING:
    from adaptree.base.estimator import Estimator
    from adaptree.evaluation.roles import Roles
    from adaptree.tables import ReadOptions, Table

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def _panel(title: str) -> Callable[..., Any]:
    return functools.partial(typer.Option, rich_help_panel=title, show_default=False)


column_option, _reading = _panel("Columns"), _panel("Reading the file")
model_option, output_option = _panel("Model"), _panel("Output")


def check_share(share: float | None) -> float | None:
    if share is not None and not 0 < share < 1:
        raise typer.BadParameter(f"expected a share between 0 and 1, not {share:g}.")
    return share


Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE",
        help="CSV, JSON, Parquet, Excel and more, read in turn; a folder; - for standard input.",
    ),
]
ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A saved model.")]
Json = Annotated[bool, output_option("--json", help="Print the result as one JSON object.")]
Interval = Annotated[
    float | None,
    output_option(
        metavar="SHARE",
        callback=check_share,
        help="Add bounds that hold this share of the targets, such as 0.9.",
    ),
]
ModelName = Annotated[
    str | None,
    model_option(
        "--model", metavar="NAME", help=f"One of {', '.join(catalogue.MODELS)}. Default: forest."
    ),
]
DEFAULT_MODEL = "forest"


@dataclass
class ColumnOptions:
    target: Annotated[
        str | None,
        column_option(metavar="COL", help="The column to predict: a name, or a position."),
    ] = None
    features: Annotated[
        list[str] | None, column_option(metavar="A,B", help="Use only these inputs. Default: all.")
    ] = None
    ignore: Annotated[list[str] | None, column_option(metavar="A,B", help="Leave these out.")] = (
        None
    )
    key: Annotated[
        str | None,
        column_option(metavar="A,B", help="Keep one model for each value of these columns."),
    ] = None
    weight: Annotated[str | None, column_option(metavar="COL", help="Each row's weight.")] = None
    categories: Annotated[
        list[str] | None, column_option(metavar="A,B", help="Read these as categories.")
    ] = None
    numbers: Annotated[
        list[str] | None, column_option(metavar="A,B", help="Read these as numbers.")
    ] = None
    timestamps: Annotated[
        list[str] | None,
        column_option(metavar="A,B", help="Read these numbers as times since 1970."),
    ] = None

    def roles(self, table: "Table", earlier: "Roles") -> "Roles":
        given = {name: value for name, value in vars(self).items() if value is not None}
        return earlier.chosen(table, **given)


@dataclass
class ModelOptions:
    depth: Annotated[int | None, model_option(metavar="D", help="The depth of each tree.")] = None
    trees: Annotated[int | None, model_option(metavar="N", help="The number of trees.")] = None
    seed: Annotated[int | None, model_option(metavar="N", help="Seeds the random choices.")] = None
    learning_rate: Annotated[
        str | None,
        model_option(metavar="RATE", help="The paper's rule at this rate. Default: a stable step."),
    ] = None
    bounds: Annotated[
        str | None,
        model_option(metavar="LOW,HIGH", help="The target's range. Either end may be left empty."),
    ] = None
    option: Annotated[
        list[str] | None,
        model_option(metavar="NAME=VALUE", help="Any other option of the model. May be repeated."),
    ] = None

    def given(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in ("depth", "trees", "seed")}
        options["learning_rate"] = self.learning_rate and parse_value(self.learning_rate)
        options = {name: value for name, value in options.items() if value is not None}
        if self.bounds is not None:
            options["bounds"] = _parse_bounds(self.bounds)
        for name, text in parse_pairs(self.option or [], "--option").items():
            options[name.replace("-", "_")] = parse_value(text)
        return options


@dataclass
class WrapperOptions:
    lags: Annotated[
        str | None,
        model_option(metavar="N", help="Add the last N targets to the inputs, or those at 1,2,24."),
    ] = None
    input_lags: Annotated[
        str | None,
        model_option(metavar="N", help="And the inputs of the last N rows, or a list. Default: 1."),
    ] = None
    delay: Annotated[
        int | None,
        model_option(metavar="N", min=0, help="Learn each label N rows late."),
    ] = None
    max_keys: Annotated[
        int | None,
        model_option(metavar="N", min=1, help="Refuse more keys than this. Default: 10,000."),
    ] = None

    def given(self) -> dict[str, Any]:
        options = {name: value for name, value in vars(self).items() if value is not None}
        options.pop("max_keys", None)  # A saved model's limit can be changed.
        lags = options.keys() & {"lags", "input_lags"}
        return options | {name: _parse_lags(options[name], as_flag(name, None)) for name in lags}

    def wrap(self, model: "Estimator", keyed: bool) -> "Estimator":
        from adaptree.evaluation.models import wrapped

        model = wrapped(model, keyed=keyed, **self.given())
        limit_keys(model, self.max_keys)
        return model


def limit_keys(model: "Estimator", max_keys: int | None) -> None:
    from adaptree.evaluation.models import is_keyed

    if max_keys:
        if not is_keyed(model):
            raise ValueError("--max-keys needs --key.")
        model.max_keys = max_keys


def refuse_changes(resumed: "Estimator", differing: list[str]) -> None:
    if differing:
        raise ValueError(f"--resume cannot change {differing[0]}: the saved model is {resumed!r}.")


@dataclass
class FileOptions:
    missing: Annotated[
        list[str] | None,
        _reading(
            metavar="VALUE", help="Also means missing, as in --missing=-200. May be repeated."
        ),
    ] = None
    delimiter: Annotated[
        str | None, _reading(metavar="CHAR", help="One character, or tab, or space.")
    ] = None
    decimal: Annotated[str | None, _reading(metavar="point|comma", help="The decimal mark.")] = None
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, _reading(help="How to read 01/02/03.")
    ] = None
    encoding: Annotated[str | None, _reading(metavar="NAME", help="Such as cp1251.")] = None
    header: Annotated[
        bool | None, _reading("--header/--no-header", help="Whether the first row holds names.")
    ] = None
    skip_lines: Annotated[
        int, _reading(metavar="N", min=0, help="Pass over the first N lines.")
    ] = 0
    sheet: Annotated[
        str | None, _reading(metavar="NAME", help="A workbook's sheet: a name, or a position.")
    ] = None

    def all_missing(self, earlier: "Roles | None") -> list[str]:
        return list(dict.fromkeys([*(earlier.missing if earlier else ()), *(self.missing or ())]))

    def open(self, paths: str | list[str], earlier: "Roles | None" = None) -> "Table":
        from adaptree.tables import Table

        return Table(paths, self.read_options(earlier), notify=say)

    def read_options(self, earlier: "Roles | None") -> "ReadOptions":
        from adaptree.tables import ReadOptions

        delimiter = self.delimiter and DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
        if delimiter is not None and not re.fullmatch(r"[\x01-\t -!#-~]", delimiter):
            raise ValueError(f"--delimiter takes one character, tab or space, not {delimiter!r}.")
        if self.decimal not in (None, *DECIMAL_MARKS):
            raise ValueError(f"--decimal takes point or comma, not {self.decimal!r}.")
        parsed: dict[str, Any] = {
            "delimiter": delimiter,
            "decimal": DECIMAL_MARKS.get(self.decimal or ""),
            "missing": self.all_missing(earlier),
            "had_decimal_comma": earlier is not None and "," in earlier.decimals.values(),
        }
        return ReadOptions(**vars(self) | parsed)


def _parse_lags(text: str, flag: str) -> int | tuple[int, ...]:
    """A comma makes a list, so `24,` is that one lag."""
    if not re.fullmatch(r" *[0-9]+ *(, *[0-9]+ *)*,?", text):
        raise ValueError(f"{flag} takes a number, or a list such as 1,2,24, not {text!r}.")
    return tuple(sorted(set(map(int, text.strip(",").split(","))))) if "," in text else int(text)


def _parse_bounds(text: str) -> tuple[float | None, float | None] | None:
    from adaptree.inputs.bounds import check_bounds

    try:
        return check_bounds([parse_value(end.strip() or "none") for end in text.split(",")])
    except ValueError:
        raise ValueError(
            f"--bounds takes LOW,HIGH with LOW below HIGH, such as '0,100' or '0,', not {text!r}."
        ) from None


def parse_pairs(pairs: Sequence[str], option: str) -> dict[str, str]:
    if odd := [pair for pair in pairs if "=" not in pair]:
        raise ValueError(f"{option} takes NAME=VALUE, not {odd[0]!r}.")
    return {name.strip(): text for name, text in (pair.split("=", 1) for pair in pairs)}


def parse_value(text: str) -> Any:
    """A number, true, false, null or a JSON list, and else the text itself."""
    for parse in json.loads, float, lambda word: json.loads(word.lower().replace("none", "null")):
        with contextlib.suppress(ValueError):
            return parse(text)
    return text


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each parameter that is a dataclass, and hand it over as one."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, type] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(group := parameter.annotation) and isinstance(group, type):
            groups[name] = group
            parameters += inspect.signature(group).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def call(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(*(given.pop(field.name) for field in dataclasses.fields(group)))
        command(**given)

    by_keyword = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    call.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call

"""The errors that users meet, and the checks of options that raise them."""

import math
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, Self


class RowError(Exception):
    """A fault at one row of a call, counted from 0. `row` is None in a call for one row."""

    def __init__(self, problem: str, row: int | None = None, column: str | int | None = None):
        super().__init__(problem, row, column)
        self.problem, self.row, self.column = problem, row, column

    def at(self, row: int | None) -> Self:
        """The same fault, for a caller that numbers the rows differently."""
        return type(self)(self.problem, row, self.column)

    def __str__(self) -> str:
        places = [] if self.row is None else [f"row {self.row}"]
        places += [] if self.column is None else [f"column {self.column!r}"]
        return f"{', '.join(places)}: {self.problem}" if places else self.problem


class InputError(RowError, ValueError):
    """A value that no model can use. The model is as it was before the call."""


class DivergenceError(RowError, ArithmeticError):
    """The learning rate is too large for the data. The model is as it was before the call."""


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep in the library it arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "adaptree":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def check_integer(name: str, value: Any, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if not lowest <= int(value) <= highest:
        raise ValueError(f"{name} must be from {lowest:,} to {highest:,}, not {value}")
    return int(value)


def check_number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        limits = [f" above {above:g}"] * (above > -math.inf)
        limits += [f" below {below:g}"] * (below < math.inf)
        raise ValueError(f"{name} must be a finite number{' and'.join(limits)}, not {value!r}")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> Any:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import of an optional library into the command that installs it."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {error.name}, which comes with the extra '{extra}'. "
            f'In your clone of adaptree, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error

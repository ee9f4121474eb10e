"""Results go to standard output; progress, notes and errors go to standard error."""

import contextlib
import json
import logging
import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

PROGRESS_DELAY_SECONDS = 0.5  # Shorter runs get no bar, and so need not load Rich.

STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


class Stopped(BaseException):
    """By the signal that is its argument."""


def say(message: str) -> None:
    with contextlib.suppress(OSError):  # A closed terminal must not keep a model from being saved.
        sys.stderr.write(f"{message}\n")
        sys.stderr.flush()


def as_flag(name: str, value: object) -> str:
    """An option as it is typed. Lower layers reach this through `option_names.option`."""
    flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
    if value is None or isinstance(value, bool):
        return flag
    return (
        f"{flag}{'=' if name == 'missing' else ' '}{value}"  # A marker often starts with a minus.
    )


def to_json(value: Any) -> str:
    """Strict JSON, in which NaN and infinity are null."""
    return json.dumps(_finite(value), allow_nan=False)


def print_json(value: Any) -> None:
    print(to_json(value))


def show_result(result: str, predictions: str | None) -> None:
    """On standard output, unless the predictions go there."""
    if predictions == "-":
        say(result)
    else:
        print(result, flush=True)


def format_table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Align the first columns to the left, and the others, which hold numbers, to the right."""
    cells = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = "<" * text_columns + ">" * len(widths)
    return "\n".join(
        "   ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in cells
    )


@contextlib.contextmanager
def showing_log() -> Iterator[None]:
    """Show what the library logs, such as that it is compiling."""
    logger, handler = logging.getLogger("adaptree"), _Sayer()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextlib.contextmanager
def showing_warnings() -> Iterator[list[str]]:
    """Show each of the library's warnings once, without Python's file and line. Also list them."""
    shown: list[str] = []

    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        if (line := f"Warning: {message}") not in shown:
            shown.append(line)
            say(line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield shown


@contextlib.contextmanager
def progress_bar(wanted: bool = True) -> Iterator[Callable[[float | None, str], None]]:
    """Give a function that takes the fraction done, if known, and a few words on the state."""
    start, bar = time.monotonic(), None

    def update(fraction: float | None, state: str) -> None:
        nonlocal bar
        if bar is None and wanted and time.monotonic() - start > PROGRESS_DELAY_SECONDS:
            bar = stack.enter_context(_new_bar())
            bar.add_task(state, total=None if fraction is None else 1)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=fraction, description=state)

    wanted = wanted and sys.stderr.isatty()
    with contextlib.ExitStack() as stack:
        yield update


def _new_bar() -> Any:
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )


class _Sayer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def collecting_signals() -> Iterator[list[int]]:
    """Give a list of the stop signals received, for a loop to look at between two whole steps.

    A second Ctrl-C interrupts at once.
    """
    received: list[int] = []

    def collect(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    with _handling_signals(collect):
        yield received


def exiting_on_signals() -> contextlib.AbstractContextManager[None]:
    """End by an exception, so that no partial file and no worker is left behind."""

    def stop(number: int, frame: object) -> None:
        raise Stopped(number)

    return _handling_signals(stop)


@contextlib.contextmanager
def _handling_signals(handle: Callable[[int, object], None]) -> Iterator[None]:
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in STOP_SIGNALS:
            # `nohup` ignores a hang-up on purpose.
            if number == signal.SIGINT or signal.getsignal(number) is not signal.SIG_IGN:
                previous[number] = signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)

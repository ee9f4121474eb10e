"""Sharing jobs among processes, for work that is mostly Python, which threads cannot share."""

import contextlib
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any

from adaptree.errors import warn
from adaptree.option_names import Spelling, current_spelling, spelling_options


@contextlib.contextmanager
def helper_processes(count: int) -> Iterator[Callable[..., Any]]:
    """Give `call(function, *arguments)`, for this thread and up to `count` others to use.

    This thread does its calls itself, so work goes on while the processes start. The others' calls
    run in the processes, or here too if those cannot be had.
    """
    owner, pool = threading.current_thread(), None
    if count > 0:
        with contextlib.suppress(OSError, NotImplementedError):  # A system without semaphores.
            # A fork would copy the locks of Polars' and Numba's threads.
            pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start)

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        if pool and threading.current_thread() is not owner:
            if hasattr(signal, "pthread_sigmask"):  # Inherited, so that Ctrl-C is ours alone.
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            with contextlib.suppress(BrokenExecutor, OSError):
                result, warned = pool.submit(
                    _call, current_spelling(), function, arguments
                ).result()
                for message in warned:
                    warn(message)
                return result
        return function(*arguments)

    with pool or contextlib.nullcontext():
        yield call


def _start() -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _call(
    spelling: Spelling, function: Callable[..., Any], arguments: Any
) -> tuple[Any, list[str]]:
    with spelling_options(spelling), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        return function(*arguments), [str(warning.message) for warning in caught]

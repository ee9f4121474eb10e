"""How kernels are compiled, cached on disk and called.

A `step` is a small function that is inlined into a kernel. A `Kernel` is what Python calls.
Neither may allocate: without Numba's reference counting, passing many arrays costs little.
"""

import gc
import hashlib
import inspect
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import config
from numba.extending import register_jitable

from adaptree.simd.pipeline import KernelPipeline, RareStepPipeline, StepPipeline

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},  # Only fused multiply-add: other flags remove the tests for NaN.
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # It would be one more copy of each function to compile.
    "_nrt": False,
}
_KERNEL_OPTIONS = _OPTIONS | {"nogil": True, "pipeline_class": KernelPipeline}
_STEP_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True}
_PACKAGE = __name__.partition(".")[0]
_COMPILING = threading.Lock()
# Numba's objects are kept here, out of reach of tools that walk a model to measure its memory.
_ENTRIES: dict["Kernel", Callable[..., Any]] = {}
_DISPATCHERS: list[Any] = []


def step(function: Function) -> Function:
    """Make a function callable from kernels. From Python it stays an ordinary function."""
    return register_jitable(**_STEP_OPTIONS, pipeline_class=StepPipeline)(function)


def rare_step(function: Function) -> Function:
    """A step that is long, seldom taken or taken from many places, so not worth inlining."""
    return register_jitable(**_STEP_OPTIONS, pipeline_class=RareStepPipeline)(function)


class Kernel:
    """A function compiled at its first call, for that call's types, and run without the GIL.

    Later calls skip Numba's dispatch, which costs more than a row does. So nothing checks their
    types: callers must always pass C-contiguous arrays of the same dtypes and dimensions.
    """

    def __init__(self, function: Callable[..., Any], name: str = "", cache: bool = True) -> None:
        self._function, self._name, self._cache = function, name or function.__name__, cache

    def __call__(self, *arguments: Any) -> Any:
        return (_ENTRIES.get(self) or self.entry(*arguments))(*arguments)

    def entry(self, *arguments: Any) -> Callable[..., Any]:
        """The compiled function, for arguments like these."""
        if self not in _ENTRIES:
            with _COMPILING:
                if self not in _ENTRIES:
                    _ENTRIES[self] = self._compile(arguments)
        return _ENTRIES[self]

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        if config.DISABLE_JIT:  # Kernels use vector instructions that Python does not have.
            raise ValueError("adaptree's models run only compiled: unset NUMBA_DISABLE_JIT")
        # Numba names the cache file after the function, and misses edits to steps in other files.
        self._function.__qualname__ = f"{self._name}_{_fingerprint(self._function)}"
        try:
            dispatcher = numba.njit(cache=self._cache, **_KERNEL_OPTIONS)(self._function)
        except RuntimeError:  # No folder can be written to, not even the user's cache.
            dispatcher = numba.njit(**_KERNEL_OPTIONS)(self._function)
        _DISPATCHERS.append(dispatcher)  # It owns the machine code.
        if hasattr(dispatcher, "_cache"):
            _adapt_cache(dispatcher._cache)
        # Read-only arrays are only read, and must not cost a second compilation.
        kinds = [numba.typeof(a.copy() if isinstance(a, np.ndarray) else a) for a in arguments]
        collecting = gc.isenabled()
        gc.disable()  # It would walk the compiler's many objects again and again.
        try:
            return dispatcher.compile(tuple(kinds))
        finally:
            if collecting:
                gc.enable()


def _adapt_cache(cache: Any) -> None:
    """Make Numba's cache quick to read, and let none of its faults cost more than a compilation.

    That includes a file that another process has open, which Windows refuses to share.
    """
    # The public method first imports all that Numba can compile: most of our start-up time. Our
    # kernels call into none of it. If the private one goes away, start-up is only slower.
    load, save = getattr(cache, "_load_overload", cache.load_overload), cache.save_overload

    def load_or_miss(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except OSError:
            return None
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                cache.flush()  # Saving reads the index too.
            return None

    def save_if_possible(*arguments: Any) -> None:
        try:
            save(*arguments)
        except Exception as error:
            logging.getLogger(_PACKAGE).info("The compiled code could not be kept: %s", error)

    cache.load_overload, cache.save_overload = load_or_miss, save_if_possible


def _fingerprint(kernel: Callable[..., Any]) -> str:
    """A digest of the names and source files of all of our functions that a kernel can reach."""
    reached: set[Any] = set()
    pending: list[Any] = [kernel]
    while pending:
        function = inspect.unwrap(pending.pop())  # An intrinsic wraps its function.
        if isinstance(function, FunctionType) and function not in reached:
            reached.add(function)
            if function.__module__.startswith(_PACKAGE):
                pending += [function.__globals__.get(name) for name in function.__code__.co_names]
                pending += [cell.cell_contents for cell in function.__closure__ or ()]
    files = {Path(function.__code__.co_filename) for function in reached}
    files |= set(Path(__file__).parent.glob("*.py"))  # They say how any kernel is laid out.
    digest = hashlib.sha256(" ".join(sorted(function.__name__ for function in reached)).encode())
    for file in sorted(filter(Path.is_file, files)):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:12]

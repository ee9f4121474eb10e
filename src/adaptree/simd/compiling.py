"""How kernels and their steps are compiled, and called.

A `step` is a small function that is inlined into a kernel. A `Kernel` is what Python calls.
Neither may allocate: without Numba's reference counting, passing many arrays costs little.
"""

import gc
import logging
import pickle
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from types import FunctionType
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core import cgutils, compiler, config, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, register_jitable

from adaptree.simd import cache
from adaptree.simd.lanes import Lanes

Function = TypeVar("Function", bound=Callable[..., Any])
Kinds = tuple[Any, ...]  # Numba's types of a function's arguments.

_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},  # Only fused multiply-add: other flags remove the tests for NaN.
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # It would be one more copy of each function to compile.
    "debug": False,  # Whatever NUMBA_DEBUGINFO says, since LLVM cannot describe our types.
    "_nrt": False,
}
_STEP_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True}
_PACKAGE = __name__.partition(".")[0]
_LOG = logging.getLogger(_PACKAGE)
# Numba's objects are kept here, out of reach of tools that walk a model to measure its memory.
_ENTRIES: dict["Kernel", Callable[..., Any]] = {}
_COMPILED: list[Any] = []  # They own the machine code.
_SHARED: dict[str, tuple[Callable[..., Any], Kinds, Any]] = {}  # With the return type, by symbol.
_uses_own_pipeline = True

UNSAVED: list[Exception] = []
"""Why compiled code could not be kept on disk."""


def step(function: Function) -> Function:
    """Make a function callable from kernels. From Python it stays an ordinary function."""
    return register_jitable(**_STEP_OPTIONS, pipeline_class=_pipeline("Step"))(function)


def rare_step(function: Function) -> Function:
    """A step that is long, seldom taken or taken from many places, so not worth inlining."""
    return register_jitable(**_STEP_OPTIONS, pipeline_class=_pipeline("RareStep"))(function)


def shared_step(function: Function) -> Function:
    """As `rare_step`, but compiled and cached on its own, once for all the kernels that take it.

    It takes its arguments by position. Neither they nor its result may be vectors.
    """

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Kinds, keywords: Any) -> Any:
            kinds = tuple(map(types.unliteral, arguments))
            return None if keywords else _SHARED[_link(function, kinds)][2](*kinds)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention, result, kinds = context.call_conv, signature.return_type, signature.args
        kind, symbol = convention.get_function_type(result, kinds), _link(function, kinds)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        status, value = convention.call_function(builder, callee, result, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    infer_global(function, types.Function(Template))
    return function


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
        if self not in _ENTRIES:  # One that is ready must not wait for another's compilation.
            with global_compiler_lock:
                if self not in _ENTRIES:
                    _ENTRIES[self] = self._load_or_compile(arguments).entry_point
        return _ENTRIES[self]

    def _load_or_compile(self, arguments: tuple[Any, ...]) -> Any:
        if config.DISABLE_JIT:  # Kernels use vector instructions that Python does not have.
            raise ValueError("adaptree's models run only compiled: unset NUMBA_DISABLE_JIT")
        # Read-only arrays are only read, and must not cost a second compilation.
        kinds = tuple(numba.typeof(a.copy() if isinstance(a, np.ndarray) else a) for a in arguments)
        name = _unique_name(self._name, self._function, kinds)
        keeps = self._cache and _is_ours(self._function)
        if keeps and (result := _load(name)):
            return result
        with cache.taking_turns(name) if keeps else nullcontext():
            if keeps and (result := _load(name)):
                return result
            _LOG.info("Compiling %s for this processor. Later runs start at once.", self._name)
            return _compile(self._function, name, kinds, _OPTIONS | {"nogil": True}, keeps)


def _link(function: Callable[..., Any], kinds: Kinds) -> str:
    """The symbol under which kernels find a shared step, which is ready from now on."""
    name = _unique_name(function.__name__, function, kinds)
    if (symbol := f"{_PACKAGE}_{name}") not in _SHARED:
        keeps = _is_ours(function)
        result = (keeps and _load(name)) or _compile(function, name, kinds, _STEP_OPTIONS, keeps)
        returned = result.signature.return_type
        # How they are passed depends on the processor, and its caller may be built for another.
        if any(isinstance(kind, Lanes) for kind in (*kinds, returned)):
            raise TypeError(f"the shared step {function.__name__} cannot take or return a vector")
        address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        llvm.add_symbol(symbol, address)
        _SHARED[symbol] = function, kinds, returned
    return symbol


def _enclosed(function: Any) -> list[Any]:
    """The function, and the steps that it was made from."""
    return [function, *(cell.cell_contents for cell in function.__closure__ or ())]


def _is_ours(function: Callable[..., Any]) -> bool:
    """The cache notices edits only to the package's own source."""
    modules = (part.__module__ for part in _enclosed(function) if callable(part))
    return all(module.partition(".")[0] == _PACKAGE for module in modules)


def _unique_name(name: str, function: Callable[..., Any], kinds: Kinds) -> str:
    parts = [(p.__module__, p.__qualname__) if callable(p) else p for p in _enclosed(function)]
    return f"{name}_{cache.digest(parts, [*map(str, kinds)])}"


def _load(name: str) -> Any:
    """Numba's result of compiling, or None. This imports next to nothing of the compiler."""
    if (data := cache.read(name)) is None:
        return None
    try:
        shared, code = pickle.loads(data)
        for function, kinds in shared:
            _link(function, kinds)
        _COMPILED.append(compiler.CompileResult._rebuild(cpu_target.target_context, *code))
    except Exception as error:
        _LOG.info("The compiled code could not be loaded: %r", error)
        return None
    return _COMPILED[-1]


def _save(name: str, result: Any) -> None:
    try:
        code = result._reduce()
        machine_code = serialize.dumps(code)
        called = (step[:2] for symbol, step in _SHARED.items() if symbol.encode() in machine_code)
        cache.write(name, serialize.dumps((list(called), code)))
    except Exception as error:
        if not UNSAVED:
            _LOG.info("The compiled code could not be kept: %s", error)
        UNSAVED.append(error.with_traceback(None))


def _compile(function: Any, name: str, kinds: Kinds, options: dict[str, Any], keeps: bool) -> Any:
    # Its name goes into the machine code's symbols, which those of other processes must not meet.
    named = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    named.__qualname__ = name
    collecting = gc.isenabled()
    gc.disable()  # It would walk the compiler's many objects again and again.
    try:
        _COMPILED.append(result := _compile_either_way(named, kinds, options))
    finally:
        if collecting:
            gc.enable()
    if keeps:
        _save(name, result)
    return result


def _compile_either_way(function: Any, kinds: Kinds, options: dict[str, Any]) -> Any:
    """By our pipeline or, from its first failure on, by Numba's own."""
    global _uses_own_pipeline

    def attempt(**more: Any) -> Any:
        dispatcher = numba.njit(**options, **more)(function)
        dispatcher.compile(kinds)
        return dispatcher.overloads[kinds]

    # `forceinline` passes to the steps, so Numba reuses none that our pipeline has begun.
    by_numba = partial(attempt, forceinline=True)
    if not _uses_own_pipeline:
        return by_numba()
    try:
        return attempt(pipeline_class=_pipeline("Kernel"))
    except Exception as error:
        is_first = _uses_own_pipeline  # A shared step may have failed within this attempt.
        _uses_own_pipeline, reason = False, f"{error!r:.200}"
    try:
        result = by_numba()
    except BaseException:
        _uses_own_pipeline = True  # The fault lies in the function.
        raise
    if is_first:
        _LOG.warning(
            "Numba %s compiles in its own, slower way, after %s", numba.__version__, reason
        )
    return result


# CPython maps and unmaps memory at each call that crosses the end of a small block of frames, which
# the compiler's deep calls do all the time. This frame is so large that its block holds them all.
_compile_either_way.__code__ = _compile_either_way.__code__.replace(co_stacksize=1 << 17)


def _pipeline(kind: str) -> Callable[..., Any]:
    """Stands in for a class of `pipeline`, which a later Numba may not even let us import."""

    def new(*arguments: Any) -> Any:
        if not _uses_own_pipeline:
            return compiler.Compiler(*arguments)
        return getattr(import_module(f"{__package__}.pipeline"), f"{kind}Pipeline")(*arguments)

    return new

"""A kernel with its arguments fixed, for callers that pass the same arrays again and again.

Numba unpacks each of a model's many arrays at every call, which costs as much as a row does. Here
they are unpacked once, into the words that the compiled function takes, and a stub passes those on.
The stub follows the System V convention of x86-64. Elsewhere a call takes Numba's way.
"""

import ctypes
import platform
import struct
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock

from adaptree.simd.compiling import _DISPATCHERS, Kernel

# The first arguments go in registers, of which two are for the result and the error.
_INTEGER_REGISTERS, _FLOAT_REGISTERS = 4, 8
_WORD = ir.IntType(64)
_Stub = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)


def bind(kernel: Kernel, *arguments: Any) -> Callable[[], int]:
    """As `partial`, for a kernel that returns an integer and raises nothing.

    The caller must keep the arguments alive.
    """
    entry, words = kernel.entry(*arguments), list(_words(arguments))
    stub, order = _stub(entry) if platform.machine() == "x86_64" else (None, [])
    if not stub or len(order) != len(words):  # Or Numba has changed how it passes arguments.
        return partial(entry, *arguments)
    return partial(stub, b"".join(words[place] for place in order))


def _words(value: Any) -> Iterator[bytes]:
    if isinstance(value, tuple):
        for part in value:
            yield from _words(part)
    elif isinstance(value, np.ndarray):  # The zeros are its owners, which kernels never ask for.
        fields = 0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides
        yield from (struct.pack("q", field) for field in fields)
    elif isinstance(value, np.generic):
        yield value.tobytes().ljust(8, b"\0")
    else:
        yield struct.pack("d" if isinstance(value, float) else "q", value)


@cache
@global_compiler_lock
def _stub(entry: Callable[..., Any]) -> tuple[Any, list[int]]:
    """A function that makes the call with the words at an address, and the order that they are in.

    Those for the stack go as one block, since hundreds of separate ones take long to compile.
    """
    compiled = next(c for d in _DISPATCHERS for c in d.overloads.values() if c.entry_point is entry)
    context, signature = compiled.target_context, compiled.signature
    kinds = context.call_conv.get_function_type(signature.return_type, signature.args).args[2:]
    floats = [p for p, kind in enumerate(kinds) if isinstance(kind, ir.DoubleType | ir.FloatType)]
    integers = [place for place in range(len(kinds)) if place not in floats]
    in_registers = integers[:_INTEGER_REGISTERS] + floats[:_FLOAT_REGISTERS]
    on_stack = [place for place in range(len(kinds)) if place not in in_registers]

    library, name = context.codegen().create_library("stub"), f"adaptree_stub_{id(entry)}"
    module = library.create_ir_module(name)
    stub = ir.Function(module, ir.FunctionType(_WORD, [_WORD.as_pointer()]), name)
    builder = ir.IRBuilder(stub.append_basic_block())

    def pointer(word: int, kind: ir.Type) -> ir.Value:
        return builder.bitcast(builder.gep(stub.args[0], [_WORD(word)]), kind.as_pointer())

    passed = [builder.alloca(_WORD), builder.alloca(_WORD)]
    passed += [builder.load(pointer(word, kinds[place])) for word, place in enumerate(in_registers)]
    passed.append(pointer(len(in_registers), ir.ArrayType(_WORD, len(on_stack))))
    address = _WORD(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    kind = ir.FunctionType(ir.IntType(32), [value.type for value in passed])
    callee = builder.inttoptr(address, kind.as_pointer())
    builder.call(callee, passed, arg_attrs={len(passed) - 1: ("byval",)})
    builder.ret(builder.load(passed[0]))
    library.add_ir_module(module)
    return _Stub(library.get_pointer_to_function(name)), in_registers + on_stack

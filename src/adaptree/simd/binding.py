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
_FLOAT_FORMATS = {"double": "d", "float": "f4x"}
_WORD = ir.IntType(64)
_Stub = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)


def bind(kernel: Kernel, *arguments: Any) -> Callable[[], int]:
    """As `partial`, for a kernel that returns an integer and raises nothing.

    The caller must keep the arguments alive.
    """
    entry, words = kernel.entry(*arguments), list(_words(arguments))
    usable = platform.machine() == "x86_64" and all(isinstance(w, int | float) for w in words)
    stub, layout = _stub(entry) if usable else (None, [])
    if not stub or len(layout) != len(words):  # Or Numba has changed how it passes arguments.
        return partial(entry, *arguments)
    return partial(stub, b"".join(struct.pack(form, words[place]) for place, form in layout))


def _words(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for part in value:
            yield from _words(part)
    elif isinstance(value, np.ndarray):  # The zeros are its owners, which kernels never ask for.
        yield from (0, 0, value.size, value.itemsize, value.ctypes.data)
        yield from (*value.shape, *value.strides)
    else:
        yield value.item() if isinstance(value, np.generic) else 0 if value is None else value


@cache
@global_compiler_lock
def _stub(entry: Callable[..., Any]) -> tuple[Any, list[tuple[int, str]]]:
    """A function that calls it with the words at an address, and each one's place and format.

    Those for the stack go as one block, since hundreds of separate ones take long to compile.
    """
    compiled = next(c for d in _DISPATCHERS for c in d.overloads.values() if c.entry_point is entry)
    context, signature = compiled.target_context, compiled.signature
    kinds = context.call_conv.get_function_type(signature.return_type, signature.args).args[2:]
    forms = [_FLOAT_FORMATS.get(str(kind), "q") for kind in kinds]
    floats = [place for place, form in enumerate(forms) if form != "q"]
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
    layout = [(place, forms[place]) for place in in_registers + on_stack]
    return _Stub(library.get_pointer_to_function(name)), layout

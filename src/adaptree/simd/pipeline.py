"""Numba's compiler, less the work that a kernel of some hundred steps does not need.

Numba optimises every function and makes machine code of it, and then again in each of its callers.
Here a step stays as it was written until a kernel takes it in, and the whole is optimised once.
All of this rests on Numba's private classes. If it fails, `compiling` does without it.
"""

import copy
import operator
from functools import cache, partial
from itertools import repeat
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import cgutils, codegen, compiler, lowering, typed_passes
from numba.core.compiler_machinery import register_pass
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin
from numba.np import arrayobj

# Kernels have no closures, array expressions, `with`, literals on demand or references to count.
_UNUSED_PASSES = {
    *("inline_closure_likes", "make_function_op_code_to_jit_function", "nopython_rewrites"),
    *("inline_overloads", "inline_inlinables", "with_lifting", "annotate_types"),
    *("find_literally", "literal_unroll", "LiteralPropagation"),
    *("ir_legalization", "nopython_supported_feature_validation"),
}
_SIGNATURES: dict[tuple[Any, ...], Any] = {}


class _StepLibrary(codegen.JITCodeLibrary):
    inlining: str  # LLVM's attribute.

    def add_ir_module(self, module: Any) -> None:
        """Numba's `forceinline` would pass to all that a step calls, and compile that twice."""
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add(self.inlining)
        self._final_module.link_in(llvm.parse_assembly(cgutils.normalize_ir_text(str(module))))

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        return self._final_module


class _KernelLibrary(codegen.JITCodeLibrary):
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        """Link each step that the kernel reaches, once."""
        reached = list(dict.fromkeys(self._linking_libraries))
        for library in reached:
            if isinstance(library, _StepLibrary):
                reached += [
                    o for o in dict.fromkeys(library._linking_libraries) if o not in reached
                ]
        # Numba's own go last, since they are linked only if something asks for them by then.
        self._linking_libraries = sorted(reached, key=lambda each: type(each) is not _StepLibrary)
        self._exported = {f.name for f in self._final_module.functions if not f.is_declaration}
        super().finalize()

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """One pass: the vectors are written out, and there are no references to prune."""
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self._exported:
                function.linkage = "internal"
        made = self._codegen._module_pass_manager(opt=2, loop_vectorize=False, slp_vectorize=False)
        manager, *builder = made if isinstance(made, tuple) else [made]  # A tuple from Numba 0.62.
        manager.run(self._final_module, *builder)


class _Lower(lowering.Lower):
    """Shorter ways to the commonest instructions: arithmetic, and the elements of arrays."""

    def lower_binop(self, result: Any, expr: Any, operation: Any) -> Any:
        if operation in (operator.pow, operator.ipow):  # Only these gain from a constant operand.
            return super().lower_binop(result, expr, operation)
        signature, context = self.fndesc.calltypes[expr], self.context
        function, exact = _operator(context.typing_context, operation, signature.args)
        operands = list(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        value = context.get_function(function, exact)(self.builder, operands)
        return context.cast(self.builder, value, signature.return_type, result)

    def lower_getitem(self, result: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if (place := self._element(array, index, signature)) is None:
            return super().lower_getitem(result, expr, array, index, signature)
        value = arrayobj.load_item(self.context, self.builder, signature.args[0], place)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        kind, _, given = signature.args
        if not isinstance(given, types.Number) or not (
            at := self._element(array, index, signature)
        ):
            return super().lower_setitem(array, index, value, signature)
        number = self.context.cast(self.builder, self._cast_var(value, given), given, kind.dtype)
        return arrayobj.store_item(self.context, self.builder, kind, number, at)

    def _element(self, array: Any, index: Any, signature: Any) -> Any:
        """Its address, if the index has a whole number for each axis of a contiguous array."""
        (kind, index_kind), builder = signature.args[:2], self.builder
        is_tuple = isinstance(index_kind, types.BaseTuple)
        axes = list(index_kind) if is_tuple else [index_kind]
        is_plain = isinstance(kind, types.Array) and (kind.layout, kind.ndim) == ("C", len(axes))
        is_element = is_plain and axes and all(isinstance(axis, types.Integer) for axis in axes)
        if not is_element or self.context.enable_boundscheck:
            return None
        fields, given = self.loadvar(array.name), self._cast_var(index, index_kind)
        place_of, offset = self.context.data_model_manager[kind].get_field_position, None
        for axis, value in enumerate(cgutils.unpack_tuple(builder, given) if is_tuple else [given]):
            value = self.context.cast(builder, value, axes[axis], types.intp)
            length = builder.extract_value(fields, [place_of("shape"), axis])
            if axes[axis].signed:
                is_negative = builder.icmp_signed("<", value, value.type(0))
                value = builder.select(is_negative, builder.add(value, length), value)
            offset = builder.add(builder.mul(offset, length), value) if axis else value
        return builder.gep(builder.extract_value(fields, place_of("data")), [offset])


@cache
def _operator(typing: Any, operation: Any, operands: tuple[Any, ...]) -> tuple[Any, Any]:
    function = typing.resolve_value_type(operation)
    return function, function.get_call_type(typing, operands, {})


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "adaptree_lowering"
    lowering_class = _Lower


def _signature(resolve: Any, function: Any, arguments: Any, keywords: Any) -> Any:
    """Numba would try every form of `+` anew, each time that it meets one."""
    if isinstance(function, str):  # Its arguments are not all types.
        return resolve(function, arguments, keywords)
    key = function, *arguments, *dict(keywords).items()
    if _SIGNATURES.get(key) is None:
        _SIGNATURES[key] = resolve(function, arguments, keywords)
    return _SIGNATURES[key]


@cache
def _extremum(builtin: Any, general: Any) -> Any:
    """The type of `min` or `max`, for which Numba would compile a function at each set of types."""
    beats = operator.lt if builtin is min else operator.gt

    class OfNumbers(AbstractTemplate):
        key = builtin

        def generic(self, kinds: Any, keywords: Any) -> Any:
            if len(kinds) > 1 and all(isinstance(kind, types.Number) for kind in kinds):
                return self.context.unify_types(*kinds)(*kinds)
            return None

        def get_impl_key(self, _: Any) -> Any:
            return OfNumbers

    @lower_builtin(OfNumbers, types.VarArg(types.Number))
    def choose(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        is_better = context.get_function(beats, types.boolean(kind, kind))
        best, *others = map(partial(context.cast, builder), values, signature.args, repeat(kind))
        for value in others:
            best = builder.select(is_better(builder, (value, best)), value, best)
        return best

    return types.Function((OfNumbers, *general.templates))


def _value_type(resolve: Any, value: Any) -> Any:
    return _extremum(value, resolve(value)) if value is min or value is max else resolve(value)


def _run_pass(analysis: Any, _: int, compiler_pass: Any, state: Any) -> None:
    """Without Numba's events, timers and checks around each."""
    compiler_pass.analysis = analysis
    compiler_pass.run_pass(state)


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        typing = self.state.typingctx = copy.copy(self.state.typingctx)
        typing.resolve_function_type = partial(_signature, typing.resolve_function_type)
        typing.resolve_value_type = partial(_value_type, typing.resolve_value_type)
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [
            (_Lowering if kind is typed_passes.NativeLowering else kind, description)
            for kind, description in passes.passes
            if kind.name() not in _UNUSED_PASSES
        ]
        passes.finalize()
        passes._runPass = partial(_run_pass, passes._analysis)
        return [passes]


class KernelPipeline(_Pipeline):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class StepPipeline(_Pipeline):
    inlining = "alwaysinline"

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _StepLibrary(state.targetctx.codegen(), function.__name__)
        state.library.inlining, state.flags.no_compile = self.inlining, True
        # Callers find it by its entry point. It has none, so any built-in method of its own serves.
        key = state.library.__sizeof__
        result = super().compile_extra(function)._replace(entry_point=key)
        state.targetctx.insert_user_function(key, result.fndesc, [state.library])
        return result


class RareStepPipeline(StepPipeline):
    inlining = "noinline"

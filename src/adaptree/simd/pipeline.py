"""Numba's compiler, less the work that a kernel of some hundred steps does not need.

Numba optimises every function and makes machine code of it, and then again in each of its callers.
Here a step stays as it was written until a kernel takes it in, and the whole is optimised once.
"""

import logging
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler

_LOG = logging.getLogger(__name__.partition(".")[0])
# They serve closures, array expressions and debugging, which kernels do not have.
_UNUSED_PASSES = {"inline_closure_likes", "nopython_rewrites", "inline_overloads", "annotate_types"}


class _StepLibrary(codegen.JITCodeLibrary):
    inlining: str  # LLVM's attribute.

    def add_ir_module(self, module: Any) -> None:
        """Numba's `forceinline` would pass to all that a step calls, and compile that twice."""
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add(self.inlining)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """With all that it calls, of which the caller keeps what it uses."""
        libraries, module = [self], self._final_module.clone()
        for library in libraries:
            if isinstance(library, _StepLibrary):
                libraries += [
                    other
                    for other in dict.fromkeys(library._linking_libraries)
                    if other not in libraries
                ]
        # Numba's own go last, since they are linked only if something asks for them by then.
        for library in sorted(libraries[1:], key=lambda other: type(other) is not _StepLibrary):
            is_step = isinstance(library, _StepLibrary)
            part = library._final_module if is_step else library._get_module_for_linking()
            module.link_in(part, preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


class _KernelLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """One pass: the vectors are written out, and there are no references to prune."""
        made = self._codegen._module_pass_manager(opt=2, loop_vectorize=False, slp_vectorize=False)
        manager, *builder = made if isinstance(made, tuple) else [made]  # A tuple from Numba 0.62.
        manager.run(self._final_module, *builder)


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [each for each in passes.passes if each[0].name() not in _UNUSED_PASSES]
        passes.finalize()
        return [passes]


class KernelPipeline(_Pipeline):
    def compile_extra(self, function: Any) -> Any:
        name = function.__qualname__.rpartition("_")[0]  # Less the fingerprint.
        _LOG.info("Compiling %s for this processor. Later runs start at once.", name)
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

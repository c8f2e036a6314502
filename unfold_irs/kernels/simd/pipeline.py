"""Numba's compiler, changed to suit kernels that are made of many small routines."""

from collections.abc import Callable

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder, StateDict
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.funcdesc import FunctionDescriptor
from numba.core.ir import Block
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

from unfold_irs.kernels.simd import interrupts

#: The routines that loop, or call one that does. A callee is lowered before its callers.
_LOOPING: set[Callable[..., object]] = set()


class _Lower(Lower):
    def setup_function(self, description: FunctionDescriptor) -> None:
        super().setup_function(description)
        # The loops are vectorised by hand; unrolling them only adds compile time.
        self.function.attributes.add("optsize")
        # Stops the vectoriser, which would call log and exp on the idle lanes of short loops.
        self.function.attributes.add("noimplicitfloat")

    def extract_function_arguments(self) -> list[ir.Value]:
        self.fnargs = super().extract_function_arguments()
        if self.flags.release_gil:
            self.fnargs = list(map(self._borrowed, self.fndesc.argtypes, self.fnargs))
        return self.fnargs

    def _borrowed(self, kind: types.Type, value: ir.Value) -> ir.Value:
        """``value`` with no reference counts, since the caller keeps it alive.

        Threads then share no counter, and an interrupted kernel does not leak its batch.
        """
        if isinstance(kind, types.Array):
            view = self.context.make_array(kind)(self.context, self.builder, value)
            view.meminfo = cgutils.get_null_value(view.meminfo.type)
            return view._getvalue()
        if isinstance(kind, types.BaseTuple):
            parts = map(self._borrowed, kind, cgutils.unpack_tuple(self.builder, value, len(kind)))
            return self.context.make_tuple(self.builder, kind, list(parts))
        return value

    def pre_lower(self) -> None:
        super().pre_lower()
        loops = compute_cfg_from_blocks(self.blocks).loops().values()
        slow = {label for label, block in self.blocks.items() if self._calls_a_loop(block)}
        if loops or slow:
            _LOOPING.add(self.func_ir.func_id.func)
        self._long_loops = [self.blocks[loop.header] for loop in loops if loop.body & slow]
        if self._long_loops:
            self._last_tick = interrupts.emit_entry(self.builder)

    def pre_block(self, block: Block) -> None:
        super().pre_block(block)
        if block in self._long_loops:
            interrupts.emit_check(self.context, self.builder, self._last_tick)

    def _calls_a_loop(self, block: Block) -> bool:
        callees = (self.typeof(call.func.name) for call in block.find_exprs("call"))
        return any(
            isinstance(callee, types.Dispatcher) and callee.dispatcher.py_func in _LOOPING
            for callee in callees
        )


class _RoutineLibrary(JITCodeLibrary):
    """Code that is only ever linked into kernels.

    Numba would optimise and assemble it, with all that it calls, and again for every caller.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # Private copies of the routines can be specialised, and never meet another kernel's.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = "internal"
        super()._optimize_final_module()


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "unfold_irs_lowering"
    lowering_class = _Lower

    def run_pass(self, state: StateDict) -> bool:
        name, is_routine = state.func_id.func_qualname, state.flags.no_cpython_wrapper
        library = _RoutineLibrary if is_routine else _KernelLibrary
        state.library = library(state.targetctx.codegen(), name)
        state.library.enable_object_caching()
        state.flags.no_compile = is_routine
        super().run_pass(state)
        if is_routine:
            entry_point = object()  # only the key by which callers find the code
            state.targetctx.insert_user_function(entry_point, state.cr.fndesc, [state.library])
            state.cr = state.cr._replace(cfunc=entry_point)
        return True


class Compiler(CompilerBase):
    """The ``pipeline_class`` of kernels and routines."""

    def define_pipelines(self) -> list[PassManager]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if stage is NativeLowering else stage, label)
            for stage, label in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

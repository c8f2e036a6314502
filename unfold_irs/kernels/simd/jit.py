"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

Function = TypeVar("Function", bound=Callable[..., Any])


class _PlainLower(Lower):
    """The loops are vectorised by hand; unrolling them only adds compile time."""

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")
        # Stops the vectoriser, which would call log and exp on the idle lanes of short loops.
        self.function.attributes.add("noimplicitfloat")


@register_pass(mutates_CFG=True, analysis_only=False)
class _PlainLowering(NativeLowering):
    _name = "unfold_irs_lowering"
    lowering_class: Any = _PlainLower


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_PlainLowering if stage is NativeLowering else stage, label)
            for stage, label in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


# No "nnan" or "ninf": an overflow has to reach the caller, who reports it.
FAST_MATH = ("reassoc", "contract", "arcp", "nsz")
_OPTIONS: dict[str, Any] = {
    "fastmath": set(FAST_MATH),
    "error_model": "numpy",
    "pipeline_class": _Compiler,
    "no_cfunc_wrapper": True,
}
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_LEAF: dict[str, Any] = _INNER | {"_nrt": False}
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_REVISION = hashlib.sha256(_SOURCES).hexdigest()[:8]


def kernel(function: Function) -> Function:
    """An entry point: callable from Python, free of the GIL, cached on disk."""
    # Numba's cache watches one file only; the name makes a change to any callee invalidate it.
    function.__qualname__ += f"_{_REVISION}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def allocating(function: Function) -> Function:
    """A function for kernels to call, which may create arrays."""
    return cast(Function, numba.njit(**_INNER)(function))


def routine(function: Function) -> Function:
    """A function for kernels to call. It cannot create arrays, so it counts no references."""
    return cast(Function, numba.njit(**_LEAF)(function))

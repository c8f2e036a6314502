"""The decorators that make kernels and their routines."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from unfold_irs.kernels.simd.cache import KernelCache
from unfold_irs.kernels.simd.pipeline import Compiler

Function = TypeVar("Function", bound=Callable[..., object])

# No "nnan" or "ninf": an overflow has to reach the caller, who reports it.
FAST_MATH = ("reassoc", "contract", "arcp", "nsz")
_OPTIONS = {
    "nopython": True,
    "fastmath": set(FAST_MATH),
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


@contextmanager
def _no_collections() -> Iterator[None]:
    """The collector would walk the compiler's many live objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Kernel(CPUDispatcher):
    """Compiles each signature in one process, while the others wait for its result."""

    def __init__(self, function: Callable[..., object], **options: object) -> None:
        super().__init__(function, **options)
        self._cache = KernelCache(function)

    def compile(self, sig: object) -> object:
        with global_compiler_lock, self._cache.held_locks, _no_collections():
            return super().compile(sig)


class _Routine(CPUDispatcher):
    """Has no machine code of its own: each kernel that calls it takes a copy."""

    def add_overload(self, cres: CompileResult) -> None:
        self.overloads[tuple(cres.signature.args)] = cres

    def _compile_for_args(self, *_: object) -> None:
        raise TypeError(f"{self.py_func.__name__} is a routine: only kernels can call it")


def _dispatcher(kind: type[CPUDispatcher], function: Function, **options: bool) -> Function:
    made = kind(function, locals={}, targetoptions=_OPTIONS | options, pipeline_class=Compiler)
    return cast(Function, made)


def kernel(function: Function) -> Function:
    """An entry point: callable from Python, free of the GIL, cached on disk.

    Ctrl-C can stop it in any loop that calls a looping routine; see `interrupts`.
    """
    return _dispatcher(_Kernel, function, nogil=True)


def allocating(function: Function) -> Function:
    """A function for kernels to call, which may create arrays."""
    return _dispatcher(_Routine, function, no_cpython_wrapper=True)


def routine(function: Function) -> Function:
    """A function for kernels to call. It cannot create arrays, so it counts no references."""
    return _dispatcher(_Routine, function, no_cpython_wrapper=True, _nrt=False)

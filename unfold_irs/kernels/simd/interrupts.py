"""Ctrl-C inside a kernel.

Python handles signals only between its own instructions. So a thread advances a clock, each long
loop of a kernel compares that clock with its last reading, and after a tick it calls back into
Python. There a signal handler may raise, or a helper thread may learn that its work is not wanted
any more; the exception ends the kernel, whose workspace for one instance is not freed.
"""

import _thread
import ctypes
import os
import time
from contextlib import suppress

from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.base import BaseContext

TICK_SECONDS = 0.2
_CLOCK, _CALLBACK = "unfold_irs_clock", "unfold_irs_callback"
_COUNT = ir.IntType(32)

_clock = ctypes.c_int32()
_ticking = False


class Abandoned(Exception):
    """Ends a kernel whose result nobody waits for."""


#: The threads, by their identifiers, whose kernels are to end at the next tick.
abandoned: set[int] = set()


def start_clock() -> None:
    """Make kernels interruptible, if they are not yet."""
    global _ticking
    if not _ticking:
        with suppress(RuntimeError):  # no thread can be started
            _thread.start_new_thread(_tick, ())
            _ticking = True


def emit_entry(builder: ir.IRBuilder) -> ir.Value:
    """Read the clock into a new variable of the function, and return its address."""
    return cgutils.alloca_once_value(builder, _read_clock(builder))


def emit_check(context: BaseContext, builder: ir.IRBuilder, last_tick: ir.Value) -> None:
    """If the clock has moved since ``last_tick``, call back, and pass an exception on."""
    now = _read_clock(builder)
    with builder.if_then(builder.icmp_unsigned("!=", now, builder.load(last_tick)), likely=False):
        builder.store(now, last_tick)
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        callback = builder.bitcast(_symbol(builder, _CALLBACK), python.pyobj)
        result = python.call_function_objargs(callback, [])
        python.decref(result)
        python.gil_release(gil)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)


def _read_clock(builder: ir.IRBuilder) -> ir.Value:
    return builder.load_atomic(_symbol(builder, _CLOCK), "monotonic", align=4)


def _symbol(builder: ir.IRBuilder, name: str) -> ir.Value:
    """By name, since an address would not hold in the next process that loads the code."""
    return builder.module.globals.get(name) or ir.GlobalVariable(builder.module, _COUNT, name)


def _callback() -> None:
    ctypes.pythonapi.PyErr_CheckSignals()
    if _thread.get_ident() in abandoned:
        raise Abandoned


def _tick() -> None:
    while True:
        time.sleep(TICK_SECONDS)
        _clock.value += 1


def _forget_threads() -> None:
    global _ticking
    _ticking = False
    abandoned.clear()


binding.add_symbol(_CLOCK, ctypes.addressof(_clock))
binding.add_symbol(_CALLBACK, id(_callback))
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)

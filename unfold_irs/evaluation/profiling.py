"""Latency, memory and warm-up of a method, measured in a process of its own."""

import contextlib
import multiprocessing
import os
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from unfold_irs.evaluation.calls import Call
from unfold_irs.evaluation.plan import Plan, make_plan


def profile(plan: Plan, place: int, row: int) -> dict[str, float | None]:
    """Seconds and MiB of method ``row`` at point ``place``. Memory is measured on Linux only."""
    figures = _in_new_process(_measure, plan.config, place, row)
    cold = plan.config["profile"]["compile"]
    if figures.pop("compiled") and (cold is True or plan.methods[row].name in (cold or ())):
        with tempfile.TemporaryDirectory() as cache:
            figures["compile_s"] = _in_new_process(
                _first_call_uncached, plan.config, place, row, cache
            )
    return figures


def _in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _prepare(config: dict[str, Any], place: int, row: int) -> tuple[Call, Any, int, float]:
    """The call, its first chunk, the chunk's first number, and the seconds of warming up."""
    plan = make_plan(config)
    stop = plan.stops[place]
    first, count = stop.channels.first, stop.chunk_size_for(plan.methods[row])
    call = Call(plan.methods[row], stop.settings, config["seed"])
    problem = stop.channels.take(first, count)
    began = time.perf_counter()
    call.warm_up(problem)
    return call, problem, first, time.perf_counter() - began


def _first_call_uncached(config: dict[str, Any], place: int, row: int, cache: str) -> float:
    os.environ["NUMBA_CACHE_DIR"] = cache
    return _prepare(config, place, row)[-1]


def _measure(config: dict[str, Any], place: int, row: int) -> dict[str, Any]:
    call, problem, first, warm_up = _prepare(config, place, row)
    earlier_peak = _mebibytes("VmHWM")
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before = _mebibytes("VmRSS")
    answer, _ = call.timed(problem, first)
    peak = _mebibytes("VmHWM")
    count = min(len(problem), config["profile"]["draws"])
    figures = {
        "latency_ms": 1e3
        * statistics.fmean(call.timed(problem[i], first + i)[1] for i in range(count)),
        "warm_up_s": warm_up if call.method.solver else None,
        "peak_mib": peak and earlier_peak and max(peak, earlier_peak),
        "solve_mib": peak and before and peak - before,
        "compiled": call.conditions(problem, answer).backend == "numba",
    }
    is_the_layer = call.method.solver == "preconditioned" and figures["compiled"]
    if config["profile"]["arithmetic"] and is_the_layer:
        from unfold_irs.solvers.arithmetic import layer_and_peak  # which loads Numba

        figures["layer_gflops"], figures["peak_gflops"] = layer_and_peak(problem)
    return figures


def _mebibytes(field: str) -> float | None:
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s+(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else None

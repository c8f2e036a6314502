import _thread
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import ROOT
from unfold_irs.kernels.simd.jit import kernel, routine
from unfold_irs.kernels.simd.threads import spread


@given(count=st.integers(1, 700), threads=st.integers(1, 9))
def test_every_instance_is_done_once(count, threads):
    done = []
    spread(lambda first, last: done.extend(range(first, last)), count, threads)
    np.testing.assert_array_equal(sorted(done), range(count))


@pytest.mark.parametrize("failing", [0, 20, 49])
def test_an_error_in_any_piece_reaches_the_caller(failing):
    def kernel(first, last):
        if first <= failing < last:
            raise MemoryError

    with pytest.raises(MemoryError):
        spread(kernel, 50, 2)


def test_the_threads_work_at_once():
    meeting = threading.Barrier(3)
    spread(lambda first, last: meeting.wait(60), 3, 3)
    assert not meeting.broken


def test_short_calls_do_not_pile_up_threads():
    before = _thread._count()
    for _ in range(2000):
        spread(lambda first, last: None, 2, 2)
    time.sleep(0.1)
    assert _thread._count() <= before + 10


@routine
def _churn(passes, index):
    for _ in range(100):
        passes[index] = np.sqrt(passes[index] ** 2 + 1)


@kernel
def _very_slow(first, last, passes, ended):
    for index in range(first, last):
        for _ in range(30_000_000):
            _churn(passes, index)
        ended[index] = True


@pytest.mark.parametrize(("count", "threads"), [(1, 1), (6, 2)])
def test_ctrl_c_stops_every_thread_within_an_instance(count, threads):
    passes, ended = np.zeros(count), np.zeros(count, bool)
    _very_slow(0, 0, passes.copy(), ended)
    references = sys.getrefcount(passes)

    def press_when_all_work():
        while np.count_nonzero(passes) < threads:
            time.sleep(0.01)
        signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press_when_all_work, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        spread(_very_slow, count, threads, passes, ended)
    signal.signal(signal.SIGINT, previous)
    for _ in range(600):
        if sys.getrefcount(passes) == references:
            break
        time.sleep(0.1)
    assert sys.getrefcount(passes) == references, "a thread still runs, or the array has leaked"
    assert np.count_nonzero(passes) == threads and not ended.any()


def test_a_routine_refuses_a_call_from_python():
    with pytest.raises(TypeError, match="only kernels can call it"):
        _churn(np.zeros(1), 0)


HABITS = """
import multiprocessing, threading, torch
from unfold_irs import Scenario, solve

def rate(backend):
    problem = Scenario().sample(100)
    return round(float(solve(problem, "apg", backend=backend, max_iterations=2).sum_rate.mean()), 2)

def after_the_main_thread():
    threading.main_thread().join()
    print("late", rate("numba") == expected[0])

torch.set_num_threads(2)
expected = [rate("numba"), rate("torch")]
with multiprocessing.get_context("fork").Pool(2) as pool:
    print("forked", pool.map_async(rate, ["numba", "torch"]).get(90) == expected)
threading.Thread(target=after_the_main_thread).start()
"""


def test_solving_in_a_forked_pool_and_after_the_main_thread():
    result = subprocess.run(
        [sys.executable, "-c", HABITS], cwd=ROOT, capture_output=True, text=True, timeout=400
    )
    assert result.stdout.split() == ["forked", "True", "late", "True"], result.stderr

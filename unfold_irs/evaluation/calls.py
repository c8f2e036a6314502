"""Calling one method on one chunk of draws, and timing it."""

import contextlib
import copy
import inspect
import statistics
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold_irs.channels.seeding import derived_seed, seeded_globals
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import informed_point, random_point
from unfold_irs.evaluation.methods import Method
from unfold_irs.nn.checks import OutsideTrainingWarning
from unfold_irs.solvers.methods import METHODS
from unfold_irs.solvers.solve import solve

_ENOUGH_SECONDS = 0.1
_MOST_REPEATS = 31
_STARTS_TO_WARM_UP = 2
_IN_DOUBLE = ("mm", "socp")  # whatever the channels' precision


class Conditions(NamedTuple):
    """What every comparison has to name."""

    start: str
    backend: str
    precision: str
    threads: int


class Call:
    """``method`` with the settings of a point of the sweep, where it does not set them itself."""

    def __init__(self, method: Method, settings: dict[str, Any], seed: int) -> None:
        self.method, self.seed = method, seed
        self.repeated = 0.0  #: the seconds that `timed` has spent on repeats
        names = ["start", "backend", "threads", "phase_bits"]
        self.options = {name: settings[name] for name in names} | method.options
        if method.solver is None:
            self.parameters = _parameters(method.function)
            return
        if settings["max_iterations"] and "max_iterations" in METHODS[method.solver].options:
            self.options.setdefault("max_iterations", settings["max_iterations"])

    @property
    def needs_rounding(self) -> bool:
        """Whether the harness has to put a user's phases on the grid."""
        is_custom = self.method.solver is None
        return (
            bool(self.options["phase_bits"]) and is_custom and "phase_bits" not in self.parameters
        )

    @property
    def is_multi_start(self) -> bool:
        """Whether it is a solver that tries several starts and keeps the best."""
        solver = self.method.solver
        has_starts = solver is not None and "num_starts" in METHODS[solver].options
        return has_starts and self.options.get("num_starts") != 1

    def __call__(self, problem: Problem, first: int, **changes: Any) -> Any:
        """The answer for the instances, not draws, numbered from ``first``."""
        if self.method.solver is not None:
            options = self.options | changes
            if self.method.network is not None or self.method.repeat > 1:
                options["weights"] = self.method.network_on(problem)
            return solve(problem, self.method.solver, seed=self.seed, offset=first, **options)
        arguments: list[Problem | Point] = [problem]
        if self._takes_start():
            is_random = self.options["start"] == "random"
            arguments.append(
                random_point(problem, self.seed, first) if is_random else informed_point(problem)
            )
        grid = {"phase_bits": self.options["phase_bits"]} if "phase_bits" in self.parameters else {}
        return self.method.function(*arguments, **grid)

    def warm_up(self, problem: Problem) -> None:
        """Compile or load what a first call needs. Users' methods are called once only."""
        if self.method.solver is not None:
            few = {"num_starts": _STARTS_TO_WARM_UP} if self.options.get("num_starts") else {}
            with self._environment(0):
                self(problem.draws(0), 0, max_iterations=1, **few)

    def timed(self, problem: Problem, first: int, *, repeat: bool = True) -> tuple[Any, float]:
        """The answer, and the seconds that it took: of a short call, the median of repeats."""
        if self.method.solver is None:
            return self._timed_function(problem, first)
        with self._environment(first):
            # The first answer counts: the clock decides how many follow, and they may draw noise.
            answer, seconds = self._once(problem, first)
            times = [seconds]
            while repeat and len(times) < _MOST_REPEATS and sum(times) <= _ENOUGH_SECONDS:
                times.append(self._once(problem, first)[1])
        self.repeated += sum(times) - statistics.median(times)
        return answer, statistics.median(times)

    def history(self, problem: Problem, first: int, length: int) -> Tensor | None:
        """A solver's objective after 0 to ``length`` iterations, from a call that is not timed."""
        if self.options["phase_bits"] or self.method.timing_only or self.method.whole_model:
            return None
        limit = min(length, self.options.get("max_iterations") or length)
        with self._environment(first):
            return self(problem, first, history=True, max_iterations=limit).history[:, : length + 1]

    def conditions(self, problem: Problem, answer: Any) -> Conditions:
        """The start, backend, precision and threads behind ``answer``."""
        dtype = torch.complex128 if self.method.solver in _IN_DOUBLE else problem.dtype
        start, backend = self.options["start"], getattr(answer, "backend", None)
        if self.method.solver is None:
            own = self.method.options
            start = (
                start if self._takes_start() else own.get("start", getattr(answer, "start", "own"))
            )
            backend = own.get("backend", backend or "own")
            dtype = getattr(getattr(answer, "beamformers", None), "dtype", dtype)
        precision = str(dtype).removeprefix("torch.")
        return Conditions(str(start), str(backend), precision, self.options["threads"])

    def _once(self, problem: Problem, first: int) -> tuple[Any, float]:
        began = time.perf_counter()
        answer = self(problem, first)
        return answer, time.perf_counter() - began

    def _timed_function(self, problem: Problem, first: int) -> tuple[Any, float]:
        """Autograd would slow a network down, so only a method that fails without it gets it."""

        def attempt(autograd: bool) -> tuple[Any, float]:
            with self._environment(first, autograd):  # a copy, which the method may change
                return self._once(copy.deepcopy(problem), first)

        try:
            return attempt(autograd=False)
        except RuntimeError as error:
            if not _was_raised_by_autograd(error):
                raise
        return attempt(autograd=True)

    def _takes_start(self) -> bool:
        """A second parameter gets the start if it has no default, or is called ``point``."""
        second = [x for x in self.parameters.values() if x.name != "phase_bits"][1:2]
        positional = [x for x in second if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
        return any(x.default is x.empty or x.name == "point" for x in positional)

    @contextlib.contextmanager
    def _environment(self, first: int, autograd: bool = False) -> Iterator[None]:
        """The stated threads; and seeded generators, so that a resumed run repeats itself."""
        threads = torch.get_num_threads()
        try:
            with (
                torch.set_grad_enabled(autograd),
                seeded_globals(derived_seed(self.seed, first)),
                warnings.catch_warnings(),
            ):
                if self.method.solver is not None:  # the report has a notice of its own
                    warnings.simplefilter("ignore", OutsideTrainingWarning)
                torch.set_num_threads(self.options["threads"])
                yield
        finally:
            torch.set_num_threads(threads)


def _was_raised_by_autograd(error: Exception) -> bool:
    """Whether it comes from a call such as ``backward``, ``register_hook`` or ``autograd.grad``."""
    modules = (x.f_globals.get("__name__", "") for x, _ in traceback.walk_tb(error.__traceback__))
    return any(name.startswith(("torch.autograd", "torch._tensor")) for name in modules)


def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    target = function.forward if isinstance(function, torch.nn.Module) else function
    return dict(inspect.signature(target).parameters)

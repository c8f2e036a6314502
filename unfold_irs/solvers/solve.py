"""One call for every method."""

import os
from contextlib import nullcontext

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfold_irs.core.checks import require_choice, require_count
from unfold_irs.core.points import conform_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import project
from unfold_irs.core.solution import Solution
from unfold_irs.nn.backend import use_backend
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.solvers.answer import Answer, find_answer
from unfold_irs.solvers.backend import BACKENDS, use_kernels
from unfold_irs.solvers.derivatives import differentiable_answer, is_differentiated, is_unrolled
from unfold_irs.solvers.discrete.quantise import checked_bits
from unfold_irs.solvers.held import held_reflection, hold, require_kept
from unfold_irs.solvers.methods import METHODS, checked_options, require_able
from unfold_irs.solvers.request import Request


def solve(
    problem: Problem,
    method: str = "refined",
    start: str | Point = "informed",
    *,
    reflection: Tensor | ArrayLike | None = None,
    backend: str = "auto",
    seed: int = 0,
    offset: int = 0,
    history: bool = False,
    threads: int | None = None,
    phase_bits: int | None = None,
    quantiser: str = "anneal",
    max_iterations: int | None = None,
    tolerance: float | None = None,
    tau: float | None = None,
    weights: UnfoldedAPG | str | os.PathLike[str] | None = None,
    num_starts: int | None = None,
    dense: bool | None = None,
) -> Solution:
    """Optimise the objective of every instance of ``problem``; by default the sum rate.

    The solution is differentiable in the problem's tensors: ``unfolded`` and ``preconditioned``
    through their layers, and the other methods once, as the optimal value (docs/api.md).

    Args:
        method: ``"refined"`` (the best answer), ``"preconditioned"`` (the fast one),
            ``"unfolded"``, ``"apg"``, ``"mm"``, ``"socp"``, ``"random_irs"`` or ``"no_irs"``.
        start: ``"informed"``, ``"random"``, or a `Point`, which is first made feasible.
        reflection: hold these tile coefficients, and optimise the beams alone. Complex [B, M], a
            row for each draw, or [M].
        backend: ``"torch"`` runs the torch definition throughout. ``"auto"`` runs the method as a
            Numba kernel wherever one mirrors the request, and otherwise in torch, on the compiled
            layers and tools; it follows `use_backend`. ``"numba"`` insists on the kernel.
        seed: of random starts.
        offset: the number of the first instance, so that chunks get the random starts of one batch.
        history: record the objective after each iteration, before any quantisation.
        threads: of the compiled kernels; ``torch.get_num_threads()`` by default.
        phase_bits: put the phases on the grid exp(j 2 pi i / 2^bits).
        quantiser: ``"anneal"`` searches the grid, ``"round"`` takes the nearest phases. Both
            optimise the beams again.
        max_iterations: the cap: for a network, on layers; for ``refined``, on each stage.
        tolerance: the change of the smoothed rate, in nats, below which an instance stops. For
            ``refined``, the relative gain over ten iterations; for ``preconditioned``, the relative
            change in each of two layers.
        tau: the smoothing of ``apg``, ``mm`` and the references, per nat.
        weights: a network or its file, in place of the shipped one. It is not differentiated.
        num_starts: of ``refined``; at most so many for ``preconditioned``.
        dense: give ``mm`` its cubic eigenvalue problem in place of the equivalent linear one.

    Raises:
        ValueError: for bad input, or an option that the method does not have.

    >>> from unfold_irs import Scenario
    >>> solve(Scenario().sample(3, seed=0), "preconditioned", backend="torch").group_rates.shape
    torch.Size([3, 2])
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"problem: expected a Problem, got {type(problem).__name__}")
    require_choice("method", method, METHODS)
    require_choice("backend", backend, BACKENDS)
    if problem.smoothing is not None:
        problem = problem.smoothed(None)
    options = checked_options(
        method,
        max_iterations=max_iterations,
        tolerance=tolerance,
        tau=tau,
        weights=weights,
        num_starts=num_starts,
        dense=dense,
    )
    with use_backend("torch") if backend == "torch" else nullcontext():
        request = Request(
            _checked_start(problem, start),
            True,  # compiled, until `_answer` meets an obstacle
            torch.get_num_threads() if threads is None else require_count("threads", threads),
            require_count("seed", seed, minimum=0),
            require_count("offset", offset, minimum=0),
            bool(history),
            phase_bits=checked_bits(problem, phase_bits, quantiser),
            quantiser=quantiser,
            checked=[],
            **options,
        )
        held = held_reflection(problem, method, request, reflection)
        if held is None:
            (run, found), backend = _answer(problem, method, request, backend)
        else:
            fixed, request = hold(problem, request, held)
            (run, found), backend = _answer(fixed, method, request, backend)
            found = found._replace(point=Point(found.point.beamformers, held))
            require_kept(problem, found.point)
    return Solution(
        *found.point,
        found.sum_rate,
        found.group_rates,
        found.user_rates,
        run.iterations,
        run.converged,
        run.history,
        method,
        start if isinstance(start, str) else "given",
        backend,
        found.value,
        found.power,
        found.feasible,
    )


def _checked_start(problem: Problem, start: str | Point) -> str | Point:
    if isinstance(start, str):
        require_choice("start", start, ("informed", "random"))
        return start
    return project(problem, conform_point(problem, start, "start"))


def _answer(problem: Problem, method: str, request: Request, backend: str) -> tuple[Answer, str]:
    """The answer, and the backend that the method ran on."""
    require_able(method, problem)
    has_derivatives = is_differentiated(problem, request.start)
    if use_kernels(backend, problem, _obstacle(method, request, has_derivatives)):
        backend = "numba"
    else:
        request, backend = request._replace(compiled=False), METHODS[method].backend
    if has_derivatives:
        return differentiable_answer(problem, method, request), backend
    if problem.extensions:  # without a graph, their gradients come from the compiled operations
        with torch.no_grad():
            return find_answer(problem, method, request), backend
    return find_answer(problem, method, request), backend


def _obstacle(method: str, request: Request, has_derivatives: bool) -> str | None:
    """The method's reason against its kernel, if any."""
    if has_derivatives and is_unrolled(method, request):
        return "the inputs require a gradient"
    for name in METHODS[method].uncompiled_options:
        if getattr(request, name):
            return f"{method} has no compiled kernel with {name}"
    return METHODS[method].obstacle(request.weights)

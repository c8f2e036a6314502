"""One call for every method."""

import math
import os
from collections.abc import Callable
from typing import Any

import torch

from unfold_irs.core.algebra import abs2
from unfold_irs.core.checks import require_choice, require_count, require_positive
from unfold_irs.core.objectives import objective_of
from unfold_irs.core.problem import Point, Problem, conform_point
from unfold_irs.core.projections import has_power_budget, project
from unfold_irs.core.rates import scaled_channel
from unfold_irs.core.solution import Solution
from unfold_irs.core.torch_internals import unwrap
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import load_network
from unfold_irs.solvers import quantised
from unfold_irs.solvers.backend import measure, use_kernels
from unfold_irs.solvers.methods import apg, mm, preconditioned, references, refined, socp, unfolded
from unfold_irs.solvers.request import Measures, Method, Request, Run
from unfold_irs.solvers.rescue import rescued, revived
from unfold_irs.solvers.sensitivity import with_gradients

METHODS: dict[str, Method] = {
    "refined": refined.METHOD,
    "preconditioned": preconditioned.METHOD,
    "unfolded": unfolded.METHOD,
    "apg": apg.METHOD,
    "mm": mm.METHOD,
    "socp": socp.METHOD,
    "random_irs": references.RANDOM_IRS,
    "no_irs": references.NO_IRS,
}
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "max_iterations": require_count,
    "num_starts": require_count,
    "tolerance": lambda name, value: require_positive(name, value, allow_zero=True),
    "tau": require_positive,
    "weights": lambda name, value: _network(value),
}


def solve(
    problem: Problem,
    method: str = "refined",
    start: str | Point = "informed",
    *,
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

    Args:
        method: ``"refined"`` (the best answer), ``"preconditioned"`` (the fast one),
            ``"unfolded"``, ``"apg"``, ``"mm"``, ``"socp"``, ``"random_irs"`` or ``"no_irs"``.
        start: ``"informed"``, ``"random"``, or a `Point`, which is first made feasible.
        backend: ``"auto"`` takes ``"numba"`` on the CPU wherever a kernel mirrors the request, and
            otherwise ``"torch"``. With inputs that need a gradient, ``unfolded`` and
            ``preconditioned`` differentiate through their layers in torch. The others stay
            compiled, and give ``objective`` the gradient of the optimal value.
        seed: of random starts.
        offset: the number of the first instance, so that chunks get the random starts of one batch.
        history: record the objective after each iteration, before any quantisation.
        threads: of the compiled kernels; ``torch.get_num_threads()`` by default.
        phase_bits: put the phases on the grid exp(j 2 pi i / 2^bits).
        quantiser: ``"anneal"``, or ``"round"`` for the nearest phases; both refit the beams.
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
    require_able(method, problem)
    if isinstance(start, str):
        require_choice("start", start, ("informed", "random"))
    else:
        start = project(problem, conform_point(problem, start, "start"))
    options = _method_options(
        method,
        max_iterations=max_iterations,
        tolerance=tolerance,
        tau=tau,
        weights=weights,
        num_starts=num_starts,
        dense=dense,
    )
    _require_quantisable(problem, phase_bits, quantiser)
    able, given = METHODS[method], () if isinstance(start, str) else start
    is_differentiated = torch.is_grad_enabled() and (
        problem.requires_grad or any(x.requires_grad for x in given)
    )
    request = Request(
        start,
        use_kernels(backend, problem, _obstacle(method, problem, options, is_differentiated)),
        torch.get_num_threads() if threads is None else require_count("threads", threads),
        require_count("seed", seed, minimum=0),
        require_count("offset", offset, minimum=0),
        bool(history),
        checked=[],
        **options,
    )

    def attempt(problem: Problem, request: Request) -> Run:
        try:
            run = able.run(problem, request)
        except ValueError:  # a layer refuses the NaN that the one before it made
            if not request.compiled:
                _require_in_range(problem, method)
            raise
        if phase_bits is None or method == "no_irs":
            return run
        way = "round" if able.fixed_surface else quantiser
        return quantised.quantise(problem, run, request, int(phase_bits), way)

    if is_differentiated and not (able.unrolled and phase_bits is None):
        with torch.no_grad():
            run, measures = _answer(problem.detach(), request, attempt)
        is_fixed = able.fixed_surface or phase_bits is not None
        measures = with_gradients(problem, measures, request, is_fixed)
    else:
        run, measures = _answer(problem, request, attempt)
    sum_rate, merits = measures.sum_rate, run.history
    if not math.isfinite(sum(sum_rate.tolist())):
        raise _overflow(problem, method, ~sum_rate.isfinite())
    if merits is not None and phase_bits is None and not problem.is_plain_sum:
        is_over = torch.arange(merits.shape[1], device=problem.device) >= run.iterations[:, None]
        merits = measures.merit[:, None].where(is_over, merits)  # with the powers settled
    return Solution(
        *measures.point,
        sum_rate,
        measures.group_rates,
        measures.user_rates,
        run.iterations,
        run.converged,
        None if merits is None else objective_of(problem).value_of_merit(problem, merits),
        method,
        start if isinstance(start, str) else "given",
        "numba" if request.compiled else METHODS[method].backend,
        measures.value,
        measures.power,
        measures.feasible,
    )


def _overflow(problem: Problem, method: str, is_lost: torch.Tensor) -> ValueError:
    return ValueError(
        f"problem: {method} overflowed {problem.dtype} on instance {int(is_lost.nonzero()[0])}; "
        "check that the channels are divided by the noise amplitude once and that power is in "
        "watts, or use complex128"
    )


def _require_in_range(problem: Problem, method: str) -> None:
    """Refuse channels so strong that the square of a received power is infinite."""
    channel = scaled_channel(problem, torch.ones_like(problem.irs_user[:, 0]))
    is_lost = ~abs2(channel).square().sum((1, 2)).isfinite()
    if is_lost.any():
        raise _overflow(problem, method, is_lost) from None


def _answer(
    problem: Problem, request: Request, attempt: Callable[[Problem, Request], Run]
) -> tuple[Run, Measures]:
    is_built_in = isinstance(problem.objective, str)
    if is_built_in and not problem.is_plain_sum and not isinstance(request.start, str):
        request = request._replace(start=revived(problem, request.start))
    run = attempt(problem, request)
    measures = measure(problem, run.point, request, settle=True)
    has_floors = problem.min_rate is not None and objective_of(problem).maximised
    if has_floors and has_power_budget(problem) and not all(measures.feasible.tolist()):
        measures = rescued(problem, measures, request, attempt)
    return run, measures


def _obstacle(
    method: str, problem: Problem, options: dict[str, Any], is_differentiated: bool
) -> str | None:
    able = METHODS[method]
    if is_differentiated:
        inputs = (x for x in vars(problem).values() if isinstance(x, torch.Tensor))
        if able.unrolled or any(unwrap(x) is not x for x in inputs):
            return "the inputs require a gradient"
    for name in filter(options.get, able.uncompiled_options):
        return f"{method} has no compiled kernel with {name}"
    return able.obstacle(options.get("weights"))


def _require_quantisable(problem: Problem, phase_bits: int | None, quantiser: str) -> None:
    require_choice("quantiser", quantiser, quantised.QUANTISERS)
    if phase_bits is None:
        return
    if require_count("phase_bits", phase_bits) > quantised.MAX_BITS:
        raise ValueError(f"phase_bits: expected 1 to {quantised.MAX_BITS}, got {phase_bits}")
    if not isinstance(problem.objective, str) or problem.feasible_set is not None:
        raise ValueError(
            "phase_bits: not an option with your own objective or feasible_set; "
            "round the phases in your project_reflection"
        )


def require_able(method: str, problem: Problem) -> None:
    """Refuse, by name, what ``method`` would have to ignore."""
    able = METHODS[method]
    for name in problem.extensions:
        if name not in able.takes:
            others = [other for other, each in METHODS.items() if name in each.takes]
            what = "your own" if name in ("objective", "feasible_set") else "it"
            raise ValueError(f"{name}: {method} cannot take {what}; use one of {', '.join(others)}")
    if able.sum_only and not problem.is_plain_sum:
        name = "min_rate" if problem.objective == "sum" else "objective"
        got = "a min_rate" if problem.objective == "sum" else problem.objective
        raise ValueError(f"{name}: {method} solves only the sum without min_rate, got {got}")


def _network(weights: object) -> UnfoldedAPG:
    if isinstance(weights, str | os.PathLike):
        return load_network(weights)
    if not isinstance(weights, UnfoldedAPG):
        raise ValueError(
            f"weights: expected a path or an UnfoldedAPG, got {type(weights).__name__}"
        )
    return weights


def _method_options(method: str, **given: Any) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name not in METHODS[method].options:
            known = ", ".join(METHODS[method].options)
            raise ValueError(f"{name}: not an option of {method}, which takes {known}")
        if name in _CHECKS:
            options[name] = _CHECKS[name](name, value)
    return options

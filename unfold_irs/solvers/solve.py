"""One call for every method: prepare the problem, run the method, and finish the answer."""

import itertools
import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.batches import join, take
from unfold_irs.core.objectives import objective_of
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import overrides, project
from unfold_irs.core.rates import scaled_channel
from unfold_irs.core.solution import Solution
from unfold_irs.core.states import mean_over_states
from unfold_irs.core.torch_internals import as_list
from unfold_irs.nn.backend import current_backend, use_backend
from unfold_irs.nn.operations.view import Unserved
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.solvers import rewriting
from unfold_irs.solvers.arguments import checked_arguments
from unfold_irs.solvers.backend import measure, obstacle_in, starting_point
from unfold_irs.solvers.derivatives import with_derivatives
from unfold_irs.solvers.discrete.quantise import locally_best, quantise
from unfold_irs.solvers.feasibility import restore_feasibility, with_needed_beams
from unfold_irs.solvers.methods import METHODS, require_able
from unfold_irs.solvers.methods.networks import has_raw_steps
from unfold_irs.solvers.multistart import of_equal_length
from unfold_irs.solvers.request import Request, Run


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

    The solution is differentiable in the problem's tensors: the networks through their layers, and
    the other methods once, as the optimal value (docs/api.md).

    Args:
        method: ``"refined"`` (the best answer), ``"preconditioned"`` (the fast one),
            ``"unfolded"``, ``"unfolded_deep"``, ``"apg"``, ``"mm"``, ``"socp"``, ``"random_irs"``
            or ``"no_irs"``.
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
    options = {
        "max_iterations": max_iterations,
        "tolerance": tolerance,
        "tau": tau,
        "weights": weights,
        "num_starts": num_starts,
        "dense": dense,
    }
    common = (reflection, backend, seed, offset, history, threads, phase_bits, quantiser)
    problem, request = checked_arguments(problem, method, start, *common, options)
    if backend != "torch":
        return with_derivatives(_solve, problem, request)
    with use_backend("torch"):
        return with_derivatives(_solve, problem, request)


def _solve(problem: Problem, request: Request, through_layers: bool = False) -> Solution:
    try:
        parts = _prepare(problem, request, through_layers)
        # Without a graph, steps in torch take their gradients from the compiled operations.
        run = _run if parts[0].request.compiled or through_layers else torch.no_grad()(_run)
        runs = [run(part.problem, part.request) for part in parts]
        return _finish(problem, request, parts, runs)
    except ValueError as error:
        if not isinstance(error, Unserved):  # tensors that do not fit each other
            _name_the_cause(problem, request.method, error)
        raise


class _Part(NamedTuple):
    """Some ``rows`` of the user's problem, rewritten, and the request for them."""

    problem: Problem
    request: Request
    rows: Sequence[int] = ()


def _prepare(problem: Problem, request: Request, through_layers: bool) -> list[_Part]:
    """Rewrite ``problem``, so that no method meets held phases, scaled weights or floors of 0."""
    if request.reflection is not None:
        held, start = rewriting.with_phases_held(problem, request.reflection), request.start
        if start != "informed":
            start = rewriting.beams_alone(starting_point(problem, request).beamformers)
            start = start if held.feasible_set is None else project(held, start)
        problem, request = held, request._replace(start=start, phase_bits=None, reflection=None)
    if not _runs_compiled(problem, request, through_layers):
        request = request._replace(compiled=False)
        _ = problem.group_labels  # refuses a bad edit in place, as the kernels' bridge does
    # An own objective, and steps that have units, hang on the weights' scale.
    is_scale_free = isinstance(problem.objective, str) and not has_raw_steps(request.weights)
    if is_scale_free and max(as_list(problem.weights)) != 1:
        problem = rewriting.with_unit_weights(problem)
    if problem.min_rate is None or all(map(all, as_list(problem.min_rate))):
        return [_Part(problem, request)]
    return _split_by_floors(problem, request, problem.min_rate)


def _runs_compiled(problem: Problem, request: Request, through_layers: bool) -> bool:
    """It refuses what the method cannot take, and ``"numba"`` where ``"auto"`` would not do."""
    method, obstacle = METHODS[request.method], obstacle_in(problem)
    if obstacle or method.sum_only:
        require_able(request.method, problem)
    obstacle = method.obstacle(request) or obstacle
    if through_layers:
        obstacle = "the inputs require a gradient"
    if request.backend != "numba":
        return not obstacle and current_backend() != "torch"
    if obstacle:
        raise ValueError(f"backend: expected auto or torch, since {obstacle}; got 'numba'")
    return True


def _split_by_floors(problem: Problem, request: Request, floors: Tensor) -> list[_Part]:
    """A floor of 0 is no floor. Draws that differ in which groups have one are solved apart."""
    patterns = as_list(mean_over_states(problem, floors.detach()) > 0)
    kinds: dict[tuple[int, ...], list[int]] = {}
    for pattern, neighbours in itertools.groupby(range(len(problem)), patterns.__getitem__):
        rows = list(neighbours)
        # Random starts are numbered from `offset`, so only neighbours can go together.
        first = rows[0] if request.start == "random" else 0
        kinds.setdefault((first, *pattern), []).extend(rows)
    parts = []
    for (first, *pattern), rows in kinds.items():
        part = problem[rows] if any(pattern) else rewriting.rewrite(problem[rows], min_rate=None)
        start = request.start if isinstance(request.start, str) else take(request.start, rows)
        for_part = request._replace(start=start, offset=request.offset + first)
        parts.append(_Part(part, for_part, rows))
    return parts


def _run(problem: Problem, request: Request) -> Run:
    """Run the method, set the groups' powers, and try again where a floor is missed.

    The history of the result holds values of the objective, and not merits.
    """
    if not isinstance(request.start, str):
        request = request._replace(start=with_needed_beams(problem, request.start))
    run, bits = _run_method(problem, request), request.phase_bits
    if not problem.is_plain_sum:
        found = measure(problem, run.point, request, settle=True)
        found, history = restore_feasibility(problem, found, request, _run_method), run.history
        if history is not None and bits is None:  # it ends at the answer
            is_over = torch.arange(history.shape[1]).to(run.iterations) >= run.iterations[:, None]
            history = found.merit[:, None].where(is_over, history)
        if history is not None:
            history = objective_of(problem).value_of_merit(problem, history)
        run = run._replace(point=found.point, history=history)
    if bits is not None and request.quantiser == "anneal":  # with the final beams
        run = run._replace(point=locally_best(problem, run.point, bits, request))
    return run


def _run_method(problem: Problem, request: Request) -> Run:
    run = METHODS[request.method].run(problem, request)
    if request.phase_bits is None:
        return run
    return run._replace(point=quantise(problem, run.point, request.phase_bits, request))


def _finish(problem: Problem, request: Request, parts: list[_Part], runs: list[Run]) -> Solution:
    """Put the parts' answers together, and measure them on the user's own ``problem``."""
    run, (simpler, as_run, _) = runs[0], parts[0]
    if len(runs) > 1:
        rows = torch.tensor([row for part in parts for row in part.rows], device=problem.device)
        run = take(join(of_equal_length(runs)), rows.argsort())
    point, iterations, converged, history = run
    if request.reflection is not None:
        point = Point(point.beamformers, request.reflection)
        _require_tiles_kept(problem, point)
    if history is not None:
        exponent = (problem.objective == "sum") - (problem.objective == "max_min")
        scale = problem.weights.max() / simpler.weights.max()
        history = history[:, : int(iterations.max()) + 1] * scale**exponent
    found = measure(problem, point, as_run)
    _require_in_range(problem, request.method, found.sum_rate)
    if not isinstance(problem.objective, str) and (is_nan := found.objective.isnan()).any():
        raise _undefined(problem, f"at the answer to instance {int(is_nan.nonzero()[0])}")
    return Solution(
        *point,
        found.sum_rate,
        found.group_rates,
        found.user_rates,
        iterations,
        converged,
        history,
        request.method,
        request.start if isinstance(request.start, str) else "given",
        "numba" if as_run.compiled else METHODS[request.method].backend,
        found.objective,
        found.power,
        found.feasible,
    )


def _require_tiles_kept(problem: Problem, answer: Point) -> None:
    """Refuse held phases that a limit on beams and tiles together allows with no beams found."""
    if overrides(problem, "project"):
        is_moved = rewriting.tile_shift(problem, answer).detach() > 100 * rewriting.UNMOVED
        if is_moved.any():
            raise ValueError(
                "reflection: feasible_set.project moves the held tiles of instance "
                f"{int(is_moved.nonzero()[0])}, however far the beams are turned down"
            )


def _name_the_cause(problem: Problem, method: str, error: ValueError) -> None:
    """A layer or a tool refuses the NaN that was made before it. Raise what made it, if known."""
    channel = scaled_channel(problem, torch.ones_like(problem.irs_user[:, 0]))
    _require_in_range(problem, method, abs2(channel).square().sum((1, 2)))
    if not isinstance(problem.objective, str) and str(error).startswith("point."):
        raise _undefined(problem, f"on the way of {method}") from error


def _require_in_range(problem: Problem, method: str, values: Tensor) -> None:
    if not math.isfinite(sum(as_list(values))):
        raise ValueError(
            f"problem: {method} overflowed {problem.dtype} on instance "
            f"{int((~values.isfinite()).nonzero()[0])}; check that the channels are divided by the "
            "noise amplitude once and that power is in watts, or use complex128"
        ) from None


def _undefined(problem: Problem, where: str) -> ValueError:
    return ValueError(
        f"objective: {objective_of(problem).name} or its gradient is NaN {where}; "
        "look for a division, root or logarithm at 0"
    )

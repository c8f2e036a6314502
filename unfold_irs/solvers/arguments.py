"""The arguments of `solve`, checked and gathered in a `Request`."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfold_irs.core import checks
from unfold_irs.core.checks import require_choice, require_count, require_positive
from unfold_irs.core.points import conform_point, warn_of_angles
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import feasible_set_of, overrides, project
from unfold_irs.core.states import first_state
from unfold_irs.core.torch_internals import is_tracing
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.nn.weights import load_network
from unfold_irs.solvers.backend import BACKENDS
from unfold_irs.solvers.discrete.grid import MAX_BITS
from unfold_irs.solvers.methods import METHODS
from unfold_irs.solvers.request import Memo, Request

#: How far a held tile may lie from a feasible one, as a share of that.
_TILE_TOLERANCE = 1e-3


def checked_arguments(
    problem: Problem,
    method: str,
    start: str | Point,
    reflection: Any,
    backend: str,
    seed: int,
    offset: int,
    history: bool,
    threads: int | None,
    phase_bits: int | None,
    quantiser: str,
    options: dict[str, Any],
) -> tuple[Problem, Request]:
    """The problem with its true rates, and the request. Only some methods have the ``options``."""
    if is_tracing():
        raise ValueError(
            "solve: cannot run under torch.jit.trace, which would freeze the example's answer; "
            "trace a network, such as shipped_network('unfolded')"
        )
    if not isinstance(problem, Problem):
        raise ValueError(f"problem: expected a Problem, got {type(problem).__name__}")
    if problem.smoothing is not None or problem.noise is not None:  # only layers step on those
        problem = problem.smoothed(None).with_noise(None)
    require_choice("method", method, METHODS)
    require_choice("backend", backend, BACKENDS)
    require_choice("quantiser", quantiser, ("anneal", "round"))
    if isinstance(start, str):
        require_choice("start", start, ("informed", "random"))
    else:
        start = project(problem, conform_point(problem, start, "start"))
    request = Request(
        start,
        True,  # compiled, until `solve` meets an obstacle
        torch.get_num_threads() if threads is None else require_count("threads", threads),
        require_count("seed", seed, minimum=0),
        require_count("offset", offset, minimum=0),
        bool(history),
        method,
        backend,
        None if phase_bits is None else _checked_bits(problem, phase_bits),
        quantiser,
        Memo(),
        **{name: _option(method, name, x) for name, x in options.items() if x is not None},
    )
    holds = METHODS[method].holds
    if reflection is None:
        return problem, request._replace(reflection=holds(problem, request)) if holds else request
    if holds:
        raise ValueError(f"reflection: not an option of {method}, which has its own; use apg")
    if phase_bits is not None:
        raise ValueError("phase_bits: not an option with reflection, which is held as it is")
    return problem, request._replace(reflection=_checked_reflection(problem, reflection))


def _network(name: str, weights: object) -> UnfoldedAPG:
    if isinstance(weights, str | os.PathLike):
        return load_network(weights)
    if not isinstance(weights, UnfoldedAPG):
        raise ValueError(f"{name}: expected a path or an UnfoldedAPG, got {type(weights).__name__}")
    return weights


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "max_iterations": require_count,
    "num_starts": require_count,
    "tolerance": partial(require_positive, allow_zero=True),
    "tau": require_positive,
    "weights": _network,
}


def _option(method: str, name: str, value: Any) -> Any:
    if name not in (known := METHODS[method].options):
        raise ValueError(f"{name}: not an option of {method}, which takes {', '.join(known)}")
    return _CHECKS[name](name, value) if name in _CHECKS else value


def _checked_bits(problem: Problem, phase_bits: int) -> int:
    if require_count("phase_bits", phase_bits) > MAX_BITS:
        raise ValueError(f"phase_bits: expected 1 to {MAX_BITS}, got {phase_bits}")
    if problem.feasible_set is not None:
        raise ValueError(
            "phase_bits: not an option with your own feasible_set; "
            "round the phases in your project_reflection"
        )
    return int(phase_bits)


def _checked_reflection(problem: Problem, reflection: Any) -> Tensor:
    given = checks.as_tensor("reflection", reflection)
    size, draws, tiles = len(problem), problem.num_draws, problem.num_tiles
    if tuple(given.shape) not in ((size, tiles), (draws, tiles), (1, tiles), (tiles,)):
        per_draw = f", a row for each of the {draws} draws" * (problem.states > 1)
        raise ValueError(
            f"reflection: expected shape [B, M] = [{size}, {tiles}]{per_draw} or [M], "
            f"got {list(given.shape)}"
        )
    checks.require_finite("reflection", given)
    rows = checks.convert(given, problem.device, problem.dtype).resolve_conj().reshape(-1, tiles)
    reflection = rows.repeat_interleave(size // len(rows), 0)
    plain = reflection.detach()
    is_shared = plain == first_state(problem, plain)
    expected = f"the same row for all {problem.states} states of a draw"
    checks.require_values("reflection", plain, expected, lambda _: is_shared)
    if not overrides(problem, "project"):  # a joint limit is checked with the final beams
        nearest = feasible_set_of(problem).project_reflection(problem, plain)
        is_feasible = ((plain - nearest).abs() <= _TILE_TOLERANCE * nearest.abs()) | (plain == 0)
        allowed = "within the feasible_set" if problem.feasible_set else "exp(j phase) of modulus 1"
        expected = f"coefficients {allowed}, or 0 for a tile that is off"
        checks.require_values("reflection", plain, expected, lambda _: is_feasible)
    warn_of_angles("reflection", given)
    return reflection

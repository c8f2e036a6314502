"""Holding the phases, so that a method optimises the beams alone."""

from typing import Any

from torch import Tensor

from unfold_irs.core.checks import as_tensor, convert, require_finite, require_values
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import feasible_set_of, overrides, project
from unfold_irs.core.starts import random_point
from unfold_irs.core.states import first_state
from unfold_irs.solvers.methods import METHODS
from unfold_irs.solvers.request import Request
from unfold_irs.solvers.rewriting import UNMOVED, beams_alone, tile_strain, with_surface_fixed

#: How far a given tile may lie from a feasible one, as a share of that.
_TOLERANCE = 1e-3


def held_reflection(problem: Problem, method: str, request: Request, given: Any) -> Tensor | None:
    """The theta [B, M] that the caller has ``given`` or that ``method`` holds, if any."""
    holds = METHODS[method].holds
    if given is None:
        return holds(problem, request) if holds else None
    if holds:
        raise ValueError(f"reflection: not an option of {method}, which has its own; use apg")
    if request.phase_bits is not None:
        raise ValueError("phase_bits: not an option with reflection, which is held as it is")
    return _checked(problem, as_tensor("reflection", given))


def hold(problem: Problem, request: Request, reflection: Tensor) -> tuple[Problem, Request]:
    """The problem in the beams alone, and the request for it. A start gives its beams."""
    fixed, start = with_surface_fixed(problem, reflection), request.start
    if start == "random":
        start = random_point(problem, request.seed, request.offset)
    if not isinstance(start, str):
        start = beams_alone(start.beamformers)
        start = start if fixed.feasible_set is None else project(fixed, start)
    return fixed, request._replace(start=start, phase_bits=None)


def require_kept(problem: Problem, answer: Point) -> None:
    """Refuse held phases that a limit on beams and tiles together allows with no beams found."""
    if overrides(problem, "project"):
        is_moved = tile_strain(problem, answer).detach() > 100 * UNMOVED
        if is_moved.any():
            raise ValueError(
                "reflection: feasible_set.project moves the held tiles of instance "
                f"{int(is_moved.nonzero()[0])}, however far the beams are turned down"
            )


def _checked(problem: Problem, given: Tensor) -> Tensor:
    size, draws, tiles = len(problem), problem.num_draws, problem.num_tiles
    if tuple(given.shape) not in ((size, tiles), (draws, tiles), (1, tiles), (tiles,)):
        per_draw = f", a row for each of the {draws} draws" * (problem.states > 1)
        raise ValueError(
            f"reflection: expected shape [B, M] = [{size}, {tiles}]{per_draw} or [M], "
            f"got {list(given.shape)}"
        )
    require_finite("reflection", given)
    rows = convert(given, problem.device, problem.dtype).resolve_conj().reshape(-1, tiles)
    reflection = rows.repeat_interleave(size // len(rows), 0)
    plain = reflection.detach()
    is_shared = plain == first_state(problem, plain)
    expected = f"the same row for all {problem.states} states of a draw"
    require_values("reflection", plain, expected, lambda _: is_shared)
    if not overrides(problem, "project"):  # see `require_kept` for that
        nearest = feasible_set_of(problem).project_reflection(problem, plain)
        is_feasible = ((plain - nearest).abs() <= _TOLERANCE * nearest.abs()) | (plain == 0)
        allowed = "within the feasible_set" if problem.feasible_set else "exp(j phase) of modulus 1"
        expected = f"coefficients {allowed}, or 0 for a tile that is off"
        require_values("reflection", plain, expected, lambda _: is_feasible)
    return reflection

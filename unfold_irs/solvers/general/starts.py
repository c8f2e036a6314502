"""Starts for the general optimiser: the answers to built-in problems on the same channels."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.batches import map_tensors
from unfold_irs.core.problem import Point, Problem, where_point
from unfold_irs.core.projections import has_power_budget, load_of, overrides
from unfold_irs.core.projections import project_reflection as unit_modulus
from unfold_irs.core.starts import random_draws
from unfold_irs.core.states import first_state, mean_over_states
from unfold_irs.nn.tools import project
from unfold_irs.solvers.general.climb import merit_of
from unfold_irs.solvers.stand_in import with_surface_fixed

#: The answer to a problem without `Problem.extensions`.
Solver = Callable[[Problem], Point]

#: An own objective is tried at these shares of an answer's power, 4 dB apart.
LADDER = tuple(10 ** (-0.4 * rung) for rung in range(26))
#: Around the best of them, built-in problems are solved at these multiples.
NEARBY = (0.25, 1.0, 4.0)
#: Among up to so many groups, each is left out in turn: an objective may value them unequally.
FEW_GROUPS = 6
#: A point this many times the paper's is taken to lie outside any feasible set.
FAR = 1e4
#: The share of the power that a silent group starts with: no gradient leads away from 0.
WHISPER = 1e-6


def starting_points(problem: Problem, solver: Solver) -> list[Point]:
    """Feasible points that are worth a climb."""
    apart = problem.replace(states=1)
    answers = []
    for amplitudes in _amplitudes(apart):
        scaled = _ordinary(apart).replace(irs_user=problem.irs_user * amplitudes[:, None])

        def solve(goal: Problem, amplitudes: Tensor = amplitudes) -> Point:
            beams, tiles = solver(goal)
            return Point(beams, tiles * amplitudes)

        answers += _answers(apart, scaled, solve)
    if problem.states > 1:
        answers = [x for answer in answers[:2] for x in _shared(problem, answer)]
    return [_fitted(problem, x, solver) for x in answers]


def random_points(problem: Problem, solver: Solver, count: int, seed: int) -> list[Point]:
    """``count`` feasible points. All draws get the same, so that none depends on its place."""
    beams, tiles = (
        torch.from_numpy(x).to(problem.device) for x in random_draws(problem, count, seed)
    )
    amplitude, sizes = _budget(problem).sqrt()[:, None, None], _amplitudes(problem)[-1]
    points = (Point(beams[i] * amplitude, tiles[i] * sizes) for i in range(count))
    return [_fitted(problem, x, solver) for x in points]


def refitted(problem: Problem, point: Point, solver: Solver) -> Point:
    """``point``, with the beams solved again for its phases in each state where that is better."""
    apart = problem.replace(states=1)
    held = with_surface_fixed(_ordinary(apart), point.reflection)
    answers = _answers(apart, held, lambda x: Point(solver(x).beamformers, point.reflection))
    return project(problem, _best(apart, [point, *answers]))


def revived(problem: Problem, point: Point, seed: int) -> Point:
    """``point``, with a faint random beam for each group that has none."""
    loads = load_of(problem, point.beamformers)
    total = loads.sum(1, keepdim=True)
    watts = WHISPER * total.where(total > 0, 1) * problem.power[:, None]
    faint = torch.from_numpy(random_draws(problem, 1, seed)[0]).to(problem.device)
    is_silent = loads <= WHISPER**2 * total
    beams = (faint * watts.sqrt()[..., None]).where(is_silent[:, None], point.beamformers)
    return project(problem, Point(beams, point.reflection))


def _fitted(problem: Problem, point: Point, solver: Solver) -> Point:
    """``point`` made feasible; if that may change its phases, with beams for the new ones."""
    point = project(problem, point)
    if problem.states > 1 or _has_own_tiles(problem):
        return refitted(problem, point, solver)
    return point


def _answers(problem: Problem, ordinary: Problem, solve: Solver) -> list[Point]:
    """Feasible answers to the goals on ``ordinary`` that resemble that of ``problem``."""
    if isinstance(problem.objective, str):
        return [project(problem, solve(ordinary))]
    answers = [_at_best_power(problem, ordinary, solve)]
    if problem.num_groups > 1:
        fair = ordinary.replace(objective="max_min", weights=None)
        answers.append(_at_best_power(problem, fair, solve))
    if 1 < problem.num_groups <= FEW_GROUPS:
        watts = abs2(answers[0].beamformers).sum((1, 2)).maximum(LADDER[-1] * ordinary.power)
        for all_but_one in 1 - torch.eye(problem.num_groups, device=problem.device):
            goal = ordinary.replace(power=watts, weights=all_but_one, min_rate=None)
            answers.append(_best_rung(problem, solve(goal)))
    if problem.min_rate is not None:
        answers.append(project(problem, solve(ordinary.replace(objective="min_power"))))
    return answers


def _at_best_power(problem: Problem, ordinary: Problem, solve: Solver) -> Point:
    """The answer to ``ordinary`` at the power that suits the objective of ``problem`` best."""
    full = solve(ordinary)
    first = _best_rung(problem, full)
    watts = abs2(first.beamformers).sum((1, 2))
    wants_less = watts < LADDER[1] ** 0.5 * abs2(project(problem, full).beamformers).sum((1, 2))
    if not wants_less.any():
        return first
    powers = [(x * watts).clamp(LADDER[-1] * ordinary.power, ordinary.power) for x in NEARBY]
    again = [_best_rung(problem, solve(ordinary.replace(power=x))) for x in powers]
    return where_point(wants_less, _best(problem, [first, *again]), first)


def _best_rung(problem: Problem, point: Point) -> Point:
    beams, tiles = point
    return _best(problem, [project(problem, Point(beams * x**0.5, tiles)) for x in LADDER])


def _best(problem: Problem, points: list[Point]) -> Point:
    winners = torch.stack([merit_of(problem, x) for x in points]).argmax(0)
    rows = torch.arange(len(problem), device=problem.device)
    return map_tensors(lambda *parts: torch.stack(parts)[winners, rows], *points)


def _shared(problem: Problem, answer: Point) -> list[Point]:
    """From phases for each state: the phases of their sum, and those of the first state."""
    beams, tiles = answer
    mean = unit_modulus(mean_over_states(problem, tiles)) * mean_over_states(problem, tiles.abs())
    return [Point(beams, mean), Point(beams, first_state(problem, tiles))]


def _ordinary(problem: Problem) -> Problem:
    """The built-in problem on known channels that is nearest to ``problem``."""
    objective = problem.objective if isinstance(problem.objective, str) else "sum"
    channels = (problem.direct, problem.tx_irs, problem.irs_user)
    return Problem(
        *channels, problem.groups, _budget(problem), problem.weights, objective, problem.min_rate
    )


def _budget(problem: Problem) -> Tensor:
    """The watts [B] that the feasible set allows."""
    if has_power_budget(problem):
        return problem.power
    watts = abs2(_boundary(problem, 1).beamformers).sum((1, 2))
    return watts.where((watts > 0) & (watts < FAR * problem.power), problem.power)


def _amplitudes(problem: Problem) -> list[Tensor]:
    """Sizes [B, M] of the tile coefficients: 1, and the largest that the feasible set allows."""
    ones = torch.ones_like(problem.irs_user[:, 0].real)
    if not _has_own_tiles(problem):
        return [ones]
    squares = [abs2(_boundary(problem, phase).reflection) for phase in (1, 1j, -1, -1j)]
    return [ones, torch.stack(squares).mean(0).sqrt()]


def _boundary(problem: Problem, phase: complex) -> Point:
    shape = (len(problem), problem.num_antennas, problem.num_groups)
    beams = FAR * problem.power.sqrt()[:, None, None] * problem.direct.new_ones(shape)
    return project(problem, Point(beams, torch.full_like(problem.irs_user[:, 0], FAR * phase)))


def _has_own_tiles(problem: Problem) -> bool:
    return overrides(problem, "project_reflection") or overrides(problem, "project")

"""Starts for the general optimiser: the answers to built-in problems on the same channels."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.batches import map_tensors
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget, load_of, overrides, project
from unfold_irs.core.projections import project_reflection as unit_modulus
from unfold_irs.core.rates import effective_channel
from unfold_irs.core.starts import informed_point, random_draws
from unfold_irs.core.states import first_state, mean_over_states
from unfold_irs.nn import tools

#: The answer to a problem without `Problem.extensions`.
Solver = Callable[[Problem], Point]

#: An own objective is tried at these shares of an answer's power, 4 dB apart.
LADDER = tuple(10 ** (-0.4 * rung) for rung in range(26))
#: Around the best of them, built-in problems are solved at these multiples.
NEARBY = (0.25, 1.0, 4.0)
#: A point this many times the paper's is taken to lie outside any feasible set.
FAR = 1e4
#: The share of the power that a silent group starts with: no gradient leads away from 0.
WHISPER = 1e-6


def starting_points(problem: Problem, solver: Solver) -> list[Point]:
    """Feasible points that are worth a climb, with the beams fitted to their phases."""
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
        answers.append(informed_point(problem))
    points = [project(problem, x) for x in answers]
    if problem.states > 1 or _has_own_tiles(problem):
        points = [refitted(problem, x, solver) for x in points]
    return points


def refitted(problem: Problem, point: Point, solver: Solver) -> Point:
    """``point``, with the beams solved again for its phases in each state where that is better."""
    apart = problem.replace(states=1)
    held = _ordinary(apart).replace(
        direct=effective_channel(problem, point.reflection),
        tx_irs=torch.zeros_like(problem.tx_irs[:, :1]),
        irs_user=torch.zeros_like(problem.irs_user[..., :1]),
    )
    answers = _answers(apart, held, lambda x: Point(solver(x).beamformers, point.reflection))
    return project(problem, _best(apart, [point, *answers]))


def random_starts(problem: Problem, count: int, seed: int) -> list[Point]:
    """``count`` feasible points. All draws get the same, so that none depends on its place."""
    beams, tiles = (
        torch.from_numpy(x).to(problem.device) for x in random_draws(problem, count, seed)
    )
    amplitude, sizes = _budget(problem).sqrt()[:, None, None], _amplitudes(problem)[-1]
    return [project(problem, Point(beams[i] * amplitude, tiles[i] * sizes)) for i in range(count)]


def revived(problem: Problem, point: Point, seed: int) -> Point:
    """``point``, with a faint random beam for each group that has none."""
    loads = load_of(problem, point.beamformers)
    total = loads.sum(1, keepdim=True)
    watts = WHISPER * total.where(total > 0, 1) * problem.power[:, None]
    faint = torch.from_numpy(random_draws(problem, 1, seed)[0]).to(problem.device)
    is_silent = loads <= WHISPER**2 * total
    beams = (faint * watts.sqrt()[..., None]).where(is_silent[:, None], point.beamformers)
    return project(problem, Point(beams, point.reflection))


def _answers(problem: Problem, ordinary: Problem, solve: Solver) -> list[Point]:
    """Feasible answers to the goals on ``ordinary`` that resemble that of ``problem``."""
    if isinstance(problem.objective, str):
        return [project(problem, solve(ordinary))]
    goals = [ordinary]
    if problem.num_groups > 1:
        goals.append(ordinary.replace(objective="max_min", weights=None))
    answers = [_best_rung(problem, solve(goal)) for goal in goals]
    watts = abs2(_best(problem, answers).beamformers).sum((1, 2))
    if (watts < 0.99 * ordinary.power).any():
        for factor in NEARBY:
            power = (factor * watts).clamp(LADDER[-1] * ordinary.power, ordinary.power)
            answers += [_best_rung(problem, solve(x.replace(power=power))) for x in goals]
    if problem.min_rate is not None:
        answers.append(project(problem, solve(ordinary.replace(objective="min_power"))))
    return answers


def _best_rung(problem: Problem, point: Point) -> Point:
    beams, tiles = point
    return _best(problem, [project(problem, Point(beams * x**0.5, tiles)) for x in LADDER])


def _best(problem: Problem, points: list[Point]) -> Point:
    objective = tools.objective_of(problem)
    merits = torch.stack([objective.merit(problem, x) for x in points])
    winners = merits.masked_fill(merits.isnan(), -torch.inf).argmax(0)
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

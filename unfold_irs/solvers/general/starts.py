"""Starts for the general optimiser: the answers to built-in problems on the same channels."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.batches import join, take
from unfold_irs.core.points import where_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import has_power_budget, load_of, overrides
from unfold_irs.core.projections import project_reflection as unit_modulus
from unfold_irs.core.rates import scaled_channel, worst_in_group
from unfold_irs.core.starts import random_draws
from unfold_irs.core.states import first_state, mean_over_states
from unfold_irs.nn.tools import merit, project
from unfold_irs.solvers.multistart import best_of, ranking
from unfold_irs.solvers.rewriting import rewrite, with_phases_held

#: The answer to a problem without `Problem.extensions`.
Solver = Callable[[Problem], Point]

#: An own objective is tried at these shares of an answer's power, 4 dB apart.
BACK_OFFS = tuple(10 ** (-0.4 * step) for step in range(26))
#: Around the best of them, built-in problems are solved at these multiples.
NEARBY = (0.25, 1.0, 4.0)
#: Among up to so many groups, each is left out in turn: an objective may value them unequally.
FEW_GROUPS = 6
#: With outage, so many of the strongest groups are tried alone.
STRONGEST = 4
#: A point this many times the paper's is taken to lie outside any feasible set.
FAR = 1e4
#: The share of the power that a silent group starts with: no gradient leads away from 0.
FAINT = 1e-6


def starting_points(problem: Problem, solver: Solver) -> list[Point]:
    """Feasible points that are worth optimising."""
    apart = rewrite(problem, states=1)
    answers = [x for sizes in _amplitudes(apart) for x in _sized_answers(apart, sizes, solver)]
    if problem.states > 1:
        leaders = ranking(torch.stack([merit(problem, x) for x in answers]))[:2]
        answers = [x for rows in leaders for x in _shared(problem, take(join(answers), rows))]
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
    apart = rewrite(problem, states=1)
    held = with_phases_held(_ordinary(apart), point.reflection)
    answers = _answers(apart, held, lambda x: Point(solver(x).beamformers, point.reflection))
    return project(problem, _best(apart, [point, *answers]))


def with_all_beams(problem: Problem, point: Point, seed: int) -> Point:
    """``point``, with a faint random beam for each group that has none."""
    loads = load_of(problem, point.beamformers)
    total = loads.sum(1, keepdim=True)
    watts = FAINT * total.where(total > 0, 1) * problem.power[:, None]
    faint = torch.from_numpy(random_draws(problem, 1, seed)[0]).to(problem.device)
    is_silent = loads <= FAINT**2 * total
    beams = (faint * watts.sqrt()[..., None]).where(is_silent[:, None], point.beamformers)
    return project(problem, Point(beams, point.reflection))


def _fitted(problem: Problem, point: Point, solver: Solver) -> Point:
    """``point`` made feasible; if that may change its phases, with beams for the new ones."""
    point = project(problem, point)
    if problem.states > 1 or _has_own_tiles(problem):
        return refitted(problem, point, solver)
    return point


def _sized_answers(problem: Problem, amplitudes: Tensor, solver: Solver) -> list[Point]:
    """`_answers` for tiles of these ``amplitudes`` [B, M], which scale the channels instead."""

    def solve(goal: Problem) -> Point:
        beams, tiles = solver(goal)
        return Point(beams, tiles * amplitudes)

    scaled = _ordinary(problem).replace(irs_user=problem.irs_user * amplitudes[:, None])
    return _answers(problem, scaled, solve)


def _answers(problem: Problem, ordinary: Problem, solve: Solver) -> list[Point]:
    """Feasible answers to the goals on ``ordinary`` that resemble that of ``problem``."""
    if isinstance(problem.objective, str):
        answers = [project(problem, solve(ordinary))]
    else:
        answers = _for_own_objective(problem, ordinary, solve)
    if problem.outage is not None and ordinary.is_plain_sum and problem.num_groups > 1:
        alone = _single_group_answers(ordinary.replace(power=_watts(answers[0], ordinary)), solve)
        answers.append(_best(problem, [project(problem, x) for x in alone]))
    return answers


def _single_group_answers(ordinary: Problem, solve: Solver) -> list[Point]:
    """The answers to the sum on ``ordinary`` when only one of its strongest groups is there.

    Error leaks between beams in proportion to their power, which caps the rates. One group alone is
    then often worth more than all together, and no gradient leads from the one design to the other.
    """
    rates = abs2(scaled_channel(ordinary, torch.ones_like(ordinary.irs_user[:, 0]))).sum(2).log1p()
    strengths, answers = worst_in_group(ordinary, rates) * ordinary.weights, []
    for group in strengths.argsort(dim=1, descending=True, stable=True)[:, :STRONGEST].unbind(1):
        is_linked = (ordinary.groups == group[:, None])[..., None]
        links = {name: getattr(ordinary, name) * is_linked for name in ("direct", "irs_user")}
        answers.append(solve(ordinary.replace(**links)))
    return answers


def _for_own_objective(problem: Problem, ordinary: Problem, solve: Solver) -> list[Point]:
    """The sum, max-min, the sum without each group, and the least power for the floors."""
    answers = [_at_best_power(problem, ordinary, solve)]
    if problem.num_groups > 1:
        fair = ordinary.replace(objective="max_min", weights=None)
        answers.append(_at_best_power(problem, fair, solve))
    if 1 < problem.num_groups <= FEW_GROUPS:
        unbound = ordinary.replace(power=_watts(answers[0], ordinary), min_rate=None)
        for all_but_one in 1 - torch.eye(problem.num_groups, device=problem.device):
            answers.append(_backed_off(problem, solve(unbound.replace(weights=all_but_one))))
    if problem.min_rate is not None:
        answers.append(project(problem, solve(ordinary.replace(objective="min_power"))))
    return answers


def _at_best_power(problem: Problem, ordinary: Problem, solve: Solver) -> Point:
    """The answer to ``ordinary`` at the power that suits the objective of ``problem`` best."""
    full = solve(ordinary)
    first = _backed_off(problem, full, BACK_OFFS)
    watts = _watts(first, ordinary)
    wants_less = watts < BACK_OFFS[1] ** 0.5 * _watts(project(problem, full), ordinary)
    if not wants_less.any():
        return first
    powers = [(x * watts).minimum(ordinary.power) for x in NEARBY]
    again = [_backed_off(problem, solve(ordinary.replace(power=x))) for x in powers]
    return where_point(wants_less, _best(problem, [first, *again]), first)


def _backed_off(problem: Problem, point: Point, shares: tuple[float, ...] = BACK_OFFS[:2]) -> Point:
    """The best of ``point`` at these shares of its power."""
    beams, tiles = point
    return _best(problem, [project(problem, Point(beams * x**0.5, tiles)) for x in shares])


def _watts(point: Point, ordinary: Problem) -> Tensor:
    """The power [B] of ``point``, as a budget: never 0."""
    return abs2(point.beamformers).sum((1, 2)).maximum(BACK_OFFS[-1] * ordinary.power)


def _best(problem: Problem, points: list[Point]) -> Point:
    return best_of(points, [merit(problem, x) for x in points])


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

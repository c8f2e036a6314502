"""Alternating second-order cone programs in F and in theta, through CVXPY with Clarabel.

Each program optimises the goal with every rate replaced by the concave bound of ``mm``. A step is
kept only if the true merit has not fallen. See docs/method.md.
"""

import threading
from typing import TYPE_CHECKING

import numpy as np
import torch

from unfold_irs.core.algebra import normalise
from unfold_irs.core.batches import join
from unfold_irs.core.caller import warn_caller
from unfold_irs.core.checks import convert
from unfold_irs.core.constants import MARGIN
from unfold_irs.core.objectives import rate_objective_of
from unfold_irs.core.objectives.targets import nearness, target_nats
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.projections import project, project_reflection
from unfold_irs.core.rates import Reception, effective_channel, reception_at, worst_in_group
from unfold_irs.solvers.backend import starting_point
from unfold_irs.solvers.multistart import of_equal_length
from unfold_irs.solvers.request import Method, Request, Run, default

if TYPE_CHECKING:
    from unfold_irs.solvers.methods.cone_programs import BeamProgram, Bounds, Goal, TileProgram

TOLERANCE = 1e-5
MAX_ITERATIONS = 200
PRECISION = torch.complex128
#: The tiles' pull towards the unit circle after the first refused step, and where it gives up.
_FIRST_PULL, _MOST_PULL = 1e-2, 1e4
_AFTER_KEPT, _AFTER_REFUSED = 0.7, 4.0


def rate_bounds(problem: Problem, reception: Reception) -> "Bounds":
    """The bounds of one instance, in a unit that leaves every coefficient near 1 or below.

    With b = S / (I T) and W = sqrt(b) dY, R_k >= R_k(0) + Re<c, W_k> - |W_k|^2, where c is
    2 Y / (T sqrt(b)) for the own beam and -2 sqrt(b) Y for the others.
    """
    from unfold_irs.solvers.methods.cone_programs import Bounds

    amplitudes, signal, interference, nats = (
        x[0].numpy()
        for x in (reception.amplitudes, reception.signal, reception.interference, reception.nats)
    )
    total = signal + interference
    root = np.sqrt(signal / interference / total)
    own = np.divide(1, total * root, out=np.zeros_like(root), where=root > 0)
    slopes = 2 * amplitudes * np.where(problem.membership.numpy(), own[:, None], -root[:, None])
    unit = min(1.0, float(nats.max())) or 1.0
    return Bounds(nats / unit, slopes, root / unit, unit)


class _Search:
    """The best point so far of one instance, and the two steps from it."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self.problem, self.objective = problem, rate_objective_of(problem, "socp")
        self.point = self._at_best_power(start)
        self.merit = float(self.objective.merit(problem, self.point))
        self.pull = 0.0

    def step_beams(self) -> bool | None:
        """Whether the step was kept; None if the solver failed."""
        (program, _), bounds, goal = self._model()
        channel = effective_channel(self.problem, self.point.reflection)[0].numpy()
        beams = program.solve(self.point.beamformers[0].numpy(), channel, bounds, goal)
        if beams is None:
            return None
        return self._offer(self.point._replace(beamformers=torch.from_numpy(beams)[None]))

    def step_tiles(self) -> bool | None:
        """As `step_beams`. If the projection spoils a step, the next stays nearer the circle."""
        (_, program), bounds, goal = self._model()
        if goal.aim == "power":
            goal = goal._replace(floors=0 * goal.floors)
        lit = (self.problem.tx_irs @ self.point.beamformers)[0].mT
        paths = (self.problem.irs_user[0, :, None] * lit).numpy()
        tiles = program.solve(self.point.reflection[0].numpy(), paths, bounds, goal, self.pull)
        if tiles is None:
            return None
        reflection = project_reflection(torch.from_numpy(tiles)[None])
        kept = self._offer(self.point._replace(reflection=reflection))
        self.pull = (
            self.pull * _AFTER_KEPT if kept else max(self.pull * _AFTER_REFUSED, _FIRST_PULL)
        )
        return kept

    def _model(self) -> tuple[tuple["BeamProgram", "TileProgram"], "Bounds", "Goal"]:
        from unfold_irs.solvers.methods.cone_programs import Goal, programs_for

        problem, reception = self.problem, reception_at(self.problem, self.point)
        bounds, targets = rate_bounds(problem, reception), target_nats(problem)[0].numpy()
        # Never above the present rates, so that staying is feasible.
        present = worst_in_group(problem, reception.nats)[0].numpy()
        floors = np.minimum(targets * (1 + MARGIN), present) / bounds.bend
        if nearness(problem, reception.nats) < 1:
            goal = Goal("ratio", targets / targets.max(), 0 * floors)
        elif (shares := self.objective.shares(problem)) is None:
            goal = Goal("sum", (problem.weights / problem.weights.max()).numpy(), floors)
        else:
            goal = Goal("ratio" if self.objective.maximised else "power", shares[0].numpy(), floors)
        sizes = (tuple(problem.groups.tolist()), goal.aim, problem.num_antennas, problem.num_tiles)
        return programs_for(*sizes, threading.get_ident()), bounds, goal

    def _offer(self, point: Point) -> bool:
        point = self._at_best_power(point)
        merit = float(self.objective.merit(self.problem, point))
        if kept := merit >= self.merit:
            self.point, self.merit = point, merit
        return kept

    def _at_best_power(self, point: Point) -> Point:
        beams = normalise(point.beamformers, (1, 2)) * self.problem.power.sqrt()
        return self.objective.rescale(self.problem, Point(beams, point.reflection))


def _alternate(problem: Problem, start: Point, limit: int, tolerance: float) -> tuple[Run, bool]:
    """The run on one instance, and whether it ended because the solver failed."""
    search, converged, failed = _Search(problem, start), False, False
    merits = [search.merit]
    while len(merits) <= limit and np.isfinite(search.merit) and not (converged or failed):
        beams, tiles = search.step_beams(), search.step_tiles()
        merits.append(search.merit)
        if merits[-1] - merits[-2] < tolerance * (min(1, abs(merits[-1])) or 1):
            failed = None in (beams, tiles)
            converged = not failed and (tiles or search.pull > _MOST_PULL)
    iterations, history = torch.tensor([len(merits) - 1]), problem.power.new_tensor([merits])
    return Run(search.point, iterations, torch.tensor([converged]), history), failed


@torch.no_grad()
def run(problem: Problem, request: Request) -> Run:
    """One instance after another, on one CPU thread and in double precision."""
    limit = default(request.max_iterations, MAX_ITERATIONS)
    tolerance, cpu = default(request.tolerance, TOLERANCE), torch.device("cpu")
    precise = problem.detach().to(cpu, PRECISION)
    given = (convert(x.detach(), cpu, PRECISION) for x in starting_point(problem, request))
    beams, tiles = project(precise, Point(*given))
    outcomes = [
        _alternate(precise[b], Point(beams[b, None], tiles[b, None]), limit, tolerance)
        for b in range(len(problem))
    ]
    if failed := [request.offset + b for b, (_, has_failed) in enumerate(outcomes) if has_failed]:
        warn_caller(
            f"socp: Clarabel failed on instances {failed}. They keep their best points so far, "
            "and are not marked as converged",
            RuntimeWarning,
        )
    point, iterations, converged, history = join(of_equal_length([run for run, _ in outcomes]))
    device, real = problem.device, problem.power.dtype
    return Run(
        Point(*(convert(x, device, problem.dtype) for x in point)),
        iterations.to(device),
        converged.to(device),
        convert(history, device, real) if request.history and history is not None else None,
    )


METHOD = Method(
    run, ("max_iterations", "tolerance"), lambda _: "socp runs on CVXPY", backend="cvxpy"
)

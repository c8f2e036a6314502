"""The race that a request asks for: its network, its backend and its random starts."""

import functools
from typing import TYPE_CHECKING

import numpy as np
import torch

from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import draws_of_size, sizes_of
from unfold_irs.kernels.preconditioned.interface import CAUTIOUS, LEARNED, Entrants
from unfold_irs.nn.checks import require_feasible
from unfold_irs.nn.convention import uncompiled
from unfold_irs.nn.operations.view import LazyModule
from unfold_irs.nn.unfolded import UnfoldedAPG
from unfold_irs.preconditioned.entrants import LAST_LAYER, Course, Finish, Race
from unfold_irs.preconditioned.layer import PreconditionedLayer
from unfold_irs.preconditioned.halving import TorchRace
from unfold_irs.solvers.backend import KERNEL_BRIDGE
from unfold_irs.solvers.methods.networks import frozen, kernel_obstacle, network_for
from unfold_irs.solvers.request import Request

if TYPE_CHECKING:
    from unfold_irs.preconditioned.compiled import CompiledRace

_shared_draws = functools.lru_cache(maxsize=2)(draws_of_size)  # a tenth of a short `refined`
_COMPILED = LazyModule("unfold_irs.preconditioned.compiled")


def obstacle(weights: UnfoldedAPG | None) -> str | None:
    """Why the compiled race cannot stand in for ``weights``, or None."""
    reason = kernel_obstacle(weights, PreconditionedLayer)
    if weights and not reason and len({layer.adaptive for layer in weights.layers}) > 1:
        return "the network mixes adaptive and plain layers, which no kernel mirrors"
    return reason


def tables_offered(weights: UnfoldedAPG | None) -> tuple[int, ...]:
    """The tables that entrants can run with, the most cautious last; plain layers have one."""
    return (LEARNED, CAUTIOUS) if _is_adaptive(weights) else (LEARNED,)


def _is_adaptive(weights: UnfoldedAPG | None) -> bool:
    return weights is None or getattr(uncompiled(weights.layers[0]), "adaptive", False)


def race_for(problem: Problem, request: Request) -> Race:
    """The race through the first ``request.max_iterations`` layers of ``request.weights``."""
    if request.compiled:
        return compiled_race(problem, request)
    network = network_for("preconditioned", problem, request.weights)

    def race(entrants: Entrants, course: Course, guesses: Point | None = None) -> Finish:
        with frozen(network) as view:
            in_torch = TorchRace(problem, view, request.max_iterations, request.history)
            finish = in_torch(entrants, course, guesses)
        if obstacle(request.weights) and course.end == LAST_LAYER:
            require_feasible(network, problem, finish.winners[0])
        return finish

    return race


def compiled_race(problem: Problem, request: Request) -> "CompiledRace":
    """`race_for`, on the kernel."""
    batch = KERNEL_BRIDGE.batch_for(problem, request)
    network = network_for("preconditioned", problem, request.weights)
    tables = (_COMPILED.tables_of if request.weights else _shipped_tables)(
        network, batch.power.dtype
    )
    if request.max_iterations is not None:
        tables = np.ascontiguousarray(tables[:, : request.max_iterations])
    adaptive = _is_adaptive(request.weights)
    return _COMPILED.CompiledRace(batch, tables, adaptive, request.threads, request.history)


@functools.cache
def _shipped_tables(network: UnfoldedAPG, dtype: np.dtype) -> np.ndarray:
    return _COMPILED.tables_of(network, dtype)


def as_guess(problem: Problem, point: Point) -> Point:
    """``point`` as each instance's only guess."""
    beams = point.beamformers * problem.power.rsqrt()[:, None, None]
    return Point(beams[:, None], point.reflection[:, None])


def random_guesses(problem: Problem, entrants: Entrants, seed: int) -> Point | None:
    """A random point for each guess that ``entrants`` name.

    All instances get the same ones, so that no answer depends on its place in the batch.
    """
    count = max(entrants.source.tolist()) + 1
    if count <= 0:
        return None
    draws = _shared_draws(sizes_of(problem), count, seed)
    return Point(*(torch.from_numpy(x[None]).to(problem.device) for x in draws))

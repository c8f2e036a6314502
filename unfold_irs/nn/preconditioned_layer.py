"""The curvature-aware layer."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold_irs.core.algebra import normalise
from unfold_irs.core.checks import require_choice, require_positive
from unfold_irs.core.newton_step import Iterate, Knobs, first_iterate, newton_step
from unfold_irs.core.problem import Point, Problem, conform_point, where_point
from unfold_irs.core.projections import project_reflection
from unfold_irs.core.rates import receive, weighted_sum
from unfold_irs.nn.convention import Memory

_DEFAULTS = {
    "tau": 1.2,
    "recall": 3.0,
    "floor": 0.05,
    "push": 1.0,
    "signal_curvature": 0.5,
    "beam_damping": 1.0,
    "beam_damping_floor": 1e-3,
    "beam_momentum": 0.3,
    "tile_damping_size": 0.3,
    "tile_damping_radial": 0.3,
    "tile_damping_mean": 0.3,
    "tile_momentum": 0.3,
}


class Progress(NamedTuple):
    """The state of a stack: the current iterate and the best one so far, with unit-power beams."""

    iterate: Iterate
    rate: Tensor  #: [B], bit/s/Hz
    best: Point
    best_rate: Tensor  #: [B], bit/s/Hz


class PreconditionedLayer(nn.Module):
    """One damped Gauss-Newton step in the beams F [B, N, G] and the phases [B, M] together.

    It maximises -sum_kl c_kl |dY_kl - t_kl|^2 less damping terms, where dY is linear in the step
    and (c, t) model the rates around the point (docs/method.md). The cost is linear in M, and the
    output is feasible, at full power.

    Called alone it has no memory and may lower the rate. In an `UnfoldedAPG` it also has momentum
    and remembers which users were worst, and the network answers with its best iterate.

    Args:
        learnable: make the settings a parameter. Otherwise they are a buffer.
        settings: starting values for any of the dimensionless fields of `Knobs`.
    """

    log_settings: Tensor
    #: A stack of these answers with its best iterate.
    keeps_best = True
    #: The method of `solve` that runs such a stack.
    method = "preconditioned"

    def __init__(self, *, learnable: bool = True, **settings: float) -> None:
        super().__init__()
        for name in settings:
            require_choice("setting", name, Knobs._fields)
        values = [require_positive(name, (_DEFAULTS | settings)[name]) for name in Knobs._fields]
        if learnable:
            self.log_settings = nn.Parameter(torch.tensor(values).log())
        else:
            self.register_buffer("log_settings", torch.tensor(values).log())

    def settings(self) -> Tensor:
        """[12], in the order of `Knobs`."""
        return self.log_settings.real.exp()

    def named_settings(self) -> dict[str, float]:
        """The current settings as plain numbers."""
        return dict(zip(Knobs._fields, self.settings().tolist(), strict=True))

    def forward(self, problem: Problem, point: Point, memory: Memory | None = None) -> Point:
        """The next point. ``memory`` carries the momentum and the attention between layers."""
        memory = {} if memory is None else memory
        state = self.begin(problem, conform_point(problem, point))
        names = ("beam_move", "tile_move", "scores")
        recalled = {name: memory[name] for name in names if name in memory}
        state = state._replace(iterate=state.iterate._replace(**recalled))
        iterate = self.advance(problem, state, self.settings()).iterate
        memory.update({name: getattr(iterate, name) for name in names})
        return _at_full_power(problem, iterate.beams, iterate.reflection)

    @staticmethod
    def begin(problem: Problem, point: Point) -> Progress:
        """The state at ``point``, made feasible and raised to full power, which lowers no rate."""
        beams = normalise(point.beamformers * problem.power.rsqrt()[:, None, None], (1, 2))
        iterate = first_iterate(problem, beams, project_reflection(point.reflection))
        rate = _rate(problem, iterate)
        return Progress(iterate, rate, Point(iterate.beams, iterate.reflection), rate)

    @staticmethod
    def advance(problem: Problem, state: Progress, settings: Tensor) -> Progress:
        """One layer on a state from `begin`."""
        iterate = newton_step(problem, state.iterate, Knobs(*settings.to(problem.power).unbind()))
        rate = _rate(problem, iterate)
        better = rate > state.best_rate
        best = where_point(better, Point(iterate.beams, iterate.reflection), state.best)
        return Progress(iterate, rate, best, rate.where(better, state.best_rate))

    @staticmethod
    def answer(problem: Problem, state: Progress) -> Point:
        """The best point so far."""
        return _at_full_power(problem, *state.best)


def _rate(problem: Problem, iterate: Iterate) -> Tensor:
    return weighted_sum(problem, receive(problem, iterate.channel @ iterate.beams))


def _at_full_power(problem: Problem, beams: Tensor, reflection: Tensor) -> Point:
    return Point(beams * problem.power.sqrt()[:, None, None], reflection)

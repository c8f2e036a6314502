"""What the author of a layer needs. All of it is differentiable and follows the problem's goal.

Gradients are d/d(conj x), as in the paper; PyTorch's ``.grad`` is twice that. ``tau``, the
sharpness of the smoothed minimum, is a positive number or [B], per nat.
"""

import torch
from torch import Tensor

from unfold_irs.core import objectives, projections, rates
from unfold_irs.core.checks import per_instance, require_choice, require_positive
from unfold_irs.core.constants import NATS_PER_BIT
from unfold_irs.core.points import conform_point, shaped_point
from unfold_irs.core.problem import Point, Problem
from unfold_irs.core.starts import random_point
from unfold_irs.core.states import first_state, mean_over_states
from unfold_irs.core.step_scale import beam_scale, tile_scale
from unfold_irs.nn.operations.evaluation import Definition, Evaluation
from unfold_irs.nn.operations.projection import Projection
from unfold_irs.nn.operations.start import informed_point
from unfold_irs.nn.outage import outage_nats


def initial_point(problem: Problem, start: str = "informed", *, seed: int = 0) -> Point:
    """A feasible start at full power: beams [B, N, G] and unit-modulus tiles [B, M].

    Args:
        start: ``"informed"`` (the surface aimed at the users, then zero-forcing), or
            ``"random"`` for Gaussian beams and uniform phases.
        seed: of the random start. Instance b gets the same draw whatever the batch size.
    """
    require_choice("start", start, ("informed", "random"))
    return informed_point(problem) if start == "informed" else random_point(problem, seed)


def objective_of(problem: Problem) -> objectives.Objective:
    """The goal of ``problem``, on the compiled rates wherever it has no closed forms."""
    return objectives.objective_of(problem, user_nats)


def user_nats(problem: Problem, point: Point) -> Tensor:
    """`user_rates` in nats."""
    if problem.outage is not None:
        return outage_nats(problem, point)
    return user_rates(problem, point) * NATS_PER_BIT


def user_rates(problem: Problem, point: Point) -> Tensor:
    """log2(1 + |Y_k,g(k)|^2 / I_k) for every user: [B, K], bit/s/Hz.

    With ``outage``, every rate is the one that holds in all but that share of the errors.
    """
    return _rates("user_rates", _users, problem, point)


def group_rates(problem: Problem, point: Point) -> Tensor:
    """The worst user's rate in every group, unweighted: [B, G], bit/s/Hz.

    On a `Problem.smoothed`, as your own objective gets while a solver steps, the minimum is soft.
    """
    return _rates("group_rates", _groups, problem, point)


def sum_rate(problem: Problem, point: Point) -> Tensor:
    """sum_g weight_g `group_rates`_g: [B], bit/s/Hz."""
    return _rates("sum_rate", _weighted_sum, problem, point)


@torch.no_grad()
def merit(problem: Problem, point: Point) -> Tensor:
    """What points are ranked by, [B]: see `Objective.merit`. It carries no gradient."""
    operation = Evaluation("merit", _merit, None, takes_nan=True)
    way = operation.definition if problem.extensions else operation.compiled
    return way(problem, *shaped_point(problem, point), None)[0]


def smoothed_objective(problem: Problem, point: Point, tau: Tensor | float = 50.0) -> Tensor:
    """What gradient steps climb: [B], in nats.

    For the sum it is -sum_g weight_g logsumexp_{k in g}(-tau R_k) / tau. ``max_min`` and
    ``min_power`` take one such minimum over all users, ``min_rate`` adds a penalty, and your own
    objective is taken with soft minima in its `group_rates` and `sum_rate`.
    """
    return _at_tau("smoothed_objective", _smoothed, problem, point, tau)[0]


def gradients(problem: Problem, point: Point, tau: Tensor | float = 50.0) -> Point:
    """`beam_gradient` [B, N, G] and `reflection_gradient` [B, M], both at ``point``."""
    in_beams, in_tiles = _at_tau("gradients", _gradients, problem, point, tau)
    return Point(in_beams, mean_over_states(problem, in_tiles))


def beam_gradient(problem: Problem, point: Point, tau: Tensor | float = 50.0) -> Tensor:
    """The gradient of `smoothed_objective` in F: Z^H D, complex [B, N, G], in nats per sqrt(watt).

    D_kl = w_k Y_kl (1/T_k - [l != g(k)] / I_k), with w_k the objective's slope in R_k.
    """
    return gradients(problem, point, tau).beamformers


def reflection_gradient(problem: Problem, point: Point, tau: Tensor | float = 50.0) -> Tensor:
    """The gradient of `smoothed_objective` in theta, complex [B, M], in nats.

    It is the row sums of (irs_user^H D) * conj(tx_irs @ F), with D as in `beam_gradient`.
    """
    return gradients(problem, point, tau).reflection


def step_scale(problem: Problem, point: Point, tau: Tensor | float = 50.0) -> tuple[Tensor, Tensor]:
    """Steps that suit ``point``: [B] for F, in watts per nat, and [B] for theta, per nat.

        scale = 1 / (sum_kl c_kl |dY_kl|^2 / |g|^2 + 0.1 |g| / |x|)

    Here g is the gradient in the block x less its radial part, dY the change of Y along g, and
    c_kl is w_k / T_k for a user's own beam and w_k S_k / (T_k I_k) for the others. For your own
    objective, the gradient's change over a short move stands in for the sum. A factor near 1 on
    the scale suits any size and power.
    """
    if problem.states > 1:  # they share the step of theta, and the kernel takes one at a time
        (scales,) = _scales(
            problem, conform_point(problem, point), per_instance("tau", tau, problem.power)
        )
    else:
        (scales,) = _at_tau("step_scale", _scales, problem, point, tau)
    return scales[:, 0], scales[:, 1]


def project(problem: Problem, point: Point) -> Point:
    """The feasible point nearest to ``point``: `project_beams` and `project_reflection`."""
    if problem.feasible_set is not None:
        return projections.project(problem, conform_point(problem, point))
    beams, tiles = shaped_point(problem, point)
    beams, tiles = Projection()(problem, beams, mean_over_states(problem, tiles))
    return Point(beams, first_state(problem, tiles))


def project_beams(problem: Problem, beamformers: Tensor) -> Tensor:
    """sqrt(P) F / max(|F|, sqrt(P)), or the ``feasible_set``'s own: [B, N, G] in sqrt(watt)."""
    point = shaped_point(problem, (beamformers, problem.irs_user[:, 0]))
    if problem.feasible_set is not None:
        return problem.feasible_set.project_beams(problem, conform_point(problem, point)[0])
    return Projection()(problem, point.beamformers, None)[0]


def project_reflection(problem: Problem, reflection: Tensor) -> Tensor:
    """theta / |theta|, with 0 going to 1, or the ``feasible_set``'s own: complex [B, M]."""
    beams = problem.direct.new_zeros(problem.batch_size, problem.num_antennas, problem.num_groups)
    point = shaped_point(problem, (beams, reflection))
    if problem.feasible_set is not None or problem.states > 1:
        return projections.project_tiles(problem, conform_point(problem, point).reflection)
    return Projection()(problem, None, point.reflection)[0]


def rescale(problem: Problem, point: Point) -> Point:
    """For ``min_power``, ``point`` at the least power that meets the rates, or at the cap.

    Other objectives leave it as it is. A layer that should serve them all ends with this.
    """
    return objective_of(problem).rescale(problem, conform_point(problem, point))


def _rates(quantity: str, definition: Definition, problem: Problem, point: Point) -> Tensor:
    if problem.outage is not None:
        return definition(problem, point, problem.smoothing)[0]
    inputs = (*shaped_point(problem, point), problem.smoothing)
    return Evaluation(quantity, definition, None).compiled(problem, *inputs)[0]


def _at_tau(
    quantity: str, definition: Definition, problem: Problem, point: Point, tau: Tensor | float
) -> tuple[Tensor, ...]:
    if isinstance(tau, int | float):
        operation, taus = Evaluation(quantity, definition, require_positive("tau", tau)), None
    else:
        operation, taus = (
            Evaluation(quantity, definition, None),
            per_instance("tau", tau, problem.power),
        )
    has_closed_forms = isinstance(problem.objective, str) and problem.outage is None
    way = operation.compiled if has_closed_forms else operation.definition
    return way(problem, *shaped_point(problem, point), taus)


# The definitions, at a checked point.


def _nats(problem: Problem, point: Point) -> Tensor:
    if problem.outage is not None:
        return outage_nats(problem, point)
    return rates.user_nats(problem, point)


def _merit(problem: Problem, point: Point, _: None) -> tuple[Tensor]:
    return (objective_of(problem).merit(problem, point),)


def _users(problem: Problem, point: Point, _: Tensor | None) -> tuple[Tensor]:
    return (_nats(problem, point) / NATS_PER_BIT,)


def _groups(problem: Problem, point: Point, tau: Tensor | None) -> tuple[Tensor]:
    return (rates.group_nats(problem, _nats(problem, point), tau) / NATS_PER_BIT,)


def _weighted_sum(problem: Problem, point: Point, tau: Tensor | None) -> tuple[Tensor]:
    return ((_groups(problem, point, tau)[0] * problem.weights).sum(1),)


def _smoothed(problem: Problem, point: Point, tau: Tensor | float) -> tuple[Tensor]:
    return (objective_of(problem).smoothed(problem, point, tau),)


def _gradients(problem: Problem, point: Point, tau: Tensor | float) -> Point:
    here = objectives.Gradient(problem, objective_of(problem), point, tau)
    return Point(here.in_beams(), here.in_tiles())


def _scales(problem: Problem, point: Point, tau: Tensor | float) -> tuple[Tensor]:
    here = objectives.Gradient(problem, objective_of(problem), point, tau)
    scales = beam_scale(here, here.in_beams()), tile_scale(here, here.in_tiles())
    return (torch.stack(scales, 1),)

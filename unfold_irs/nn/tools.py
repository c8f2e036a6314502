"""What the author of a layer needs. All of it is differentiable and follows the problem's goal.

Gradients are d/d(conj x), as in the paper; PyTorch's ``.grad`` is twice that. ``tau``, the
sharpness of the smoothed minimum, is a positive number or [B], per nat.
"""

from torch import Tensor

from unfold_irs.core import objectives, projections, rates
from unfold_irs.core.checks import per_instance, require_positive
from unfold_irs.core.constants import NATS_PER_BIT
from unfold_irs.core.problem import Point, Problem, conform_point
from unfold_irs.core.slope import Slope
from unfold_irs.core.step_scale import beam_scale, tile_scale


def objective_of(problem: Problem) -> objectives.Objective:
    """The goal of ``problem``, on the compiled rates wherever it has no closed forms."""
    return objectives.objective_of(problem, user_nats)


def user_nats(problem: Problem, point: Point) -> Tensor:
    """`user_rates` in nats."""
    return rates.user_nats(problem, conform_point(problem, point))


def user_rates(problem: Problem, point: Point) -> Tensor:
    """log2(1 + |Y_k,g(k)|^2 / I_k) for every user: [B, K], bit/s/Hz."""
    return user_nats(problem, point) / NATS_PER_BIT


def group_rates(problem: Problem, point: Point) -> Tensor:
    """The worst user's rate in every group, unweighted: [B, G], bit/s/Hz."""
    return rates.group_nats(problem, user_nats(problem, point)) / NATS_PER_BIT


def sum_rate(problem: Problem, point: Point) -> Tensor:
    """sum_g weight_g min_{k in g} R_k: [B], bit/s/Hz."""
    return (group_rates(problem, point) * problem.weights).sum(1)


def smoothed_objective(problem: Problem, point: Point, tau: Tensor | float = 50.0) -> Tensor:
    """What gradient steps climb: [B], in nats.

    For the sum it is -sum_g weight_g logsumexp_{k in g}(-tau R_k) / tau. ``max_min`` and
    ``min_power`` take one such minimum over all users, ``min_rate`` adds a penalty, and your own
    objective is taken as it is.
    """
    return objective_of(problem).smoothed(problem, *_checked(problem, point, tau))


def gradients(problem: Problem, point: Point, tau: Tensor | float = 50.0) -> Point:
    """`beam_gradient` [B, N, G] and `reflection_gradient` [B, M], both at ``point``."""
    slope = _slope(problem, point, tau)
    return Point(slope.in_beams(), slope.in_tiles())


def beam_gradient(problem: Problem, point: Point, tau: Tensor | float = 50.0) -> Tensor:
    """The gradient of `smoothed_objective` in F: Z^H D, complex [B, N, G], in nats per sqrt(watt).

    D_kl = w_k Y_kl (1/T_k - [l != g(k)] / I_k), with w_k the objective's slope in R_k.
    """
    return _slope(problem, point, tau).in_beams()


def reflection_gradient(problem: Problem, point: Point, tau: Tensor | float = 50.0) -> Tensor:
    """The gradient of `smoothed_objective` in theta, complex [B, M], in nats.

    It is the row sums of (irs_user^H D) * conj(tx_irs @ F), with D as in `beam_gradient`.
    """
    return _slope(problem, point, tau).in_tiles()


def step_scale(problem: Problem, point: Point, tau: Tensor | float = 50.0) -> tuple[Tensor, Tensor]:
    """Steps that suit ``point``: [B] for F, in watts per nat, and [B] for theta, per nat.

        scale = 1 / (sum_kl c_kl |dY_kl|^2 / |g|^2 + 0.1 |g| / |x|)

    Here g is the gradient in the block x less its radial part, dY the change of Y along g, and
    c_kl is w_k / T_k for a user's own beam and w_k S_k / (T_k I_k) for the others. For your own
    objective, the gradient's change over a short move stands in for the sum. A factor near 1 on
    the scale suits any size and power.
    """
    slope = _slope(problem, point, tau)
    return beam_scale(slope, slope.in_beams()), tile_scale(slope, slope.in_tiles())


def project(problem: Problem, point: Point) -> Point:
    """The feasible point nearest to ``point``: `project_beams` and `project_reflection`."""
    return projections.project(problem, conform_point(problem, point))


def project_beams(problem: Problem, beamformers: Tensor) -> Tensor:
    """sqrt(P) F / max(|F|, sqrt(P)), or the ``feasible_set``'s own: [B, N, G] in sqrt(watt)."""
    beams, _ = conform_point(problem, (beamformers, problem.irs_user[:, 0]))
    return projections.feasible_set_of(problem).project_beams(problem, beams)


def project_reflection(problem: Problem, reflection: Tensor) -> Tensor:
    """theta / |theta|, with 0 going to 1, or the ``feasible_set``'s own: complex [B, M]."""
    beams = problem.direct.new_zeros(problem.batch_size, problem.num_antennas, problem.num_groups)
    _, tiles = conform_point(problem, (beams, reflection))
    return projections.feasible_set_of(problem).project_reflection(problem, tiles)


def rescale(problem: Problem, point: Point) -> Point:
    """For ``min_power``, ``point`` at the least power that meets the rates, or at the cap.

    Other objectives leave it as it is. A layer that should serve them all ends with this.
    """
    return objective_of(problem).rescale(problem, conform_point(problem, point))


def _slope(problem: Problem, point: Point, tau: Tensor | float) -> Slope:
    return Slope(problem, objective_of(problem), *_checked(problem, point, tau))


def _checked(problem: Problem, point: Point, tau: Tensor | float) -> tuple[Point, Tensor | float]:
    if isinstance(tau, int | float):
        return conform_point(problem, point), require_positive("tau", tau)
    return conform_point(problem, point), per_instance("tau", tau, problem.power)

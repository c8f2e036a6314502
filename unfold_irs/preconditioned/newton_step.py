"""A damped Gauss-Newton step in the beams and the phases together. See docs/preconditioned.md.

Beams are in units of sqrt(P) here, and sqrt(P) is folded into the channel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, adjoint, conj, negligible, normalise
from unfold_irs.core.objectives import RateObjective
from unfold_irs.core.power_control import reception_with
from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import Reception, receive, scaled_channel, softmax_in_group, sum_in_group
from unfold_irs.core.torch_internals import unwrap
from unfold_irs.kernels.preconditioned.interface import (
    CG_TOLERANCE,
    GUARD,
    MOST_CG_STEPS,
    PLAIN_CG_STEPS,
    Extras,
    Knobs,
)
from unfold_irs.preconditioned.multipliers import Aims, aims_of, group_multipliers, levelled_powers
from unfold_irs.preconditioned.stiffness import Stiffness
from unfold_irs.preconditioned.subsets import served_groups

__all__ = ["Iterate", "Knobs", "Recall", "first_iterate", "newton_step"]


class Recall(NamedTuple):
    """What a step remembers of the steps before it."""

    beam_move: Tensor  #: [B, N, G]
    tile_move: Tensor  #: [B, M], about radians
    signal_turn: Tensor  #: [B, K], about radians
    scores: Tensor  #: [B, K], logits of the attention
    duals: Tensor  #: [B, G], see `group_multipliers`
    lifts: Tensor  #: [B, G]


class Iterate(NamedTuple):
    """A point, what is received there, and what is remembered."""

    beams: Tensor  #: [B, N, G]
    reflection: Tensor  #: [B, M]
    channel: Tensor  #: sqrt(P) Z, [B, K, N]
    reception: Reception
    recall: Recall


class _Model(NamedTuple):
    """The local objective -sum_kl curvature_kl |dY_kl - target_kl|^2, less the cost of power."""

    curvature: Tensor  # [B, K, G]
    target: Tensor  # [B, K, G]
    price: Tensor  # [B, 1, 1], the multiplier of the power budget
    damping: Tensor  # [B, 1, 1]


def first_iterate(problem: Problem, beams: Tensor, reflection: Tensor) -> Iterate:
    """An iterate with nothing to remember."""
    channel = scaled_channel(problem, reflection)
    reception = receive(problem, channel @ beams)
    users, groups = reception.signal, beams.real[:, 0]
    blanks = (torch.zeros_like(x) for x in (beams, reflection.real, users, users, groups, groups))
    return Iterate(beams, reflection, channel, reception, Recall(*blanks))


def newton_step(
    problem: Problem,
    objective: RateObjective,
    iterate: Iterate,
    knobs: Knobs[Tensor],
    extras: Extras[Tensor],
    adaptive: bool,
) -> Iterate:
    """Turn the tiles as if the beams followed, fit the beams to the result, and level the powers.

    Every setting is [B or 1, 1].
    """
    before, recall = iterate.reception.amplitudes, iterate.recall
    loads = abs2(iterate.beams).sum(1)
    load = loads.sum(1, keepdim=True) + negligible(loads)
    served = served_groups(problem, loads)
    aims = aims_of(problem, objective, served, extras)
    model, recall = _local_model(problem, aims, iterate, loads, load, knobs, extras)
    drift = knobs.beam_momentum[..., None] * recall.beam_move
    drift = drift - model.price / model.damping * iterate.beams

    miss = model.target - iterate.channel @ drift
    angle = _tile_step(problem, iterate, model, miss, knobs, adaptive)
    shrink = (1 + angle.square()).rsqrt()
    reflection = iterate.reflection * torch.complex(shrink, angle * shrink)
    reflection = reflection * abs2(reflection).rsqrt()

    channel = scaled_channel(problem, reflection)
    beams = iterate.beams + drift
    stiffness = Stiffness(channel, model.curvature, model.damping)
    beams = beams + stiffness.fit(before + model.target - channel @ beams)
    beams = normalise(beams, (1, 2)) * load.sqrt()[..., None]

    fitted = receive(problem, channel @ beams)
    factors = levelled_powers(problem, aims, fitted, extras.levelling)
    load = (abs2(beams).sum(1) * factors).sum(1) + negligible(loads)
    levelled = reception_with(problem, fitted.gains, factors)
    factors = factors * objective.power_factor(problem, levelled, load)[:, None]
    # A faded beam is cut off: its subnormal numbers are slow, and its gradient overflows.
    scale = (factors.sqrt() * served)[:, None]
    reception = receive(problem, fitted.amplitudes * scale)

    old, new = ((x * problem.membership).sum(2) for x in (before, reception.amplitudes))
    recall = recall._replace(
        beam_move=(beams - iterate.beams) * served[:, None],
        tile_move=angle * shrink,
        signal_turn=(new * conj(old)).imag / (abs2(new) + abs2(new - old) + negligible(new)),
    )
    return Iterate(beams * scale, reflection, channel, reception, recall)


def _local_model(
    problem: Problem,
    aims: Aims,
    iterate: Iterate,
    loads: Tensor,
    load: Tensor,
    knobs: Knobs[Tensor],
    extras: Extras[Tensor],
) -> tuple[_Model, Recall]:
    own, groups, reception, recall = problem.membership, problem.groups, *iterate[3:]
    interference = reception.interference
    inverse_total = 1 / (reception.signal + interference)
    saturation = reception.signal * inverse_total
    harm = saturation / interference
    size = own.sum(0)

    # At low SNR rates differ little in nats; dividing by the saturation keeps tau scale-free.
    mean_saturation = (sum_in_group(problem, saturation) / size)[:, groups]
    standing = reception.nats / (mean_saturation + GUARD)
    scores = knobs.recall / (1 + knobs.recall) * recall.scores - knobs.tau * standing
    in_group = softmax_in_group(problem, scores - extras.tau_now * standing)
    remembered = (recall.duals, recall.lifts, extras.floor_gain)
    multipliers, duals, lifts = group_multipliers(
        problem, aims, reception, in_group * harm, loads / load, *remembered
    )
    attention = in_group * multipliers[:, groups]

    floor = knobs.floor * (multipliers / size)[:, groups]
    care = attention + floor + GUARD
    own_curvature = inverse_total * knobs.signal_curvature
    curvature = care[..., None] * own_curvature[..., None].where(own, harm[..., None]) + GUARD**2
    grow = attention / (care * knobs.signal_curvature)
    shrink = (attention + floor * knobs.push) / care
    turn = (extras.phase_momentum * recall.signal_turn)[..., None] * own
    stretch = grow[..., None].where(own, -shrink[..., None])
    target = reception.amplitudes * torch.complex(stretch, turn)

    price = ((attention * harm).sum(1, keepdim=True) + GUARD) / load
    activity = (attention * saturation).sum(1, keepdim=True) / load
    damping = knobs.beam_damping * price + knobs.beam_damping_floor * activity
    model = _Model(curvature, target, price[..., None], damping[..., None])
    return model, recall._replace(scores=scores, duals=duals, lifts=lifts)


def _tile_step(
    problem: Problem,
    iterate: Iterate,
    model: _Model,
    miss: Tensor,
    knobs: Knobs[Tensor],
    adaptive: bool,
) -> Tensor:
    """Conjugate gradients on (damping + Re J^H W J) angle = Re J^H W miss + momentum."""
    stiffness = Stiffness(iterate.channel, model.curvature, model.damping)
    scaled = iterate.reflection * problem.power.sqrt()[:, None]
    lit = (iterate.beams.mT @ problem.tx_irs.mT) * scaled[:, None]

    def pull_back(amplitudes: Tensor) -> Tensor:
        """The conjugate of J^H W amplitudes, which spares conjugating the large arrays."""
        return ((adjoint(stiffness.resist(amplitudes)) @ problem.irs_user) * lit).sum(1)

    pull = pull_back(miss)
    strength = abs2(pull)
    mean_square = strength.mean(1, keepdim=True) + GUARD**2
    damping = (
        knobs.tile_damping_size * (strength + 1e-4 * mean_square).sqrt()
        + knobs.tile_damping_radial * pull.real.relu()
        + knobs.tile_damping_mean * mean_square.sqrt()
    )
    residual = damping * knobs.tile_momentum * iterate.recall.tile_move - pull.imag
    direction = residual / damping
    size = (residual * direction).sum(1, keepdim=True)
    guard, enough = 1e-6 * size + GUARD, CG_TOLERANCE * size
    angle, going = torch.zeros_like(residual), torch.ones_like(size, dtype=torch.bool)
    for _ in range(MOST_CG_STEPS if adaptive else PLAIN_CG_STEPS):
        moved = problem.irs_user @ (lit * direction[:, None]).mT
        product = damping * direction + pull_back(moved).real
        length = going * size / ((direction * product).sum(1, keepdim=True).abs() + guard)
        angle = angle + length * direction
        residual = residual - length * product
        scaled_residual = residual / damping
        size, previous = (residual * scaled_residual).sum(1, keepdim=True), size
        direction = scaled_residual + size / (previous + guard) * direction
        if adaptive:
            going = going & (size > enough)
            if not torch.compiler.is_compiling() and not unwrap(going).any():
                break
    return angle

"""A damped Gauss-Newton step in the beams and the phases together. See docs/preconditioned.md.

Beams are in units of sqrt(P) here, and sqrt(P) is folded into the channel. The objective enters
only by its `_Aims`: they set how much each group counts in the step, and the powers after it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, adjoint, conj, negligible, normalise
from unfold_irs.core.objectives import RateObjective
from unfold_irs.core.objectives.targets import target_nats
from unfold_irs.core.power_control import levelling_factors, reception_with
from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import (
    Reception,
    receive,
    scaled_channel,
    softmax_in_group,
    sum_in_group,
    worst_in_group,
)
from unfold_irs.core.torch_internals import unwrap
from unfold_irs.kernels.preconditioned.interface import (
    CG_TOLERANCE,
    GUARD,
    MOST_CG_STEPS,
    MOST_FACTOR,
    MOST_LIFT,
    MULTIPLIER_ROUNDS,
    MULTIPLIER_STEP,
    PLAIN_CG_STEPS,
    Extras,
    Knobs,
)
from unfold_irs.preconditioned.stiffness import Stiffness
from unfold_irs.preconditioned.subsets import served_groups

__all__ = ["Iterate", "Knobs", "Recall", "first_iterate", "newton_step"]


class Recall(NamedTuple):
    """What a step remembers of the steps before it."""

    beam_move: Tensor  #: [B, N, G]
    tile_move: Tensor  #: [B, M], about radians
    signal_turn: Tensor  #: [B, K], about radians
    scores: Tensor  #: [B, K], logits of the attention
    duals: Tensor  #: [B, G], see `_group_multipliers`
    lifts: Tensor  #: [B, G]


class Iterate(NamedTuple):
    """A point, what is received there, and what is remembered."""

    beams: Tensor  #: [B, N, G]
    reflection: Tensor  #: [B, M]
    channel: Tensor  #: sqrt(P) Z, [B, K, N]
    reception: Reception
    recall: Recall


class _Aims(NamedTuple):
    """What the objective asks of the groups that have power."""

    weights: Tensor  #: [B, G]
    shares: Tensor  #: [B, G], the proportions in which rates are levelled
    balance: Tensor | float  #: [B, 1]; 1 levels the rates, and 0 leaves them to the weights
    floors: Tensor | None  #: [B, G], the SINR to keep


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
    aims = _aims_of(problem, objective, served, extras)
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
    factors = _levelled_powers(problem, aims, fitted, extras.levelling)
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
    aims: _Aims,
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
    relative_rate = reception.nats / (mean_saturation + GUARD)
    scores = knobs.recall / (1 + knobs.recall) * recall.scores - knobs.tau * relative_rate
    in_group = softmax_in_group(problem, scores - extras.tau_now * relative_rate)
    remembered = (recall.duals, recall.lifts, extras.floor_gain)
    multipliers, duals, lifts = _group_multipliers(
        problem, aims, reception, in_group * harm, loads / load, *remembered
    )
    attention = in_group * multipliers[:, groups]

    floor = knobs.floor * (multipliers / size)[:, groups]
    weight = attention + floor + GUARD
    own_curvature = inverse_total * knobs.signal_curvature
    curvature = weight[..., None] * own_curvature[..., None].where(own, harm[..., None]) + GUARD**2
    grow = attention / (weight * knobs.signal_curvature)
    shrink = (attention + floor * knobs.push) / weight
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


def _aims_of(
    problem: Problem, objective: RateObjective, served: Tensor, extras: Extras[Tensor]
) -> _Aims:
    """The aims for the ``served`` groups, [B, G] of ones and zeros."""
    floors = None
    if problem.min_rate is not None and objective.maximised:
        floors = torch.expm1(target_nats(problem) * (1 + extras.reserve)) * served
    shares = objective.shares(problem)
    if shares is not None:
        return _Aims((shares > 0) * served, shares * served, 1.0, floors)
    weights = problem.weights * served
    return _Aims(weights, (weights > 0) * served, extras.balance / (1 + extras.balance), floors)


def _group_multipliers(
    problem: Problem,
    aims: _Aims,
    reception: Reception,
    harm: Tensor,
    loads: Tensor,
    duals: Tensor,
    lifts: Tensor,
    floor_gain: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The groups' multipliers [B, G], and the new ``duals`` and ``lifts`` to remember.

    With levelled rates, the multipliers are those at which no group would trade power with
    another. As in uplink-downlink duality they are a Markov chain's stationary distribution.

    Args:
        harm: [B, K], each user's attention within its group, times S / (T I).
        loads: [B, G], the groups' shares of the power in use.
    """
    own = problem.membership
    flow = sum_in_group(problem, harm[..., None] * (reception.gains * ~own + loads[:, None]))
    outflow = flow.sum(2) + GUARD

    def implied(multipliers: Tensor) -> Tensor:
        return (multipliers[..., None] * flow).sum(1) / outflow

    counted = aims.shares > 0
    fair = (duals + GUARD) * counted / outflow
    for _ in range(MULTIPLIER_ROUNDS):
        fair = (fair + MULTIPLIER_STEP * (implied(fair) - fair)) * counted
    duals = fair * outflow
    duals = duals / (duals.sum(1, keepdim=True) + GUARD**2)
    mass = aims.weights.sum(1, keepdim=True)
    fair = fair / (fair.sum(1, keepdim=True) + GUARD**2) * mass + GUARD
    base = aims.weights * (fair / aims.weights.where(counted, 1)) ** aims.balance
    if aims.floors is None:
        return base, duals, lifts
    urgency = _shortfall(problem, aims.floors, reception) ** floor_gain * (aims.floors > 0)
    for _ in range(MULTIPLIER_ROUNDS):
        wanted = (implied(base + lifts) * urgency - base).clamp_min(0).minimum(MOST_LIFT * mass)
        lifts = lifts + MULTIPLIER_STEP * (wanted - lifts)
    return base + lifts, duals, lifts


def _levelled_powers(problem: Problem, aims: _Aims, reception: Reception, odds: Tensor) -> Tensor:
    """Factors [B, G] on the beams' powers, a step towards the rates of ``aims``."""
    sinr = worst_in_group(problem, reception.signal / reception.interference)
    factors = levelling_factors(sinr, aims.shares).clamp(1 / MOST_FACTOR, MOST_FACTOR)
    factors = factors**aims.balance
    if aims.floors is not None:
        # A group below its floor rises to it, and no group is levelled to below its floor.
        factors = factors.maximum(_shortfall(problem, aims.floors, reception))
    return factors ** (odds / (1 + odds))


def _shortfall(problem: Problem, floors: Tensor, reception: Reception) -> Tensor:
    sinr = worst_in_group(problem, reception.signal / reception.interference)
    return (floors / (sinr + GUARD)).clamp(1 / MOST_FACTOR, MOST_FACTOR)

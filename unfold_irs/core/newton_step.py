"""A damped Gauss-Newton step in the beams and the phases together. See docs/method.md.

Beams have unit power here, and sqrt(P) is folded into the channel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2, adjoint, normalise, regularised_inverse
from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import effective_channel, receive, softmax_in_group

CG_STEPS = 4
GUARD = 1e-12


class Knobs(NamedTuple):
    """The twelve positive, dimensionless settings of a step."""

    tau: Tensor  #: how strongly a low rate draws attention within its group
    recall: Tensor  #: odds of keeping the attention scores of earlier steps
    floor: Tensor  #: curvature granted to a user without attention
    push: Tensor  #: how far that user's interference is driven down
    signal_curvature: Tensor
    beam_damping: Tensor  #: times the price of power
    beam_damping_floor: Tensor
    beam_momentum: Tensor
    tile_damping_size: Tensor  #: times the size of the pull on a tile
    tile_damping_radial: Tensor  #: times its outward part
    tile_damping_mean: Tensor  #: times its root mean square over tiles
    tile_momentum: Tensor


class Iterate(NamedTuple):
    """A point, and what a step remembers of the steps before it."""

    beams: Tensor  #: [B, N, G]
    reflection: Tensor  #: [B, M]
    channel: Tensor  #: sqrt(P) Z, [B, K, N]
    beam_move: Tensor  #: [B, N, G]
    tile_move: Tensor  #: [B, M], about radians
    scores: Tensor  #: [B, K], logits of the attention


class _Model(NamedTuple):
    """The local objective -sum_kl curvature_kl |dY_kl - target_kl|^2, less the cost of power."""

    curvature: Tensor  # [B, K, G]
    target: Tensor  # [B, K, G]
    price: Tensor  # [B, 1, 1], the multiplier of the power budget
    damping: Tensor  # [B, 1, 1]
    scores: Tensor  # [B, K]


def first_iterate(problem: Problem, beams: Tensor, reflection: Tensor) -> Iterate:
    """An iterate with nothing to remember."""
    channel = _scaled_channel(problem, reflection)
    blanks = (torch.zeros_like(x) for x in (beams, reflection.real, channel.real[..., 0]))
    return Iterate(beams, reflection, channel, *blanks)


def newton_step(problem: Problem, iterate: Iterate, knobs: Knobs) -> Iterate:
    """Turn the tiles as if the beams followed, then fit the beams to the channel that results."""
    amplitudes = iterate.channel @ iterate.beams
    model = _local_model(problem, amplitudes, iterate.scores, knobs)
    drift = knobs.beam_momentum * iterate.beam_move - model.price / model.damping * iterate.beams

    angle = _tile_step(problem, iterate, model, model.target - iterate.channel @ drift, knobs)
    shrink = (1 + angle.square()).rsqrt()
    reflection = iterate.reflection * torch.complex(shrink, angle * shrink)
    reflection = reflection * abs2(reflection).rsqrt()

    channel = _scaled_channel(problem, reflection)
    beams = iterate.beams + drift
    miss = amplitudes + model.target - channel @ beams
    correction = adjoint(channel) @ _by_beam(_stiffness(channel, model), miss)
    beams = normalise(beams + correction * (1 / model.damping), (1, 2))
    return Iterate(beams, reflection, channel, beams - iterate.beams, angle * shrink, model.scores)


def _scaled_channel(problem: Problem, reflection: Tensor) -> Tensor:
    return effective_channel(problem, reflection) * problem.power.sqrt()[:, None, None]


def _local_model(problem: Problem, amplitudes: Tensor, scores: Tensor, knobs: Knobs) -> _Model:
    own, groups = problem.membership, problem.groups
    reception = receive(problem, amplitudes)
    inverse_total = 1 / (reception.signal + reception.interference)
    saturation = reception.signal * inverse_total
    harm = saturation / reception.interference
    size = own.sum(0)

    # At low SNR rates differ little in nats; dividing by the saturation keeps tau scale-free.
    mean_saturation = ((saturation[..., None] * own).sum(1) / size)[:, groups]
    standing = reception.nats / (mean_saturation + GUARD)
    scores = knobs.recall / (1 + knobs.recall) * scores - knobs.tau * standing
    attention = softmax_in_group(problem, scores) * problem.weights[groups]

    floor = knobs.floor * (problem.weights / size)[groups]
    care = attention + floor + GUARD
    own_curvature = inverse_total * knobs.signal_curvature
    curvature = care[..., None] * own_curvature[..., None].where(own, harm[..., None]) + GUARD**2
    grow = attention / (care * knobs.signal_curvature)
    shrink = (attention + floor * knobs.push) / care
    target = amplitudes * grow[..., None].where(own, -shrink[..., None])

    price = (attention * harm).sum(1) + GUARD
    damping = knobs.beam_damping * price + knobs.beam_damping_floor * (attention * saturation).sum(
        1
    )
    return _Model(curvature, target, price[:, None, None], damping[:, None, None], scores)


def _stiffness(channel: Tensor, model: _Model) -> Tensor:
    """W_l = (diag(1 / curvature_l) + Z Z^H / damping)^-1, [B, G, K, K]: what F cannot absorb."""
    root = model.curvature.sqrt().mT
    scale = root[..., :, None] * root[..., None, :]
    gram = channel @ adjoint(channel) * (1 / model.damping)
    return regularised_inverse(gram[:, None] * scale, 1.0) * scale


def _by_beam(stiffness: Tensor, amplitudes: Tensor) -> Tensor:
    """Column l of [B, K, G] times W_l."""
    return (stiffness * amplitudes.mT[:, :, None, :]).sum(-1).mT


def _tile_step(
    problem: Problem, iterate: Iterate, model: _Model, miss: Tensor, knobs: Knobs
) -> Tensor:
    """Conjugate gradients on (damping + Re J^H W J) angle = Re J^H W miss + momentum."""
    stiffness = _stiffness(iterate.channel, model)
    scaled = iterate.reflection * problem.power.sqrt()[:, None]
    lit = (iterate.beams.mT @ problem.tx_irs.mT) * scaled[:, None]

    def pull_back(amplitudes: Tensor) -> Tensor:
        """The conjugate of J^H W amplitudes, which spares conjugating the large arrays."""
        return ((adjoint(_by_beam(stiffness, amplitudes)) @ problem.irs_user) * lit).sum(1)

    pull = pull_back(miss)
    strength = abs2(pull)
    mean_square = strength.mean(1, keepdim=True) + GUARD**2
    damping = (
        knobs.tile_damping_size * (strength + 1e-4 * mean_square).sqrt()
        + knobs.tile_damping_radial * pull.real.relu()
        + knobs.tile_damping_mean * mean_square.sqrt()
    )
    residual = damping * knobs.tile_momentum * iterate.tile_move - pull.imag
    direction = residual / damping
    size = (residual * direction).sum(1, keepdim=True)
    guard = 1e-6 * size + GUARD
    angle = torch.zeros_like(residual)
    for _ in range(CG_STEPS):
        moved = problem.irs_user @ (lit * direction[:, None]).mT
        product = damping * direction + pull_back(moved).real
        length = size / ((direction * product).sum(1, keepdim=True).abs() + guard)
        angle = angle + length * direction
        residual = residual - length * product
        scaled_residual = residual / damping
        size, previous = (residual * scaled_residual).sum(1, keepdim=True), size
        direction = scaled_residual + size / (previous + guard) * direction
    return angle

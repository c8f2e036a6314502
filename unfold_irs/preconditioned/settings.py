"""A layer's settings: their fixed and initial values, and the features that learned ones follow."""

import torch
from torch import Tensor

from unfold_irs.core.algebra import abs2
from unfold_irs.core.problem import Problem
from unfold_irs.core.rates import Reception, sum_in_group, worst_in_group
from unfold_irs.kernels.preconditioned.interface import (
    AUDIBLE,
    GUARD,
    Extras,
    Features,
    Knobs,
    Room,
)
from unfold_irs.preconditioned.subsets import served_groups

#: Where a plain layer begins.
PLAIN_KNOBS = Knobs(
    tau=1.2,
    recall=3.0,
    floor=0.05,
    push=1.0,
    signal_curvature=0.5,
    beam_damping=1.0,
    beam_damping_floor=1e-3,
    beam_momentum=0.3,
    tile_damping_size=0.3,
    tile_damping_radial=0.3,
    tile_damping_mean=0.3,
    tile_momentum=0.3,
)
#: A plain layer keeps these. The first three switch their terms off.
PLAIN_EXTRAS = Extras(
    tau_now=0.0,
    phase_momentum=0.0,
    balance=0.0,
    levelling=2.0,
    reserve=0.01,
    floor_gain=1.0,
    start_ridge=0.3,
)

#: Where an adaptive layer begins.
ADAPTIVE_KNOBS = PLAIN_KNOBS._replace(
    tau=0.5,
    recall=15.0,
    floor=0.07,
    push=0.4,
    signal_curvature=0.9,
    tile_damping_size=0.15,
    tile_damping_radial=0.25,
    tile_damping_mean=0.15,
    tile_momentum=0.4,
)
ADAPTIVE_EXTRAS = PLAIN_EXTRAS._replace(tau_now=0.7, phase_momentum=0.6, balance=0.2)

#: The short steps of a cautious start. Learned layers begin with long steps, which is best
#: wherever the beams can keep the groups apart. Elsewhere those steps give up a group long before
#: the surface has nulled the interference.
CAUTIOUS_KNOBS = PLAIN_KNOBS._replace(
    tau=0.4,
    recall=20.0,
    push=0.45,
    signal_curvature=2.2,
    beam_damping=1.6,
    tile_damping_size=0.17,
    tile_damping_radial=0.35,
    tile_damping_mean=0.18,
    tile_momentum=0.57,
)
CAUTIOUS_EXTRAS = PLAIN_EXTRAS._replace(
    tau_now=0.9, phase_momentum=0.37, balance=0.17, levelling=1.0
)


def cautious_layers(num_layers: int) -> int:
    """For how many layers a cautious start takes short steps, before it takes learned ones."""
    return (num_layers + 1) // 2


def features_of(
    problem: Problem, channel: Tensor, reception: Reception, loads: Tensor, floors: bool
) -> Tensor:
    """`Features` [B, F] over the groups that have power.

    Far below the noise a step no longer depends on the signals' level, and neither should its
    settings. Training sees next to no such instances with several groups, and the settings that
    it extrapolates to make the attention oscillate. So the features of that level fade to 0 there,
    but hardly in groups of dozens of users, which do better with the learned settings.

    Args:
        channel: sqrt(P) Z, [B, K, N].
        loads: each group's share of the budget, [B, G].
    """
    served = served_groups(problem, loads)
    listening = served[:, problem.groups]
    groups, users = served.sum(1).clamp_min(1), listening.sum(1).clamp_min(1)
    direct = problem.direct * problem.power.sqrt()[:, None, None]
    gain, reflected, plain, saturation, quiet, noise = (
        torch.stack(
            [
                abs2(channel).sum(2),
                abs2(channel - direct).sum(2),
                abs2(direct).sum(2),
                reception.signal / (reception.signal + reception.interference),
                1 / reception.interference,
                1 / (reception.signal + reception.interference),
            ]
        )
        * listening
    ).sum(2) / users
    to_avoid = (users - users / groups) / problem.num_antennas
    audience = _squashed(users / groups / 4)
    audible = ((1 - noise) / AUDIBLE).clamp_max(1).maximum(audience**3)
    features = Features(
        bias=torch.ones_like(users),
        crowding=_squashed(to_avoid.square()),
        audience=audience,
        alone=2 / groups - 1,
        freedom=_squashed(problem.num_tiles / (8 * users * groups)),
        snr=audible * 2 * _squashed((gain * loads.sum(1) / 300 + GUARD) ** 0.25),
        surface=2 * reflected / (reflected + plain + GUARD) - 1,
        saturation=audible * (2 * saturation - 1.5),
        clash=audible * (1 - 2 * quiet),
        floors=torch.full_like(users, floors),
    )
    return torch.stack(features, 1)


def room_of(problem: Problem, reception: Reception, loads: Tensor) -> Tensor:
    """`Room` [B, 4], in nats."""
    weights = problem.weights * served_groups(problem, loads)
    rates = torch.stack([reception.nats, torch.log1p(reception.leakage)], 2)
    mean, drowned = (sum_in_group(problem, rates) / problem.membership.sum(0)[:, None]).unbind(2)
    worst = worst_in_group(problem, reception.nats)
    room = Room(torch.ones_like(worst), rate=worst, interference=drowned, spread=mean - worst)
    return (torch.stack(room, 1) * weights[:, None]).sum(2)


def _squashed(ratio: Tensor) -> Tensor:
    """From (0, inf) to (-1, 1), with 1 at 0."""
    return (ratio - 1) / (ratio + 1)

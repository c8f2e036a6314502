"""What ``min_power`` adds to an iteration: a step within the present power, and `rescale`."""

import math

from unfold_irs.core.constants import MARGIN
from unfold_irs.kernels.differentiable.products import add
from unfold_irs.kernels.differentiable.slope import reception_backward
from unfold_irs.kernels.differentiable.workspace import Backward, Forward
from unfold_irs.kernels.instance import GOAL, LEAKAGE, MIN_POWER, SIGNAL, Instance
from unfold_irs.kernels.matrices import Matrix, blend, inner, negligible
from unfold_irs.kernels.objectives import headroom, power_factor
from unfold_irs.kernels.simd.jit import routine


@routine
def beam_budget(it: Instance, work: Forward) -> float:
    """Twin of `core.apg.beam_budget`, after `reception`."""
    return work.power[0] * (min(it.load[0], 1.0) if it.counts[GOAL] == MIN_POWER else 1.0)


@routine
def beam_budget_backward(it: Instance, d: Backward, beams: Matrix, d_budget: float) -> None:
    """To F and the power."""
    if it.counts[GOAL] == MIN_POWER and it.load[0] < 1:
        add(2 * d_budget, beams, d.beams)
        d.power[0] += d_budget * negligible(beams)
    else:
        d.power[0] += d_budget


@routine
def rescale(it: Instance, beams: Matrix, out: Matrix) -> None:
    """out = ``beams`` at the least power that meets the rates, or at the cap; after `reception`."""
    blend(math.sqrt(power_factor(it, it.load[0])), beams, 0.0, beams, out)


@routine
def _room(it: Instance, k: int) -> float:
    wanted = it.target_sinr[it.group[k]]
    return it.users[SIGNAL, k] / wanted - it.users[LEAKAGE, k] if wanted > 0 else math.inf


@routine
def rescale_backward(it: Instance, work: Forward, d: Backward, beams: Matrix) -> None:
    """Turns ``d.beams`` from the output's gradient into the input's, and adds to Z's."""
    factor, power = power_factor(it, it.load[0]), work.power[0]
    d_divisor = -inner(d.beams, beams) * factor**1.5 / 2
    blend(math.sqrt(factor), d.beams, 0.0, d.beams, d.beams)
    if headroom(it) < it.load[0]:
        add(2 * d_divisor / power, beams, d.beams)
        d.power[0] -= d_divisor * inner(beams, beams) / power**2
        return
    least, ties = math.inf, 0
    for k in range(len(it.group)):
        d.softmax[k] = _room(it, k)
        least = min(least, d.softmax[k])
    for room in d.softmax:
        ties += room == least
    for k in range(len(it.group)):
        if d.softmax[k] == least:
            wanted, d_room = it.target_sinr[it.group[k]], d_divisor / ties
            d.signal[k], d.leakage[k] = d_room / wanted, -d_room
            d_wanted = -d_room * it.users[SIGNAL, k] / wanted**2
            d.target[it.group[k]] += d_wanted * (wanted + 1) * (1 + MARGIN)
    reception_backward(it, d, beams)

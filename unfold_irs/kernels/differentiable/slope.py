"""Twin of `core.objectives.Gradient`: what is received at a point, and the gradients there."""

from unfold_irs.kernels.differentiable.objectives import smoothed_backward
from unfold_irs.kernels.differentiable.products import (
    add_adjoint_times,
    add_product,
    add_times_adjoint,
    links_backward,
    push,
)
from unfold_irs.kernels.differentiable.workspace import Backward, Forward
from unfold_irs.kernels.instance import (
    ATTENTION,
    GOAL,
    INTERFERENCE,
    MIN_POWER,
    SIGNAL,
    Instance,
    Vector,
)
from unfold_irs.kernels.matrices import (
    Matrix,
    clear,
    inner,
    multiply,
    multiply_adjoint,
    multiply_transposed,
    negligible,
)
from unfold_irs.kernels.objectives import attention
from unfold_irs.kernels.rates import (
    amplitude_gradient,
    rates_with,
    receive,
    reflection_gradient,
    split_gains,
)
from unfold_irs.kernels.simd.jit import routine
from unfold_irs.kernels.simd.lanes import WIDTH, conj, load, real, store, total, zeros


@routine
def _transmit(it: Instance, work: Forward, beams: Matrix) -> None:
    multiply(it.channel, len(it.group), beams, it.amplitudes)
    if it.counts[GOAL] == MIN_POWER:
        it.load[0] = inner(beams, beams) / work.power[0] + negligible(beams)


@routine
def reception(it: Instance, work: Forward, beams: Matrix) -> float:
    """Y = Z F and the rates, with Z current. Returns the merit."""
    _transmit(it, work, beams)
    return receive(it)


@routine
def noisy_reception(it: Instance, work: Forward, beams: Matrix, noise: Vector) -> None:
    """`reception` by users with the ``noise`` [K]."""
    _transmit(it, work, beams)
    split_gains(it)
    rates_with(it, noise)


@routine
def noise_backward(it: Instance, d: Backward) -> None:
    """To the noise, which counts as the leakage does. It comes before `reception_backward`."""
    for k in range(len(it.group)):
        signal, interference = it.users[SIGNAL, k], it.users[INTERFERENCE, k]
        d.noise[k] += d.leakage[k] - d.nats[k] * signal / ((signal + interference) * interference)


@routine
def reception_backward(it: Instance, d: Backward, beams: Matrix) -> None:
    """To F and Z. It uses up the gradients in the rates, signals, leakages, and Y (``slopes``)."""
    for k in range(len(it.group)):
        signal, interference = it.users[SIGNAL, k], it.users[INTERFERENCE, k]
        through_rate = d.nats[k] / (signal + interference)
        d_signal = d.signal[k] + through_rate
        d_leakage = d.leakage[k] - through_rate * signal / interference
        d.nats[k] = d.signal[k] = d.leakage[k] = 0.0
        for lane in range(0, it.own.shape[1], WIDTH):
            own = load(it.own, k, lane)
            factor = own * (2 * d_signal) + (1 - own) * (2 * d_leakage)
            store(
                d.slopes, k, lane, load(d.slopes, k, lane) + factor * load(it.amplitudes, k, lane)
            )
    add_times_adjoint(d, d.slopes, beams, d.channel)
    add_adjoint_times(d, it.channel, d.slopes, d.beams)
    clear(d.slopes)


@routine
def slopes(it: Instance, work: Forward, tau: float) -> None:
    """D, after `reception`."""
    attention(it, tau)
    amplitude_gradient(it, work.slopes)


@routine
def slopes_backward(it: Instance, d: Backward, tau: float, d_value: float) -> float:
    """Of D_kl = w_k s_kl Y_kl, for `reception_backward` to go on with. Returns d_tau.

    Here s_kl is 1 / T for the user's own beam, and -harm = -S / (T I) for the others.
    """
    for k in range(len(it.group)):
        signal, interference = it.users[SIGNAL, k], it.users[INTERFERENCE, k]
        weight, gain = it.users[ATTENTION, k], 1 / (signal + interference)
        harm = signal * gain / interference
        owns = others = zeros(it.own)
        for lane in range(0, it.own.shape[1], WIDTH):
            own, d_slopes = load(it.own, k, lane), load(d.slopes, k, lane)
            along = real(conj(d_slopes) * load(it.amplitudes, k, lane))
            owns += along * own
            others += along * (1 - own)
            in_gains = own * (weight * gain) - (1 - own) * (weight * harm)
            store(d.slopes, k, lane, d_slopes * in_gains)
        d_own, d_others = d.own_gain[k] + total(owns), d.other_gains[k] + total(others)
        d.own_gain[k] = d.other_gains[k] = 0.0
        d.attention[k] = d_own * gain - d_others * harm
        d.signal[k] -= weight * (d_own + d_others) * gain * gain
        d.leakage[k] += weight * (d_others * harm * (1 / interference + gain) - d_own * gain * gain)
    return smoothed_backward(it, d, tau, d_value)


@routine
def beam_gradient(it: Instance, work: Forward) -> None:
    """Z^H D, after `slopes`."""
    multiply_adjoint(it.channel, len(it.group), work.slopes, work.beam_gradient)


@routine
def beam_gradient_backward(it: Instance, work: Forward, d: Backward) -> None:
    """From ``d.beam_gradient`` to D and Z."""
    add_product(it.channel, d.beam_gradient, d.slopes)
    add_times_adjoint(d, work.slopes, d.beam_gradient, d.channel)


@routine
def illuminate(it: Instance, beams: Matrix) -> None:
    """(tx_irs F)^T."""
    multiply_transposed(beams, len(it.weight), it.tx_irs, it.illumination)


@routine
def tile_gradient(it: Instance, work: Forward, out: Matrix) -> None:
    """out = pull(D F^H), after `slopes` and `illuminate`."""
    users, groups = len(it.group), len(it.weight)
    reflection_gradient(it.irs_user, users, it.illumination, groups, work.slopes, out)


@routine
def tile_gradient_backward(it: Instance, work: Forward, d: Backward, beams: Matrix) -> None:
    """From ``d.tile_gradient`` to D, F and the links."""
    push(it, d.tile_gradient, d.like_channel)
    add_product(d.like_channel, beams, d.slopes)
    add_adjoint_times(d, d.like_channel, work.slopes, d.beams)
    if len(d.direct):
        clear(d.like_channel)
        add_times_adjoint(d, work.slopes, beams, d.like_channel)
        links_backward(it, d, d.tile_gradient, d.like_channel)

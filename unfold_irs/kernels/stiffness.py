"""Twin of `preconditioned.stiffness`: each beam's Hermitian system, in a lane of its own."""

from typing import NamedTuple

from unfold_irs.core.constants import SPARE_USERS
from unfold_irs.kernels.instance import Instance
from unfold_irs.kernels.matrices import (
    Matrix,
    blend,
    complex_matrix,
    multiply_adjoint,
    real_matrix,
)
from unfold_irs.kernels.simd.jit import allocating, routine
from unfold_irs.kernels.simd.lanes import (
    WIDTH,
    conj,
    get,
    if_below,
    load,
    real,
    store,
    total,
    zeros,
)


class Systems(NamedTuple):
    """Room for the systems."""

    curvature: Matrix  # [K, G]
    factor: Matrix  # L D L^H: the lower triangle by rows with 1 / D on the diagonal, then scratch
    dual: Matrix  # [K, G], what is wanted of the amplitudes
    primal: Matrix  # [N, G], beams


@allocating
def new_systems(it: Instance) -> Systems:
    """Room for the systems of ``it``."""
    users, groups, antennas, like = len(it.group), len(it.weight), len(it.tx_irs), it.own[0]
    size = min(users, antennas + SPARE_USERS)
    return Systems(
        real_matrix(users, groups, like),
        complex_matrix(size * (size + 3) // 2, groups, like),
        complex_matrix(users, groups, like),
        complex_matrix(antennas, groups, like),
    )


@routine
def by_user(it: Instance) -> bool:
    """Whether the systems are K x K, and not N x N."""
    return it.counts[0] <= len(it.tx_irs) + SPARE_USERS


@routine
def _gram_of_users(it: Instance, scale: float, factor: Matrix) -> None:
    z, entry = it.channel, 0
    for i in range(it.counts[0]):
        for j in range(i + 1):
            products = zeros(z)
            for n in range(0, z.shape[-1], WIDTH):
                products += load(z, i, n) * conj(load(z, j, n))
            gram = total(products * scale)
            for lane in range(0, factor.shape[-1], WIDTH):
                store(factor, entry, lane, gram)
            entry += 1


@routine
def _gram_of_antennas(it: Instance, scale: float, curvature: Matrix, factor: Matrix) -> None:
    z = it.channel
    for lane in range(0, factor.shape[-1], WIDTH):
        for i in range(len(it.tx_irs)):
            row = i * (i + 1) // 2
            for j in range(0, i + 1, 2):
                j2 = min(j + 1, i)
                first = second = zeros(z)
                for k in range(it.counts[0]):
                    weighted = conj(load(curvature, k, lane) * get(z, k, i))
                    first += weighted * get(z, k, j)
                    second += weighted * get(z, k, j2)
                store(factor, row + j, lane, first * scale)
                store(factor, row + j2, lane, second * scale)


@routine
def factorise(it: Instance, systems: Systems, damping: float) -> None:
    """Prepare `fit` and `resist` for the current Z and curvature."""
    factor, small = systems.factor, by_user(it)
    size = it.counts[0] if small else len(it.tx_irs)
    if small:
        _gram_of_users(it, 1 / damping, factor)
    else:
        _gram_of_antennas(it, 1 / damping, systems.curvature, factor)
    rounding = 16 * (2.0**-23 if factor.itemsize == 4 else 2.0**-52)
    scratch = size * (size + 1) // 2
    for lane in range(0, factor.shape[-1], WIDTH):
        for i in range(size):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                other = j * (j + 1) // 2
                rest = gram = load(factor, row + j, lane)
                for p in range(j):
                    rest -= load(factor, scratch + p, lane) * conj(load(factor, other + p, lane))
                if j < i:
                    store(factor, scratch + j, lane, rest)
                    store(factor, row + j, lane, rest * real(load(factor, other + j, lane)))
                    continue
                excess = real(rest) + rounding * real(gram)
                excess = if_below(excess, 0.0, 0.0, excess)
                if small:
                    curvature = load(systems.curvature, i, lane)
                    store(factor, row + i, lane, curvature / (1 + curvature * excess))
                else:
                    store(factor, row + i, lane, 1 / (1 + excess))


@routine
def substitute(factor: Matrix, size: int, x: Matrix) -> None:
    """Solve each column of ``x`` in place against its own matrix from `factorise`."""
    for lane in range(0, x.shape[-1], WIDTH):
        for i in range(1, size):
            row, value = i * (i + 1) // 2, load(x, i, lane)
            for j in range(i):
                value -= load(factor, row + j, lane) * load(x, j, lane)
            store(x, i, lane, value)
        for i in range(size - 1, -1, -1):
            value = load(x, i, lane) * real(load(factor, i * (i + 3) // 2, lane))
            for j in range(size - 1, i, -1):
                value -= conj(load(factor, j * (j + 1) // 2 + i, lane)) * load(x, j, lane)
            store(x, i, lane, value)


@routine
def fit(it: Instance, systems: Systems, damping: float) -> None:
    """primal = the best beams for ``dual``, which is overwritten."""
    users, dual, primal = it.counts[0], systems.dual, systems.primal
    if by_user(it):
        substitute(systems.factor, users, dual)
        multiply_adjoint(it.channel, users, dual, primal)
    else:
        for k in range(users):
            for lane in range(0, dual.shape[-1], WIDTH):
                store(dual, k, lane, load(dual, k, lane) * load(systems.curvature, k, lane))
        multiply_adjoint(it.channel, users, dual, primal)
        substitute(systems.factor, len(primal), primal)
    blend(1 / damping, primal, 0.0, primal, primal)


@routine
def resist(it: Instance, systems: Systems, damping: float) -> None:
    """dual = W dual."""
    dual = systems.dual
    if by_user(it):
        substitute(systems.factor, it.counts[0], dual)
        return
    fit(it, systems, damping)
    for k in range(it.counts[0]):
        for lane in range(0, dual.shape[-1], WIDTH):
            absorbed = zeros(dual)
            for n in range(len(systems.primal)):
                absorbed += get(it.channel, k, n) * load(systems.primal, n, lane)
            store(dual, k, lane, load(dual, k, lane) - load(systems.curvature, k, lane) * absorbed)

"""What the differentiable kernels work in, and the way in from and out to the caller's arrays."""

from typing import NamedTuple

import numpy as np

from unfold_irs.core.constants import NATS_PER_BIT
from unfold_irs.kernels.instance import Batch, Instance, Vector, read_feed, read_goal
from unfold_irs.kernels.matrices import Matrix, clear, complex_matrix, read, write
from unfold_irs.kernels.simd.jit import allocating, routine
from unfold_irs.kernels.simd.lanes import WIDTH, get, load, total, zeros


class ProblemGradients(NamedTuple):
    """Where the gradients in a `Batch` go. The first three, or all, may have no rows."""

    direct: np.ndarray  # [B, K, N]
    tx_irs: np.ndarray  # [B, M, N]
    irs_user: np.ndarray  # [B, K, M]
    power: np.ndarray  # [B]
    weights: np.ndarray  # [B, G], still to be summed over the instances
    min_rate: np.ndarray  # [B, G]


class Forward(NamedTuple):
    """What a forward pass adds to the `Instance`."""

    everyone: np.ndarray  # bool [G]
    power: Vector  # [1], watts
    slopes: Matrix  # D [K, G]
    beam_gradient: Matrix  # [N, G]
    beam_tangent: Matrix  # [N, G], the gradient less its radial part
    tile_tangent: Matrix  # [1, M]
    change: Matrix  # [K, G], of Y along a tangent
    moved_beams: Matrix  # [N, G], before the projection
    moved_tiles: Matrix  # [1, M]


class Backward(NamedTuple):
    """The gradients of the loss, and room for the products on the way."""

    beams: Matrix
    tiles: Matrix
    beam_gradient: Matrix
    tile_gradient: Matrix
    slopes: Matrix  # in D
    channel: Matrix  # in Z
    own_gain: Vector  # [K], in w_k dR_k / d|Y_kl|^2 for the user's own beam
    other_gains: Vector  # [K], the same summed over the other beams
    attention: Vector  # [K]
    nats: Vector  # [K]
    signal: Vector  # [K]
    leakage: Vector  # [K]
    noise: Vector  # [K]
    weight: Vector  # [G]
    target: Vector  # [G], per nat
    power: Vector  # [1]
    direct: Matrix  # these three have no rows unless they are wanted
    tx_irs: Matrix
    irs_user: Matrix
    like_beams: Matrix  # [N, G]
    like_tiles: Matrix  # [1, M]
    like_channel: Matrix  # [K, N]
    transposed: Matrix  # [G, N]
    softmax: Vector  # [K]
    pools: np.ndarray  # [3, G]


@allocating
def new_forward(batch: Batch) -> Forward:
    """Room for any one instance of ``batch``."""
    _, users, antennas = batch.direct.shape
    tiles, groups, like = batch.tx_irs.shape[1], len(batch.weights), batch.power
    return Forward(
        np.ones(groups, np.bool_),
        np.zeros(1),
        complex_matrix(users, groups, like),
        complex_matrix(antennas, groups, like),
        complex_matrix(antennas, groups, like),
        complex_matrix(1, tiles, like),
        complex_matrix(users, groups, like),
        complex_matrix(antennas, groups, like),
        complex_matrix(1, tiles, like),
    )


@allocating
def new_backward(batch: Batch, wanted: ProblemGradients) -> Backward:
    """Room for any one instance of ``batch``."""
    _, users, antennas = batch.direct.shape
    tiles, groups, like = batch.tx_irs.shape[1], len(batch.weights), batch.power
    links = min(len(wanted.direct), 1)
    of_users, of_groups = np.zeros((8, users)), np.zeros((5, groups))
    return Backward(
        complex_matrix(antennas, groups, like),
        complex_matrix(1, tiles, like),
        complex_matrix(antennas, groups, like),
        complex_matrix(1, tiles, like),
        complex_matrix(users, groups, like),
        complex_matrix(users, antennas, like),
        of_users[0],
        of_users[1],
        of_users[2],
        of_users[3],
        of_users[4],
        of_users[5],
        of_users[6],
        of_groups[0],
        of_groups[1],
        np.zeros(1),
        complex_matrix(links * users, antennas, like),
        complex_matrix(links * antennas, tiles, like),
        complex_matrix(links * users, tiles, like),
        complex_matrix(antennas, groups, like),
        complex_matrix(1, tiles, like),
        complex_matrix(users, antennas, like),
        complex_matrix(groups, antennas, like),
        of_users[7],
        of_groups[2:],
    )


@routine
def is_finite(matrix: Matrix) -> bool:
    """Whether there is no NaN or Inf."""
    nothing = zeros(matrix)
    for row in range(len(matrix)):
        for column in range(0, matrix.shape[-1], WIDTH):
            nothing += 0.0 * load(matrix, row, column)
    return total(nothing) == 0


@routine
def read_instance(batch: Batch, index: int, it: Instance, work: Forward) -> None:
    """Take instance ``index``, with its users in their own order and the power left apart."""
    read_feed(batch, index, it)
    read(batch.direct[index], it.direct)
    read(batch.irs_user[index], it.irs_user)
    read_goal(batch, index, work.everyone, it)
    for g in range(len(it.size)):
        it.size[g] = 0
    for k in range(len(it.group)):
        g = it.group[k] = batch.groups[k]
        it.own[k, g] = 1
        it.size[g] += 1
    it.counts[0], it.counts[1], it.counts[2] = len(it.group), len(it.weight), batch.tx_irs.shape[1]
    work.power[0] = batch.power[index]


@routine
def take_problem_gradients(d: Backward, index: int, out: ProblemGradients) -> None:
    """Write those of instance ``index`` that are wanted, and clear them for the next."""
    if len(out.direct):
        write(d.direct, out.direct[index])
        write(d.irs_user, out.irs_user[index])
        for m in range(out.tx_irs.shape[1]):
            for n in range(len(d.tx_irs)):
                out.tx_irs[index, m, n] = get(d.tx_irs, n, m)
        clear(d.direct)
        clear(d.irs_user)
        clear(d.tx_irs)
    if len(out.power):
        out.power[index], d.power[0] = d.power[0], 0.0
        for g in range(len(d.weight)):
            out.weights[index, g], d.weight[g] = d.weight[g], 0.0
            out.min_rate[index, g], d.target[g] = d.target[g] * NATS_PER_BIT, 0.0

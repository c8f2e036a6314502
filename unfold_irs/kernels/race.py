"""Twin of the race: several starts go through the layers, and the weak ones drop out."""

import math

import numpy as np

from unfold_irs.kernels.instance import (
    Batch,
    new_instance,
    read_feed,
    read_point,
    read_users,
    write_point,
)
from unfold_irs.kernels.matrices import (
    clear,
    complex_matrix,
    copy,
    normalise,
    real_matrix,
    to_unit_circle,
)
from unfold_irs.kernels.preconditioned import State, layer, new_scratch
from unfold_irs.kernels.rates import transmit, update_channel
from unfold_irs.kernels.simd.jit import kernel, routine
from unfold_irs.kernels.simd.shared import release, share
from unfold_irs.kernels.starts import informed_start, new_systems


@routine
def _rank(order: np.ndarray, count: int, rates: np.ndarray) -> None:
    """Sort the first ``count`` of ``order`` by falling rate; ties keep their places."""
    for i in range(1, count):
        j = i
        while j > 0 and rates[order[j]] > rates[order[j - 1]]:
            order[j], order[j - 1] = order[j - 1], order[j]
            j -= 1


@kernel
def race(
    first: int,
    last: int,
    batch: Batch,
    served: np.ndarray,
    source: np.ndarray,
    guess_beams: np.ndarray,
    guess_tiles: np.ndarray,
    knobs: np.ndarray,
    heats: np.ndarray,
    beamformers: np.ndarray,
    reflection: np.ndarray,
    history: np.ndarray,
) -> None:
    """Race the starts of instances ``first`` to ``last - 1``.

    Args:
        served: bool [B or 1, S, G], the groups of each start.
        source: [S], the guess that a start is cut from, or -1 for the informed start.
        guess_beams, guess_tiles: [B or 1, R, N, G] at unit power, and [B or 1, R, M].
        knobs: [L, 12], one row for each layer.
        heats: rows of (layers done by the end of the heat, starts that go on).
        beamformers, reflection: [B, W, N, G] and [B, W, M], for the W winners' best points.
        history: [B, L + 1] of zeros, for the best rate so far; it may have no columns.
    """
    power = batch[4]
    it = share(new_instance(batch))
    systems = share(new_systems(it))
    starts, groups = served.shape[1], served.shape[2]
    antennas, size = len(it.tx_irs), reflection.shape[2]
    scratch = share(new_scratch(it, size))
    all_beams = complex_matrix(3 * starts * antennas, groups, power)
    all_tiles = complex_matrix(2 * starts, size, power)
    tile_moves = real_matrix(starts, size, power)
    scores = np.zeros((starts, len(it.group)), np.float64)
    best = np.zeros((1, starts), np.float64)[0]
    order = np.zeros(starts, np.int64)
    for b in range(first, last):
        read_feed(batch, b, it)
        subsets, guess = served[b % len(served)], b % len(guess_beams)
        for s in range(starts):
            order[s] = s
        running, done = starts, 0
        for heat in range(len(heats)):
            for place in range(running):
                s = order[place]
                row = 3 * s * antennas
                best_beams, best_tiles = (
                    all_beams[row : row + antennas],
                    all_tiles[2 * s : 2 * s + 1],
                )
                state = State(
                    all_beams[row + antennas : row + 2 * antennas],
                    all_tiles[2 * s + 1 : 2 * s + 2],
                    all_beams[row + 2 * antennas : row + 3 * antennas],
                    tile_moves[s : s + 1],
                    scores[s],
                )
                read_users(batch, b, subsets[s], it)
                if heat == 0:
                    best[s] = -math.inf
                    clear(state.beam_move)
                    clear(state.tile_move)
                    for k in range(len(state.scores)):
                        state.scores[k] = 0
                    if source[s] < 0:
                        informed_start(it, systems, state.beams, state.tiles)
                    else:
                        given = guess_beams[guess, source[s]], guess_tiles[guess, source[s]]
                        read_point(given[0], given[1], 1.0, subsets[s], state.beams, state.tiles)
                        normalise(state.beams)
                        to_unit_circle(state.tiles)
                update_channel(it, state.tiles)
                rate = transmit(it, state.beams)
                for depth in range(done, heats[heat, 0] + 1):
                    if depth > done:
                        rate = layer(it, systems, scratch, knobs[depth - 1], state)
                    if depth == 0 or rate > best[s]:
                        best[s] = rate
                        copy(state.beams, best_beams)
                        copy(state.tiles, best_tiles)
                    if history.shape[1] and best[s] > history[b, depth]:
                        history[b, depth] = best[s]
            _rank(order, running, best)
            done, running = heats[heat, 0], min(running, heats[heat, 1])
        for place in range(beamformers.shape[1]):
            s = order[place]
            row = 3 * s * antennas
            write_point(
                all_beams[row : row + antennas],
                all_tiles[2 * s : 2 * s + 1],
                power[b],
                subsets[s],
                beamformers[b, place],
                reflection[b, place],
            )
    release(scratch)
    release(systems)
    release(it)

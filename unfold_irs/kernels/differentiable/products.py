"""The backward passes of the products.

Two touch the tiles, and each is the other's adjoint:

    push(v) = (irs_user * v) @ tx_irs        pull(C)_m = sum_kn conj(irs_user_km tx_irs_mn) C_kn
"""

from unfold_irs.kernels.differentiable.workspace import Backward
from unfold_irs.kernels.instance import Instance
from unfold_irs.kernels.matrices import (
    Matrix,
    add_dots,
    blend,
    clear,
    multiply_adjoint,
    scale_columns,
)
from unfold_irs.kernels.rates import reflection_gradient
from unfold_irs.kernels.simd.jit import routine
from unfold_irs.kernels.simd.lanes import WIDTH, conj, get, load, put, store, zeros


@routine
def add(factor: float, x: Matrix, out: Matrix) -> None:
    """out += factor x."""
    blend(1.0, out, factor, x, out)


@routine
def add_product(a: Matrix, b: Matrix, out: Matrix) -> None:
    """out += a b."""
    for row in range(len(out)):
        for column in range(0, out.shape[-1], WIDTH):
            result = load(out, row, column)
            for i in range(len(b)):
                result += get(a, row, i) * load(b, i, column)
            store(out, row, column, result)


@routine
def add_times_adjoint(d: Backward, a: Matrix, beams: Matrix, out: Matrix) -> None:
    """out [K, N] += a [K, G] times the adjoint of ``beams`` [N, G]."""
    for g in range(len(d.transposed)):
        for n in range(len(beams)):
            put(d.transposed, g, n, get(beams, n, g).conjugate())
    add_product(a, d.transposed, out)


@routine
def add_adjoint_times(d: Backward, channel: Matrix, a: Matrix, out: Matrix) -> None:
    """out [N, G] += the adjoint of ``channel`` [K, N] times a [K, G]."""
    multiply_adjoint(channel, len(channel), a, d.like_beams)
    add(1.0, d.like_beams, out)


@routine
def push(it: Instance, tiles: Matrix, out: Matrix) -> None:
    """out = push(tiles), [K, N]."""
    scale_columns(it.irs_user, len(out), tiles, it.tile_scratch)
    clear(out)
    add_dots(it.tile_scratch, len(out), it.tx_irs, len(it.tx_irs), out)


@routine
def pull(it: Instance, channel: Matrix, out: Matrix) -> None:
    """out = pull(channel), [1, M]."""
    reflection_gradient(it.irs_user, len(channel), it.tx_irs, len(it.tx_irs), channel, out)


@routine
def links_backward(it: Instance, d: Backward, tiles: Matrix, channel: Matrix) -> None:
    """Add the gradients of Re<channel, push(tiles)> in the surface's two links, if wanted."""
    for m in range(0, tiles.shape[-1] if len(d.direct) else 0, WIDTH):
        tile = conj(load(tiles, 0, m))
        for k in range(len(d.irs_user)):
            fed = zeros(tiles)
            for n in range(len(d.tx_irs)):
                fed += get(channel, k, n) * conj(load(it.tx_irs, n, m))
            store(d.irs_user, k, m, load(d.irs_user, k, m) + tile * fed)
        for n in range(len(d.tx_irs)):
            heard = zeros(tiles)
            for k in range(len(d.irs_user)):
                heard += get(channel, k, n) * conj(load(it.irs_user, k, m))
            store(d.tx_irs, n, m, load(d.tx_irs, n, m) + tile * heard)


@routine
def channel_backward(it: Instance, d: Backward, tiles: Matrix) -> None:
    """Of Z = direct + push(tiles). It uses ``d.channel`` up."""
    pull(it, d.channel, d.like_tiles)
    add(1.0, d.like_tiles, d.tiles)
    add(1.0, d.channel, d.direct)
    links_backward(it, d, tiles, d.channel)
    clear(d.channel)

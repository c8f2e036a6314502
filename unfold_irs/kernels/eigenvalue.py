"""The largest eigenvalue of a small Hermitian matrix, without LAPACK's cost per call."""

import math

from unfold_irs.kernels.matrices import Matrix
from unfold_irs.kernels.simd.jit import routine
from unfold_irs.kernels.simd.lanes import get, put

_MAX_STEPS = 100


@routine
def square(z: complex) -> float:
    """|z|^2."""
    return z.real * z.real + z.imag * z.imag


@routine
def _tridiagonalise(a: Matrix, size: int, scratch: Matrix) -> None:
    """Householder's reflections. Entry (i, i + 1) becomes the squared size of that coupling."""
    for i in range(size - 1):
        coupling = 0.0
        for j in range(i + 1, size):
            coupling += square(get(a, j, i))
        put(a, i, i + 1, coupling)
        if i == size - 2 or not coupling > 1e-60:
            continue
        # The reflection is I - v v^H / half, and v takes the place of the column.
        head = get(a, i + 1, i)
        length, lead = math.sqrt(coupling), math.sqrt(square(head))
        put(a, i + 1, i, head * (1 + length / lead) if lead > 1e-100 else length + 0j)
        half, along = coupling + length * lead, 0.0
        for j in range(i + 1, size):
            image = 0j
            for n in range(i + 1, size):
                image += get(a, j, n) * get(a, n, i)
            put(scratch, 0, j, image * (1 / half))
            along += (get(a, j, i).conjugate() * image).real / (2 * half * half)
        for j in range(i + 1, size):
            put(scratch, 0, j, get(scratch, 0, j) - along * get(a, j, i))
        for j in range(i + 1, size):
            for n in range(i + 1, size):
                change = get(a, j, i) * get(scratch, 0, n).conjugate()
                change += get(scratch, 0, j) * get(a, n, i).conjugate()
                put(a, j, n, get(a, j, n) - change)


@routine
def largest_eigenvalue(a: Matrix, size: int, scratch: Matrix) -> float:
    """Of the positive semi-definite ``a`` [size, size], which is overwritten; scratch is [1, size].

    Laguerre's iteration descends on it from the trace, so that every iterate is an upper bound.
    """
    trace = 0.0
    for i in range(size):
        trace += get(a, i, i).real
    if size == 1 or not trace > 1e-300:
        return trace
    if size == 2:
        gap = (get(a, 0, 0).real - get(a, 1, 1).real) / 2
        return trace / 2 + math.sqrt(gap * gap + square(get(a, 1, 0)))
    for i in range(size):
        for j in range(size):
            put(a, i, j, get(a, i, j) * (1 / trace))
    _tridiagonalise(a, size, scratch)
    x = 1.0
    for _ in range(_MAX_STEPS):
        # The sums of 1 / (x - eigenvalue) and of its square, from the pivots of x I - a.
        first = second = inverse = slope = bend = 0.0
        for i in range(size):
            ratio = get(a, i - 1, i).real * inverse if i else 0.0
            pivot = x - get(a, i, i).real - ratio
            if not pivot > 1e-16:
                return x * trace
            inverse = 1 / pivot
            slope, bend = (
                (1 + ratio * slope) * inverse,
                ratio * (bend - 2 * slope * slope) * inverse,
            )
            first, second = first + slope, second + slope * slope - bend
        step = size / (first + math.sqrt(max((size - 1) * (size * second - first * first), 0.0)))
        x -= step
        if step < 1e-14:
            break
    return x * trace

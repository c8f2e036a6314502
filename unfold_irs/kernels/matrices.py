"""Linear algebra on the padded matrices of `lanes`. Row counts are passed; rows are used whole."""

import math

import numpy as np

from unfold_irs.kernels.simd.jit import allocating, routine
from unfold_irs.kernels.simd.lanes import (
    WIDTH,
    abs2,
    conj,
    get,
    if_below,
    load,
    put,
    real,
    sqrt,
    store,
    total,
    zeros,
)
from unfold_irs.kernels.simd.pairs import load_across, load_down, store_across

Matrix = np.ndarray


@routine
def padded(count: int) -> int:
    """``count`` rounded up to whole lanes."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


@allocating
def complex_matrix(rows: int, columns: int, like: np.ndarray) -> Matrix:
    """Zeros in the precision of the real array ``like``."""
    return np.zeros((rows, 2, padded(columns)), like.dtype)


@allocating
def real_matrix(rows: int, columns: int, like: np.ndarray) -> Matrix:
    """Zeros in the precision of the real array ``like``."""
    return np.zeros((rows, padded(columns)), like.dtype)


@routine
def read(given: np.ndarray, out: Matrix) -> None:
    """out = the complex NumPy matrix ``given``."""
    whole = given.shape[1] // WIDTH * WIDTH
    for row in range(len(out)):
        for column in range(0, whole, WIDTH):
            store(out, row, column, load_across(given, row, column))
        for column in range(whole, given.shape[1]):
            put(out, row, column, given[row, column])


@routine
def read_transposed(given: np.ndarray, out: Matrix) -> None:
    """out = the transpose of the complex NumPy matrix ``given``."""
    whole = len(given) // WIDTH * WIDTH
    for column in range(0, whole, WIDTH):
        for row in range(len(out)):
            store(out, row, column, load_down(given, column, row))
    for column in range(whole, len(given)):
        for row in range(len(out)):
            put(out, row, column, given[column, row])


@routine
def write(matrix: Matrix, out: np.ndarray) -> None:
    """The inverse of `read`."""
    whole = out.shape[1] // WIDTH * WIDTH
    for row in range(len(out)):
        for column in range(0, whole, WIDTH):
            store_across(out, row, column, load(matrix, row, column))
        for column in range(whole, out.shape[1]):
            out[row, column] = get(matrix, row, column)


@routine
def negligible(matrix: Matrix) -> float:
    """A power that counts as zero in this precision."""
    return 1e-15 if matrix.itemsize == 4 else 1e-100


@routine
def clear(out: Matrix) -> None:
    """out = 0."""
    for row in range(len(out)):
        for column in range(0, out.shape[-1], WIDTH):
            store(out, row, column, 0.0)


@routine
def copy(source: Matrix, out: Matrix) -> None:
    """out = source."""
    for row in range(len(source)):
        for column in range(0, out.shape[-1], WIDTH):
            store(out, row, column, load(source, row, column))


@routine
def blend(a: float, x: Matrix, b: float, y: Matrix, out: Matrix) -> None:
    """out = a x + b y."""
    for row in range(len(out)):
        for column in range(0, out.shape[-1], WIDTH):
            store(out, row, column, a * load(x, row, column) + b * load(y, row, column))


@routine
def inner(x: Matrix, y: Matrix) -> float:
    """Re<x, y> of complex matrices."""
    result = real(zeros(x))
    for row in range(len(x)):
        for column in range(0, x.shape[-1], WIDTH):
            result += real(conj(load(x, row, column)) * load(y, row, column))
    return float(total(result))


@routine
def normalise(x: Matrix) -> None:
    """x = x / |x|; zero stays zero."""
    blend(1 / math.sqrt(inner(x, x) + negligible(x)), x, 0.0, x, x)


@routine
def to_unit_circle(x: Matrix) -> None:
    """x = x / |x| entry by entry in a single row; a negligible entry goes to 1."""
    for column in range(0, x.shape[-1], WIDTH):
        value = load(x, 0, column)
        size = sqrt(abs2(value))
        store(x, 0, column, if_below(size, negligible(x), 1 + 0j, value * (1 / size)))


@routine
def scale_columns(x: Matrix, rows: int, factors: Matrix, out: Matrix) -> None:
    """out = x diag(factors), where ``factors`` is one row."""
    for row in range(rows):
        for column in range(0, out.shape[-1], WIDTH):
            store(out, row, column, load(x, row, column) * load(factors, 0, column))


@routine
def add_dots(a: Matrix, rows: int, b: Matrix, columns: int, out: Matrix) -> None:
    """out += a b^T, two rows by two at a time, which keeps the multipliers busy."""
    for i in range(0, rows, 2):
        i2 = min(i + 1, rows - 1)
        for j in range(0, columns, 2):
            j2 = min(j + 1, columns - 1)
            s11 = s12 = s21 = s22 = zeros(a)
            for m in range(0, a.shape[-1], WIDTH):
                a1, a2, b1, b2 = load(a, i, m), load(a, i2, m), load(b, j, m), load(b, j2, m)
                s11 += a1 * b1
                s12 += a1 * b2
                s21 += a2 * b1
                s22 += a2 * b2
            # All are read before any is written: at an odd edge two of them are the same entry.
            t11, t12 = get(out, i, j) + total(s11), get(out, i, j2) + total(s12)
            t21, t22 = get(out, i2, j) + total(s21), get(out, i2, j2) + total(s22)
            put(out, i, j, t11)
            put(out, i, j2, t12)
            put(out, i2, j, t21)
            put(out, i2, j2, t22)


@routine
def multiply(a: Matrix, rows: int, b: Matrix, out: Matrix) -> None:
    """out = a b."""
    for row in range(rows):
        for column in range(0, out.shape[-1], WIDTH):
            result = zeros(out)
            for i in range(len(b)):
                result += get(a, row, i) * load(b, i, column)
            store(out, row, column, result)


@routine
def multiply_transposed(a: Matrix, columns: int, b: Matrix, out: Matrix) -> None:
    """out = a^T b, for the first ``columns`` columns of a."""
    for j in range(0, columns, 2):
        j2 = min(j + 1, columns - 1)
        for m in range(0, out.shape[-1], WIDTH):
            first = second = zeros(out)
            for i in range(len(b)):
                value = load(b, i, m)
                first += get(a, i, j) * value
                second += get(a, i, j2) * value
            store(out, j, m, first)
            store(out, j2, m, second)


@routine
def multiply_adjoint(a: Matrix, rows: int, b: Matrix, out: Matrix) -> None:
    """out = a^H b, over the first ``rows`` rows of both."""
    for row in range(len(out)):
        for column in range(0, out.shape[-1], WIDTH):
            result = zeros(out)
            for i in range(rows):
                result += get(a, i, row) * conj(load(b, i, column))
            store(out, row, column, conj(result))

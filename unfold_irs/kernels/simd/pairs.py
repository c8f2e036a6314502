"""Lanes from and to NumPy's complex matrices, in which real and imaginary parts alternate."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from unfold_irs.kernels.simd.lanes import WIDTH, Lanes

_INDEX = ir.IntType(32)


def _address(
    context: Any, builder: Any, kind: Any, matrix: Any, row: Any, column: Any, entries: int
) -> Any:
    """Of ``matrix[row, column]``, as a vector of the parts of so many ``entries``."""
    array = context.make_array(kind)(context, builder, matrix)
    offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
    vector = ir.VectorType(context.get_value_type(kind.dtype.underlying_float), 2 * entries)
    return builder.bitcast(builder.gep(array.data, [offset], inbounds=True), vector.as_pointer())


def _shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(list(order)))


def _split(builder: Any, pairs: Any) -> Any:
    parts = [_shuffled(builder, pairs, pairs, range(part, 2 * WIDTH, 2)) for part in range(2)]
    return cgutils.pack_array(builder, parts)


@intrinsic
def _load_across(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given, top, left = values
        address = _address(context, builder, matrix, given, top, left, WIDTH)
        return _split(builder, builder.load(address, align=4))

    return Lanes(matrix.dtype.underlying_float, True)(matrix, types.intp, types.intp), lower


@intrinsic
def _load_down(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given, top, column = values
        rows = [builder.add(top, top.type(below)) for below in range(WIDTH)]
        addresses = [_address(context, builder, matrix, given, row, column, 1) for row in rows]
        runs = [builder.load(address, align=4) for address in addresses]
        while len(runs) > 1:
            both = range(2 * runs[0].type.count)
            runs = [_shuffled(builder, runs[i], runs[i + 1], both) for i in range(0, len(runs), 2)]
        return _split(builder, runs[0])

    return Lanes(matrix.dtype.underlying_float, True)(matrix, types.intp, types.intp), lower


@intrinsic
def _store_across(_: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imaginary = cgutils.unpack_tuple(builder, values[3], 2)
        order = [lane + part * WIDTH for lane in range(WIDTH) for part in range(2)]
        address = _address(context, builder, matrix, values[0], values[1], values[2], WIDTH)
        builder.store(_shuffled(builder, real, imaginary, order), address, align=4)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, lanes), lower


#: ``load_across(matrix, row, column)`` gives `WIDTH` entries of a row of a C-ordered matrix, and
#: ``load_down`` as many of a column. ``store_across(matrix, row, column, lanes)`` writes a row's.
load_across: Any = _load_across
load_down: Any = _load_down
store_across: Any = _store_across

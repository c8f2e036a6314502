"""Eight real or complex numbers as one Numba value, held in vector registers.

LLVM's own vectoriser spends most of a 100-tile loop on prologues and remainders. With these
types the loops are vectors from the start, on any CPU that LLVM supports.

Storage is by rows, padded with zeros to a multiple of `WIDTH`: a real matrix is a C-ordered
[rows, columns] array, and a complex one is [rows, 2, columns], real parts first. Lanes take
``+ - * /`` with each other and with scalars, and keep their own precision.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from unfold_irs.kernels.simd.jit import FAST_MATH

WIDTH = 8
_INDEX = ir.IntType(32)

Parts = list[Any]  # the LLVM values of a real part, and of an imaginary part if there is one


class Lanes(types.Type):
    """The Numba type of `WIDTH` numbers."""

    def __init__(self, precision: Any, is_complex: bool) -> None:
        self.precision, self.is_complex = precision, is_complex
        super().__init__(f"Lanes({precision}, {is_complex})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(kind.precision).get_value_type(), WIDTH)
        super().__init__(manager, kind, ir.ArrayType(vector, 1 + kind.is_complex))


class _Emitter:
    """Writes the LLVM instructions of one operation."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder = context, builder
        self.kinds, self.values, self.result = signature.args, values, signature.return_type
        first = next(kind for kind in self.kinds if isinstance(kind, Lanes | types.Array))
        self.precision = first.precision if isinstance(first, Lanes) else first.dtype
        self.vector = ir.VectorType(context.get_value_type(self.precision), WIDTH)

    def __getattr__(self, instruction: str) -> Callable[..., Any]:
        return lambda *operands: getattr(self.builder, instruction)(*operands, flags=FAST_MATH)

    def scalars(self, position: int) -> Parts:
        kind, value = self.kinds[position], self.values[position]
        if isinstance(kind, types.Complex):
            parts, kind = cgutils.unpack_tuple(self.builder, value, 2), kind.underlying_float
        else:
            parts = [value]
        return [self.context.cast(self.builder, part, kind, self.precision) for part in parts]

    def vectors(self, position: int) -> Parts:
        kind = self.kinds[position]
        if isinstance(kind, Lanes):
            return cgutils.unpack_tuple(self.builder, self.values[position], 1 + kind.is_complex)
        empty = self.vector(ir.Undefined)
        return [
            self.shuffle(self.builder.insert_element(empty, part, _INDEX(0)), [0] * WIDTH)
            for part in self.scalars(position)
        ]

    def shuffle(self, vector: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))

    def addresses(self, *, of_vectors: bool) -> Parts:
        """Where the parts of ``matrix[row, column]``, the first three arguments, are stored."""
        builder, planes = self.builder, self.kinds[0].ndim - 1
        matrix = self.context.make_array(self.kinds[0])(self.context, builder, self.values[0])
        row, column = (
            self.context.cast(builder, self.values[i], self.kinds[i], types.intp) for i in (1, 2)
        )
        width = builder.extract_value(matrix.shape, planes)
        offset = builder.add(builder.mul(builder.mul(row, row.type(planes)), width), column)
        first = builder.gep(matrix.data, [offset], inbounds=True)
        found = [first, builder.gep(first, [width], inbounds=True)][:planes]
        return (
            [builder.bitcast(a, self.vector.as_pointer()) for a in found] if of_vectors else found
        )

    def pack(self, parts: Parts) -> Any:
        if isinstance(self.result, Lanes):
            return cgutils.pack_array(self.builder, parts)
        if isinstance(self.result, types.Complex):
            return cgutils.make_anonymous_struct(self.builder, parts)
        return parts[0] if parts else self.context.get_dummy_value()


def _operation(result: Callable[..., Any], *names: Any) -> Callable[..., Any]:
    """Teach Numba the decorated emitter; ``result`` maps argument types to the result's type."""

    def register(emit: Callable[[_Emitter], Parts]) -> Callable[..., Any]:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            emitter = _Emitter(context, builder, signature, values)
            return emitter.pack(emit(emitter))

        for name in names or (emit,):
            type_callable(name)(lambda context: result)
            for kinds in _OPERANDS if names else [(types.VarArg(types.Any),)]:
                lower_builtin(name, *kinds)(lower)
        return emit

    return register


_OPERANDS = [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]


def _scalar(precision: Any, is_complex: bool) -> Any:
    single = precision == types.float32
    return (types.complex64 if single else types.complex128) if is_complex else precision


def _common(left: Any, right: Any) -> Lanes | None:
    lanes = [kind for kind in (left, right) if isinstance(kind, Lanes)]
    if not lanes:
        return None
    any_complex = any(isinstance(kind, types.Complex) for kind in (left, right))
    return Lanes(lanes[0].precision, any_complex or any(kind.is_complex for kind in lanes))


def _real(x: Lanes) -> Lanes:
    return Lanes(x.precision, False)


@_operation(_common, operator.add, operator.iadd)
def _add(e: _Emitter) -> Parts:
    left, right = e.vectors(0), e.vectors(1)
    shared = [e.fadd(a, b) for a, b in zip(left, right, strict=False)]
    return shared + left[len(right) :] + right[len(left) :]


@_operation(_common, operator.sub, operator.isub)
def _subtract(e: _Emitter) -> Parts:
    left, right = e.vectors(0), e.vectors(1)
    shared = [e.fsub(a, b) for a, b in zip(left, right, strict=False)]
    return shared + left[len(right) :] + [e.fneg(b) for b in right[len(left) :]]


@_operation(_common, operator.mul)
def _multiply(e: _Emitter) -> Parts:
    products = [e.fmul(a, b) for a in e.vectors(0) for b in e.vectors(1)]
    if len(products) < 4:
        return products
    return [e.fsub(products[0], products[3]), e.fadd(products[1], products[2])]


@_operation(_common, operator.truediv)
def _divide(e: _Emitter) -> Parts:
    (real_divisor,) = e.vectors(1)
    return [e.fdiv(part, real_divisor) for part in e.vectors(0)]


@_operation(lambda matrix: Lanes(matrix.dtype, matrix.ndim == 3))
def zeros(e: _Emitter) -> Parts:
    """``zeros(matrix)``: zero lanes of the matrix's kind."""
    return [e.vector(None)] * (e.kinds[0].ndim - 1)


@_operation(lambda matrix, row, column: Lanes(matrix.dtype, matrix.ndim == 3))
def load(e: _Emitter) -> Parts:
    """``load(matrix, row, column)``: `WIDTH` entries from ``column`` on."""
    return [e.builder.load(address, align=4) for address in e.addresses(of_vectors=True)]


@_operation(lambda matrix, row, column, value: types.none)
def store(e: _Emitter) -> Parts:
    """``store(matrix, row, column, value)``: write lanes, or a scalar `WIDTH` times."""
    parts = [*e.vectors(3), e.vector(None)]
    for part, address in zip(parts, e.addresses(of_vectors=True), strict=False):
        e.builder.store(part, address, align=4)
    return []


@_operation(lambda matrix, row, column: _scalar(matrix.dtype, matrix.ndim == 3))
def get(e: _Emitter) -> Parts:
    """``get(matrix, row, column)``: one entry."""
    return [e.builder.load(address) for address in e.addresses(of_vectors=False)]


@_operation(lambda matrix, row, column, value: types.none)
def put(e: _Emitter) -> Parts:
    """``put(matrix, row, column, value)``: write one entry."""
    parts = [*e.scalars(3), e.vector.element(0)]
    for part, address in zip(parts, e.addresses(of_vectors=False), strict=False):
        e.builder.store(part, address)
    return []


@_operation(lambda x: _scalar(x.precision, x.is_complex))
def total(e: _Emitter) -> Parts:
    """``total(x)``: the sum of the lanes."""
    parts = e.vectors(0)
    if len(parts) == 1:
        return [e.builder.extract_element(_folded(e, parts[0], 1), _INDEX(0))]
    # With the parts interleaved, each shuffle and addition serves both.
    order = [i + part * WIDTH for i in range(WIDTH) for part in range(2)]
    both = _folded(e, e.builder.shuffle_vector(*parts, ir.VectorType(_INDEX, len(order))(order)), 2)
    return [e.builder.extract_element(both, _INDEX(part)) for part in range(2)]


def _folded(e: _Emitter, vector: Any, count: int) -> Any:
    """Add the halves of ``vector`` until ``count`` entries are left."""
    while (half := vector.type.count // 2) >= count:
        low, high = list(range(half)), list(range(half, 2 * half))
        vector = e.fadd(e.shuffle(vector, low), e.shuffle(vector, high))
    return vector


@_operation(_real)
def real(e: _Emitter) -> Parts:
    """``real(x)``."""
    return e.vectors(0)[:1]


@_operation(_real)
def imag(e: _Emitter) -> Parts:
    """``imag(x)`` of complex lanes."""
    return e.vectors(0)[1:]


@_operation(lambda re, im: Lanes(_common(re, im).precision, True))  # type: ignore[union-attr]
def pair(e: _Emitter) -> Parts:
    """``pair(re, im)``: re + j im."""
    return e.vectors(0) + e.vectors(1)


@_operation(lambda x: x)
def conj(e: _Emitter) -> Parts:
    """``conj(x)`` of complex lanes."""
    re, im = e.vectors(0)
    return [re, e.fneg(im)]


@_operation(_real)
def abs2(e: _Emitter) -> Parts:
    """``abs2(x)``: |x|^2 of complex lanes."""
    return [e.fadd(*(e.fmul(part, part) for part in e.vectors(0)))]


@_operation(_real)
def sqrt(e: _Emitter) -> Parts:
    """``sqrt(x)`` of real lanes."""
    name = f"llvm.sqrt.v{WIDTH}f{e.precision.bitwidth}"
    kind = ir.FunctionType(e.vector, [e.vector])
    return [
        e.builder.call(cgutils.get_or_insert_function(e.builder.module, kind, name), e.vectors(0))
    ]


@_operation(lambda x, bound, chosen, otherwise: _common(chosen, otherwise))
def if_below(e: _Emitter) -> Parts:
    """``if_below(x, bound, chosen, otherwise)``, lane by lane; the last two are of one kind."""
    below = e.builder.fcmp_ordered("<", *e.vectors(0), *e.vectors(1))
    return [e.builder.select(below, a, b) for a, b in zip(e.vectors(2), e.vectors(3), strict=True)]

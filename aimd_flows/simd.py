"""A few SIMD registers of neighbouring numbers, as one value in Numba code.

Numba vectorises loops over arrays, but keeps no sums in registers across a loop around them, which
is what makes small matrix products fast. A `Vector` has +, - and * lane by lane, and a product with
a number. With a complex number, its lanes count as real and imaginary parts in turn. LLVM fits it
to any processor.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

_REGISTERS, _REGISTER_BYTES = 3, 32  # four sums and one factor fill AVX2's 16 registers
VECTOR_BYTES = _REGISTERS * _REGISTER_BYTES
intrinsic: Any = extending.intrinsic  # its type hints forget that callers omit the first argument
_FUSED = ("contract",)  # lets a product and a sum become one instruction


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return njit(function, nogil=True, fastmath=True, cache=True)
    except RuntimeError:  # no folder to cache it in
        return njit(function, nogil=True, fastmath=True)


class Vector(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        element = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
        self.register = ir.VectorType(element, 8 * _REGISTER_BYTES // dtype.bitwidth)
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.ArrayType(vector.register, _REGISTERS))


def _registers(builder: Any, vector: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, vector, _REGISTERS)


def _addresses(context: Any, builder: Any, kind: Any, array: Any, place: list[Any]) -> list[Any]:
    array = context.make_array(kind)(context, builder, array)
    first = cgutils.get_item_pointer(context, builder, kind, array, place)
    first = builder.bitcast(first, Vector(kind.dtype).register.as_pointer())
    return [builder.gep(first, [ir.IntType(32)(i)]) for i in range(_REGISTERS)]


@intrinsic
def zeros(_: Any, matrix: Any) -> Any:
    """In this matrix's precision."""
    vector = Vector(matrix.dtype)
    return vector(matrix), lambda context, *_: context.get_constant_null(vector)


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """From this place onwards, in a matrix whose rows are contiguous. No bounds are checked."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, matrix, values[0], list(values[1:]))
        return cgutils.pack_array(builder, [builder.load(x, align=4) for x in addresses])

    return Vector(matrix.dtype)(matrix, types.intp, types.intp), code


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, matrix, values[0], list(values[1:3]))
        for register, address in zip(_registers(builder, values[3]), addresses, strict=True):
            builder.store(register, address, align=4)

    return types.none(matrix, types.intp, types.intp, Vector(matrix.dtype)), code


def _lane_by_lane(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(*(_registers(builder, value) for value in values), strict=True)
            emit = getattr(builder, instruction)
            return cgutils.pack_array(builder, [emit(a, b, flags=_FUSED) for a, b in pairs])

        return left(left, right), code

    @overload(operation)
    def of_vectors(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        if isinstance(left, Vector) and left == right:
            return lambda left, right: apply(left, right)


_lane_by_lane(operator.add, "fadd")
_lane_by_lane(operator.sub, "fsub")
_lane_by_lane(operator.mul, "fmul")


@intrinsic
def _scaled(_: Any, number: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count, registers = vector.register.count, _registers(builder, values[1])

        def in_turn(even: Any, odd: Any) -> Any:
            return _filled(builder, vector.register, [even, odd] * (count // 2))

        if not isinstance(number, types.Complex):
            factor = in_turn(values[0], values[0])
            return cgutils.pack_array(
                builder, [builder.fmul(factor, x, flags=_FUSED) for x in registers]
            )
        parts = context.make_complex(builder, number, values[0])
        real = in_turn(parts.real, parts.real)
        imaginary = in_turn(builder.fneg(parts.imag), parts.imag)
        swap = ir.VectorType(ir.IntType(32), count)([lane ^ 1 for lane in range(count)])
        products = [
            builder.fadd(
                builder.fmul(real, x, flags=_FUSED),
                builder.fmul(imaginary, builder.shuffle_vector(x, x, swap), flags=_FUSED),
                flags=_FUSED,
            )
            for x in registers
        ]
        return cgutils.pack_array(builder, products)

    return vector(number, vector), code


def _filled(builder: Any, kind: ir.VectorType, lanes: list[Any]) -> Any:
    register = kind(ir.Undefined)
    for place, lane in enumerate(lanes):
        register = builder.insert_element(register, lane, ir.IntType(32)(place))
    return register


@overload(operator.mul)
def _product(number, vector):  # type: ignore[no-untyped-def]
    if isinstance(vector, Vector) and getattr(number, "underlying_float", number) == vector.dtype:
        return lambda number, vector: _scaled(number, vector)

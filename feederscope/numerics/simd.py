"""Arithmetic in vector registers, which Numba does not find by itself in short rows.

A `Vector` holds `LANES` floats. The compiler splits it where a processor's registers are narrower.
These functions exist only inside kernels.
"""

from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

Vector: TypeAlias = Any
LANES = 8

_INDEX = ir.IntType(32)
_PAIR = ir.VectorType(ir.DoubleType(), 2)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)


class _VectorType(numba.types.Type):  # type: ignore[misc]
    """Numba's type of a `Vector`."""


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_vector = _VectorType("feederscope.Vector")


@intrinsic  # type: ignore[untyped-decorator]
def broadcast(_: Any, value: Any) -> Any:
    """A vector with this value in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], _INDEX(0))
        return _lanes(builder, first, [0] * LANES)

    return _vector(numba.float64), emit


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, index: Any) -> Any:
    """The floats from `array[index]` on. The array must hold `LANES` of them."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _vector(array, numba.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write all lanes from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return numba.void(array, numba.intp, _vector), emit


@intrinsic  # type: ignore[untyped-decorator]
def multiply_add(_: Any, first: Any, second: Any, addend: Any) -> Any:
    """`first * second + addend`, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=_FUSED)
        return builder.fadd(product, arguments[2], flags=(*_FUSED, "nsz"))

    return _vector(_vector, _vector, _vector), emit


@intrinsic  # type: ignore[untyped-decorator]
def sum_of_lanes(_: Any, vector: Any) -> Any:
    """The sum of a vector's lanes, taken by halves."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rest = arguments[0]
        while half := rest.type.count // 2:
            low, high = (_lanes(builder, rest, range(k, k + half)) for k in (0, half))
            rest = builder.fadd(low, high)
        return builder.extract_element(rest, _INDEX(0))

    return numba.float64(_vector), emit


@intrinsic  # type: ignore[untyped-decorator]
def subtract_product(_: Any, array: Any, index: Any, first: Any, second: Any) -> Any:
    """`array[index] -= first * second`, real or complex, for an unsigned index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, (a, b) = _address(context, builder, array, *arguments[:2]), arguments[2:]
        products = [(a, b)]
        if isinstance(array.dtype, numba.types.Complex):
            address = builder.bitcast(address, _PAIR.as_pointer())
            a_re, a_im, b_re, b_im = (builder.extract_value(z, k) for z in (a, b) for k in (0, 1))
            products = [
                (_pair(builder, a_re, a_re), _pair(builder, b_re, b_im)),
                (_pair(builder, a_im, a_im), _pair(builder, builder.fneg(b_im), b_re)),
            ]
        rest = builder.load(address, align=8)
        for factors in products:
            rest = builder.fsub(rest, builder.fmul(*factors, flags=_FUSED), flags=_FUSED)
        builder.store(rest, address, align=8)

    return numba.void(array, numba.uintp, array.dtype, array.dtype), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _lanes(builder: Any, vector: Any, chosen: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(chosen))(list(chosen)))


def _pair(builder: Any, low: Any, high: Any) -> Any:
    pair = builder.insert_element(_PAIR(None), low, _INDEX(0))
    return builder.insert_element(pair, high, _INDEX(1))

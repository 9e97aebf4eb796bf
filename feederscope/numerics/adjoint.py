"""`G inverse(A) E`, for a few sparse rows G and many sparse columns E.

Each row takes one solve with the transposed factors. `LANES` rows are solved together, in vector
registers, and the first triangle is visited only where a row can reach it.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.dense import clear
from feederscope.numerics.jit import inlined, jit
from feederscope.numerics.refactor import Factors, Triangles
from feederscope.numerics.sparse import Entries

LANES = 16


def through_inverse(g: Entries, factors: Factors, e: Entries) -> Floats:
    """The dense product, for real factors of A."""
    product = np.empty((g.shape[0], e.shape[1]))
    if isinstance(factors, Triangles):
        _through_triangles(*factors.pivots, *factors[1:], *g[:3], *e[:3], product)
        return product
    rows, columns = g.matrix(), e.matrix()
    for first in range(0, len(product), LANES):
        own = slice(first, first + LANES)
        product[own] = factors.solve(rows[own].toarray(), transposed=True) @ columns
    return product


@jit
def _through_triangles(
    rows: Ints,
    columns: Ints,
    per_scale: Floats,
    lower_starts: Ints,
    lower_rows: Ints,
    upper_starts: Ints,
    upper_rows: Ints,
    lower: Floats,
    upper: Floats,
    per_pivot: Floats,
    g_row: Ints,
    g_column: Ints,
    g_value: Floats,
    e_row: Ints,
    e_column: Ints,
    e_value: Floats,
    product: Floats,
) -> None:
    g_step, e_step = _steps(columns, g_column), _steps(rows, e_row)
    reached = _reached(g_step, upper_starts, upper_rows)
    y, total = np.empty(len(rows) * LANES), np.empty(product.shape[1] * LANES)
    e_scaled = np.empty(len(e_value))
    for k in range(len(e_value)):
        e_scaled[k] = -e_value[k] * per_scale[e_step[k]]
    for first in range(0, len(product), LANES):
        clear(y, 0, len(y))
        clear(total, 0, len(total))
        for k in range(len(g_row)):
            if first <= g_row[k] < first + LANES:
                y[g_step[k] * LANES + g_row[k] - first] += g_value[k]
        for k in reached:
            _subtract(
                y, k, y, upper_rows, upper, upper_starts[k], upper_starts[k + 1], per_pivot[k]
            )
        for k in range(len(rows) - 1, -1, -1):
            _subtract(y, k, y, lower_rows, lower, lower_starts[k], lower_starts[k + 1], 1.0)
        for k in range(len(e_step)):
            _subtract(total, e_column[k], y, e_step, e_scaled, k, k + 1, 1.0)
        _copy_lanes(total, product[first : first + LANES])


@jit
def _steps(order: Ints, chosen: Ints) -> Ints:
    """The step of the elimination at which each chosen row or column is the pivot's."""
    step, found = np.empty(len(order), np.int64), np.empty(len(chosen), np.int64)
    for k in range(len(order)):
        step[order[k]] = k
    for k in range(len(chosen)):
        found[k] = step[chosen[k]]
    return found


@jit
def _reached(first: Ints, starts: Ints, rows: Ints) -> Ints:
    """The steps at which a solve with the transposed triangle can be other than zero."""
    is_reached, reached = np.zeros(len(starts) - 1, np.bool_), np.empty(len(starts), np.int64)
    for k in first:
        is_reached[k] = True
    count = 0
    for k in range(len(is_reached)):
        found = is_reached[k]
        for entry in range(starts[k], starts[k + 1]):
            found |= is_reached[rows[entry]]
        is_reached[k], reached[count] = found, k
        count += found
    return reached[:count]


@inlined
def _copy_lanes(lanes: Floats, rows: Floats) -> None:
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            rows[row, np.uint64(column)] = lanes[np.uint64(column * LANES + row)]


@intrinsic  # type: ignore[untyped-decorator]
def _subtract(
    _: Any, y: Any, k: Any, x: Any, rows: Any, values: Any, start: Any, stop: Any, scale: Any
) -> Any:
    """`y[k] = scale (y[k] - sum of values[e] x[rows[e]])`, for e from `start` to `stop`.

    Each element of `y` and `x` is `LANES` numbers. Numba would not keep their sums in registers.
    """
    vector, fused = ir.VectorType(ir.DoubleType(), LANES), ("contract",)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(array: int, index: Any) -> Any:
            data = context.make_array(signature.args[array])(
                context, builder, arguments[array]
            ).data
            is_of_lanes = array in (0, 2)
            return builder.gep(
                builder.bitcast(data, vector.as_pointer()) if is_of_lanes else data, [index]
            )

        def in_every_lane(value: Any) -> Any:
            one = builder.insert_element(ir.Constant(vector, None), value, cgutils.int32_t(0))
            zeros = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None)
            return builder.shuffle_vector(one, one, zeros)

        target = address(0, arguments[1])
        total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
        with cgutils.for_range(builder, arguments[6], start=arguments[5]) as loop:
            row = context.cast(
                builder, builder.load(address(3, loop.index)), rows.dtype, numba.intp
            )
            factor = in_every_lane(builder.load(address(4, loop.index)))
            term = builder.fmul(factor, builder.load(address(2, row), align=8), flags=fused)
            builder.store(builder.fsub(builder.load(total), term, flags=fused), total)
        builder.store(
            builder.fmul(builder.load(total), in_every_lane(arguments[7])), target, align=8
        )

    index = numba.intp
    return numba.void(y, index, x, rows, values, index, index, numba.float64), emit

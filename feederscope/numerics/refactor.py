"""LU factors of matrices that differ in a few values, on pivots that are chosen once.

The pivots come from a typical matrix, not from the last one, so no result depends on those before.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from feederscope.numerics.arrays import Bools, Floats, Ints, owners_of, starts_of
from feederscope.numerics.jit import jit, prefetch
from feederscope.numerics.lu import LU
from feederscope.numerics.simd import subtract_product
from feederscope.numerics.sparse import Entries, Sparse
from feederscope.numerics.template import Template

Values: TypeAlias = NDArray[Any]
"""Real or complex."""

MAX_GROWTH = 1e5
"""The largest entry of L. KLU's own choice of pivots keeps it under 1e3."""
_AHEAD = 512
"""How many entries before their use to ask for them. A large solve waits on memory."""


class Pivots(NamedTuple):
    """The pattern of `L U = (A / scale)[rows][:, columns]`, by column and without diagonals."""

    rows: Ints
    columns: Ints
    per_scale: Floats
    lower_starts: Ints
    lower_rows: Ints
    upper_starts: Ints
    upper_rows: Ints


class Tail(NamedTuple):
    """The last pivots, which make a system of their own: the Kron reduction to their unknowns."""

    first: int
    upper_starts: Ints
    """Where each column of U reaches the tail's rows."""
    head: tuple[NDArray[Any], NDArray[Any], NDArray[Any]]
    """The rows of U above the tail: where each starts, and its entries' places and unknowns."""

    @classmethod
    def holding(cls, pivots: Pivots, is_needed: Bools) -> "Tail":
        """The shortest tail with these equations and unknowns in it."""
        first = int(np.argmax(is_needed[pivots.rows] | is_needed[pivots.columns]))
        before = starts_of(pivots.upper_rows < first)[pivots.upper_starts]
        places = np.argsort(pivots.upper_rows, kind="stable")[: before[-1]]
        starts = pivots.upper_rows[places].searchsorted(np.arange(first + 1))
        unknowns = pivots.columns[owners_of(pivots.upper_starts.astype(np.int64))[places]]
        head = starts.astype(np.uint32), places.astype(np.uint32), unknowns
        return cls(first, (pivots.upper_starts[:-1] + np.diff(before)).astype(np.uint32), head)


class Triangles(NamedTuple):
    pivots: Pivots
    lower: Values
    upper: Values
    per_pivot: Values

    def solve(self, b: Values) -> Values:
        b = np.ascontiguousarray(b, self.lower.dtype)
        return _substitute(*self.pivots, *self[1:], 0, self.pivots.upper_starts, b)

    def solve_tail(self, b: Values, tail: Tail) -> Values:
        """For a right-hand side that is zero outside the tail. The other unknowns are not set."""
        return _substitute(*self.pivots, *self[1:], tail.first, tail.upper_starts, b)

    def complete(self, x: Values, tail: Tail) -> None:
        """Set the unknowns that `solve_tail` left out."""
        _complete(self.pivots.columns, *tail.head, self.upper, self.per_pivot, x)


Factors: TypeAlias = Triangles | LU


class Refactorer(NamedTuple):
    """A pattern and its pivots, which factor a matrix from its values."""

    transposed: Template
    pivots: Pivots | None

    @classmethod
    def of(
        cls, fixed: Entries, rows: Ints, columns: Ints, typical: Values, early: Bools | None = None
    ) -> "Refactorer":
        """For a `fixed` matrix plus entries at the given places, whose values may be `typical`.

        The `early` unknowns are eliminated before all others.
        """
        transposed = Template(fixed.transposed(), columns, rows)
        matrix = transposed.filled(typical).T
        klu = LU(matrix).extract()
        if klu and early is not None:
            order = klu["Q"][np.argsort(~early[klu["Q"]], kind="stable")]
            klu = LU(matrix, order=order).extract()
        return cls(transposed, _pivots_of(klu) if klu else None)

    def with_fixed(self, values: Values) -> "Refactorer":
        """A refactorer on the same pivots, with other values for the same fixed entries."""
        return self._replace(transposed=self.transposed.with_fixed(values))

    def matrix(self, values: Values) -> Sparse:
        return self.transposed.filled(values).T

    def factor(self, values: Values) -> Factors:
        """The factors: on the kept pivots, or afresh where those would lose accuracy."""
        if pivots := self.pivots:
            *triangles, growth = _eliminate(*pivots, *self.transposed.parts(values))
            if growth < MAX_GROWTH:
                return Triangles(pivots, *triangles)
        return LU(self.matrix(values))


def _pivots_of(klu: dict[str, Any]) -> Pivots:
    """KLU lists L's diagonal first in each column, and U's last. U's rows get sorted."""
    steps = np.arange(len(klu["Lp"]))
    column = owners_of(klu["Up"]) * len(steps)
    upper_rows = np.sort(column + klu["Ui"]) - column

    def unsigned(indices: Ints) -> Any:
        return indices.astype(np.uint32)

    return Pivots(
        unsigned(klu["P"]),
        unsigned(klu["Q"]),
        1 / klu["Rs"],
        unsigned(klu["Lp"] - steps),
        unsigned(np.delete(klu["Li"], klu["Lp"][:-1])),
        unsigned(klu["Up"] - steps),
        unsigned(np.delete(upper_rows, klu["Up"][1:] - 1)),
    )


@jit
def _eliminate(
    rows: Ints,
    columns: Ints,
    per_scale: Floats,
    lower_starts: Ints,
    lower_rows: Ints,
    upper_starts: Ints,
    upper_rows: Ints,
    starts: Ints,
    indices: Ints,
    values: Values,
) -> tuple[Values, Values, Values, float]:
    """Left-looking (Gilbert and Peierls, 1988). Last comes the largest entry of L."""
    lower, upper = np.empty(len(lower_rows), values.dtype), np.empty(len(upper_rows), values.dtype)
    per_pivot, work = np.empty(len(rows), values.dtype), np.zeros(len(rows), values.dtype)
    place, growth = np.empty_like(rows), 0.0
    for k in range(len(rows)):
        place[rows[k]] = k
    for k in range(len(rows)):
        for entry in range(starts[columns[k]], starts[columns[k] + 1]):
            work[place[indices[entry]]] = values[entry] * per_scale[place[indices[entry]]]
        for entry in range(upper_starts[k], upper_starts[k + 1]):
            row = upper_rows[entry]
            upper[entry] = value = work[row]
            work[row] = 0
            for below in range(lower_starts[row], lower_starts[row + 1]):
                subtract_product(work, lower_rows[below], lower[below], value)
        if not 0 < abs(work[k].real) + abs(work[k].imag) < np.inf:
            return lower, upper, per_pivot, np.inf
        per_pivot[k], work[k] = 1 / work[k], 0
        for entry in range(lower_starts[k], lower_starts[k + 1]):
            lower[entry] = value = work[lower_rows[entry]] * per_pivot[k]
            work[lower_rows[entry]] = 0
            growth = max(growth, abs(value.real) + abs(value.imag))
    return lower, upper, per_pivot, growth


@jit
def _substitute(
    rows: Ints,
    columns: Ints,
    per_scale: Floats,
    lower_starts: Ints,
    lower_rows: Ints,
    upper_starts: Ints,
    upper_rows: Ints,
    lower: Values,
    upper: Values,
    per_pivot: Values,
    first: int,
    tail_starts: Ints,
    b: Values,
) -> Values:
    y, x = np.empty_like(b), np.empty_like(b)
    for k in range(np.uint64(first), np.uint64(len(b))):
        y[k] = b[rows[k]] * per_scale[k]
    for k in range(first, len(b)):
        column = np.uint32(k)
        prefetch(lower, lower_starts[column] + _AHEAD)
        prefetch(lower_rows, lower_starts[column] + _AHEAD)
        value = y[column]
        for entry in range(lower_starts[column], lower_starts[column + np.uint32(1)]):
            subtract_product(y, lower_rows[entry], lower[entry], value)
    for k in range(len(b) - 1, first - 1, -1):
        column = np.uint32(k)
        prefetch(upper, upper_starts[column] - _AHEAD)
        prefetch(upper_rows, upper_starts[column] - _AHEAD)
        x[columns[column]] = value = y[column] * per_pivot[column]
        for entry in range(tail_starts[column], upper_starts[column + np.uint32(1)]):
            subtract_product(y, upper_rows[entry], upper[entry], value)
    return x


@jit
def _complete(
    columns: Ints,
    starts: Ints,
    places: Ints,
    unknowns: Ints,
    upper: Values,
    per_pivot: Values,
    x: Values,
) -> None:
    for k in range(len(starts) - 2, -1, -1):
        row, total = np.uint32(k), x.dtype.type(0)
        for entry in range(starts[row], starts[row + np.uint32(1)]):
            total -= upper[places[entry]] * x[unknowns[entry]]
        x[columns[row]] = total * per_pivot[row]

"""Sparse matrices that depend on parameters: `M = fixed + sum(f_t M_t)`, one `M_t` a term.

A term's factor `f_t` is `exp(a) - 1` or plain `a`, where `a = (B parameters)_t`.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from feederscope.numerics.arrays import Bools, Complexes, Floats, Ints, owners_of, starts_of
from feederscope.numerics.jit import inlined, jit
from feederscope.numerics.sparse import Sparse, SparseRows, unsigned_parts


class Factors(NamedTuple):
    """How the terms' factors follow the parameters."""

    arguments: SparseRows
    """B: a row a term, and a column a parameter."""
    is_exponential: Bools

    def at(self, parameters: Floats) -> tuple[Complexes, Complexes]:
        """Each factor, and its derivative by its argument."""
        return _factors(*self.arguments, self.is_exponential, parameters)


class TermEntries(NamedTuple):
    """The entries of all the `M_t`."""

    row: Ints
    column: Ints
    value: Complexes
    term: Ints

    @classmethod
    def joined(cls, *parts: "TermEntries") -> Self:
        none = (np.zeros(0, kind) for kind in (np.int64, np.int64, complex, np.int64))
        return cls._make(map(np.concatenate, zip(none, *parts, strict=True)))

    @classmethod
    def of_products(cls, left: Sparse, right: Sparse, term: Ints) -> Self:
        """`left[k]^H right[k]` in the term of each row k. A negative term leaves the row out."""
        row = owners_of(left.indptr.astype(np.int64))
        a = np.flatnonzero(term[row] >= 0)
        which, b = entries_in_rows(right.indptr, row[a])
        a = a[which]
        return cls(
            left.indices[a], right.indices[b], left.data[a].conj() * right.data[b], term[row[a]]
        )

    def where(self, chosen: Bools | Ints) -> Self:
        return type(self)._make(part[chosen] for part in self)

    def in_rows(self, rows: Ints) -> Self:
        """The entries of the given rows, which are numbered anew by their place in `rows`."""
        ordered = self.where(np.argsort(self.row, kind="stable"))
        starts = np.searchsorted(ordered.row, np.arange(-1, rows.max(initial=0) + 2))
        place, entry = entries_in_rows(starts, rows + 1)
        return ordered.where(entry)._replace(row=place)


def entries_in_rows(starts: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """For each entry of these rows of a compressed matrix: its row's place, and its own index."""
    edges = starts_of(starts[rows + 1] - starts[rows])
    place = owners_of(edges)
    return place, starts[rows][place] + np.arange(len(place)) - edges[place]


class ParametricMatrix:
    """M and the slopes of `M y` by the parameters, each on a pattern that never changes."""

    def __init__(self, fixed: Sparse, entries: TermEntries, factors: Factors) -> None:
        fixed = fixed.astype(complex)
        fixed.sum_duplicates()
        self.pattern: Sparse = fixed
        self._entries, self._place = entries, entries.row
        if entries.row.size:
            self._widen(fixed, entries)
        self.structure = unsigned_parts(self.pattern)[:2]
        starts, parameters, slopes = factors.arguments
        self._count = count = int(parameters.max(initial=0)) + 1
        entry, b = entries_in_rows(starts, entries.term)
        self._sloped = entries.where(entry)._replace(value=entries.value[entry] * slopes[b])
        keys, self._slope_place = np.unique(
            self._sloped.row * count + parameters[b], return_inverse=True
        )
        self.slope_row, self.slope_parameter = np.divmod(keys, count)

    def values(self, factors: Complexes) -> Complexes:
        """The entries of M, in the order of `pattern`."""
        values: Complexes = self.pattern.data
        if self._place.size:
            values = values.copy()
            _add_terms(self._place, self._entries.value, self._entries.term, factors, values)
        return values

    def times(self, values: Complexes, y: Complexes) -> Complexes:
        """`M y`, from M's `values`."""
        return _product(*self.structure, values, y)

    def slopes(self, y: Complexes, factor_slopes: Complexes) -> Complexes:
        """The derivative of `M y` at each `slope_row` by each `slope_parameter`."""
        sloped, count = self._sloped[1:], len(self.slope_row)
        return _slopes(self._slope_place, *sloped, y, factor_slopes, count)

    def gradient(
        self, weights: SparseRows, values: Complexes, slopes: Complexes, first_parameter: int
    ) -> SparseRows:
        """The gradient of each `Re(weights M y)`, from M's `values` and `slopes`.

        Its columns are the real and imaginary part of each y, and then the parameters.
        """
        by_y = *self.structure, values
        by_parameters = self._slope_starts, first_parameter + self.slope_parameter, slopes
        return SparseRows(*_gradient(*weights, by_y, by_parameters, first_parameter + self._count))

    @cached_property
    def _slope_starts(self) -> Ints:
        return starts_of(np.bincount(self.slope_row, minlength=self.pattern.shape[0]))

    def has_pattern_of(self, other: "ParametricMatrix") -> bool:
        def parts(of: ParametricMatrix) -> tuple[Ints, ...]:
            return of.pattern.indptr, of.pattern.indices, of.slope_row, of.slope_parameter

        return all(map(np.array_equal, parts(self), parts(other)))

    def _widen(self, fixed: Sparse, entries: TermEntries) -> None:
        """Make room in the pattern for the terms' entries."""
        height, width = fixed.shape
        own = owners_of(fixed.indptr.astype(np.int64)) * width + fixed.indices
        keys, place = np.unique(
            np.append(own, entries.row * width + entries.column), return_inverse=True
        )
        values, self._place = np.zeros(len(keys), complex), place[len(own) :]
        values[place[: len(own)]] = fixed.data
        starts = np.searchsorted(keys, np.arange(height + 1) * width)
        indices = (keys % width).astype(np.int32), starts.astype(np.int32)
        self.pattern = csr_array((values, *indices), shape=fixed.shape)


@jit
def _factors(
    starts: Ints, columns: Ints, values: Complexes, is_exponential: Bools, parameters: Floats
) -> tuple[Complexes, Complexes]:
    factors, slopes = np.empty((2, len(is_exponential)), np.complex128)
    for term in range(len(is_exponential)):
        argument = 0j
        for k in range(starts[term], starts[term + 1]):
            argument += values[k] * parameters[columns[k]]
        slopes[term] = np.exp(argument) if is_exponential[term] else 1
        factors[term] = slopes[term] - 1 if is_exponential[term] else argument
    return factors, slopes


@jit
def _product(starts: Ints, columns: Ints, values: Complexes, y: Complexes) -> Complexes:
    product = np.empty(len(starts) - 1, np.complex128)
    for row in range(len(product)):
        total = 0j
        for k in range(starts[row], starts[row + 1]):
            total += values[k] * y[columns[k]]
        product[row] = total
    return product


@jit
def _add_terms(
    place: Ints, value: Complexes, term: Ints, factors: Complexes, out: Complexes
) -> None:
    for k in range(len(place)):
        out[place[k]] += value[k] * factors[term[k]]


@jit
def _slopes(
    place: Ints,
    column: Ints,
    value: Complexes,
    term: Ints,
    y: Complexes,
    factor_slopes: Complexes,
    count: int,
) -> Complexes:
    slopes = np.zeros(count, np.complex128)
    for k in range(len(place)):
        slope = value[k] * y[np.uint64(column[k])] * factor_slopes[np.uint64(term[k])]
        slopes[np.uint64(place[k])] += slope
    return slopes


@jit
def _gradient(
    weight_starts: Ints,
    weight_rows: Ints,
    weights: Complexes,
    by_y: tuple[Ints, Ints, Complexes],
    by_parameters: tuple[Ints, Ints, Complexes],
    width: int,
) -> tuple[Ints, Ints, Floats]:
    """Row by row, with the entries of one column summed (Gustavson, 1978)."""
    (starts, columns, values), (slope_starts, parameters, slopes), most = by_y, by_parameters, 0
    for row in weight_rows:
        most += 2 * int(starts[row + 1] - starts[row])
        most += slope_starts[row + 1] - slope_starts[row]
    ends, last_at = np.zeros(len(weight_starts), np.int64), np.full(width, -1)
    found = ends, np.empty(most, np.int64), np.empty(most)
    for function in range(len(ends) - 1):
        ends[function + 1] = ends[function]
        for at in range(weight_starts[function], weight_starts[function + 1]):
            row, weight = weight_rows[at], weights[at]
            for k in range(starts[row], starts[row + 1]):
                slope, column = weight * values[k], 2 * int(columns[k])
                _add_entry(found, last_at, function, column, slope.real)
                _add_entry(found, last_at, function, column + 1, -slope.imag)
            for k in range(slope_starts[row], slope_starts[row + 1]):
                _add_entry(found, last_at, function, parameters[k], (weight * slopes[k]).real)
    return ends, found[1][: ends[-1]], found[2][: ends[-1]]


@inlined
def _add_entry(
    rows: tuple[Ints, Ints, Floats], last_at: Ints, row: int, column: int, value: float
) -> None:
    """Add to the last of some compressed rows. `last_at` is each column's latest entry."""
    starts, columns, values = rows
    if value == 0:
        return
    if last_at[column] < starts[row]:
        last_at[column] = at = starts[row + 1]
        columns[at], values[at], starts[row + 1] = column, 0.0, at + 1
    values[last_at[column]] += value

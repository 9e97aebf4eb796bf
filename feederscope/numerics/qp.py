"""Convex programs with a diagonal Hessian, few dense rows, and limits that may be broken.

    minimise  x' diag(h) x / 2 + c' x + price' |x| + penalty sum(s)
    subject to  A x - s <= b,  s >= 0,  lower <= x <= upper

Each move is split at zero and scaled by `sqrt(h)`, which leaves a projection onto a box and rows.
"""

from typing import NamedTuple

import numpy as np

from feederscope.numerics.arrays import Floats, Ints
from feederscope.numerics.dense import add_scaled, dot
from feederscope.numerics.jit import jit
from feederscope.numerics.projection import climb

_MIN_CURVATURE = 1e-4
_MIN_WORTH = 1e-6


class Program(NamedTuple):
    h: Floats
    """Above zero: see `curved`."""
    c: Floats
    price: Floats
    a: Floats
    b: Floats
    lower: Floats
    upper: Floats
    """Both are finite."""
    penalty: float


class Optimum(NamedTuple):
    x: Floats
    y: Floats
    excess: Floats
    """`A x - b`."""
    cost: float
    """Without the penalty."""


def curved(h: Floats, slope: Floats, reach: Floats) -> Floats:
    """The curvature with which a variable's `slope` rises by 0.01 % over its reach, at least.

    That also shares a move between variables that help equally.
    """
    reach = np.maximum(reach, 1e-9)
    worth = (h * reach / 2 + slope) * reach
    least = _MIN_WORTH * (worth.sum() / len(worth) or 1.0)
    return np.maximum(h, _MIN_CURVATURE * np.maximum(worth, least) / reach**2)


def solve(program: Program, y: Floats) -> Optimum:
    """From any multipliers; those of a similar program save most of the work."""
    return Optimum(*_solve(*program, y))


@jit
def _solve(
    h: Floats,
    c: Floats,
    price: Floats,
    a: Floats,
    b: Floats,
    lower: Floats,
    upper: Floats,
    penalty: float,
    start: Floats,
) -> tuple[Floats, Floats, Floats, float]:
    x, y = np.empty(len(h)), np.empty(len(b))
    for j in range(len(x)):
        x[j] = min(max(0.0, lower[j]), upper[j])
    for i in range(len(y)):
        y[i] = min(start[i], penalty)
    variable, unit, w, span = _split(h, c, price, x, lower, upper)
    g, e = np.empty((len(b), len(w))), np.empty(len(b))
    for i in range(len(b)):
        for k in range(len(w)):
            g[i, k] = a[i, np.uint64(variable[k])] * unit[k]
        add_scaled(w, 0, -y[i], g[i], 0, len(w) if y[i] else 0)
        e[i] = dot(a[i], 0, x, 0, len(x)) - b[i]
    climb(g, e, span, penalty, w, y)
    cost = 0.0
    for k, j in enumerate(variable):
        if w[k] >= span[k]:
            x[j] = upper[j] if unit[k] > 0 else lower[j]
        elif w[k] > 1e-9 * span[k]:
            x[j] += unit[k] * w[k]
    for j in range(len(x)):
        cost += (h[j] * x[j] / 2 + c[j]) * x[j] + price[j] * abs(x[j])
    for i in range(len(b)):
        e[i] = dot(a[i], 0, x, 0, len(x)) - b[i]
    return x, y, e, cost


@jit
def _split(
    h: Floats, c: Floats, price: Floats, x: Floats, lower: Floats, upper: Floats
) -> tuple[Ints, Floats, Floats, Floats]:
    """For each way that a variable can leave `x`: the variable, `dx / du`, `w0`, and the span."""
    variable, count = np.empty(2 * len(x), np.int64), 0
    unit, w, span = np.empty(2 * len(x)), np.empty(2 * len(x)), np.empty(2 * len(x))
    for j in range(len(x)):
        root = np.sqrt(h[j])
        for sign, room in ((1.0, upper[j] - x[j]), (-1.0, x[j] - lower[j])):
            if room > 1e-12:
                variable[count], unit[count], span[count] = j, sign / root, room * root
                w[count] = -(sign * (c[j] + h[j] * x[j]) + price[j]) / root
                count += 1
    return variable[:count], unit[:count], w[:count], span[:count]

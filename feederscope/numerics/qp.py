"""Convex programs with a diagonal Hessian, few dense rows, and limits that may be broken.

    minimise  x' diag(h) x / 2 + c' x + penalty sum(s)    subject to  A x - s <= b,  s >= 0,
                                                                      lower <= x <= upper

Mehrotra's predictor-corrector method. Each step solves one dense system of the size of b, so the
cost grows only linearly with the number of variables.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from feederscope.numerics.arrays import Floats

_MOST_ITERATIONS = 80
_GAP = 1e-8
_ON_BOUND = 1e-7


class Program(NamedTuple):
    h: Floats
    c: Floats
    a: Floats
    b: Floats
    lower: Floats
    upper: Floats
    """Both are finite."""
    penalty: float

    def value(self, x: Floats) -> float:
        broken = (self.a @ x - self.b).clip(0).sum()
        return float((self.h * x / 2 + self.c) @ x + self.penalty * broken)


def solve(program: Program) -> Floats:
    h, c, a, b, lower, upper, penalty = program
    span, x = upper - lower, lower.copy()
    free = span > 1e-12
    h, c = (h * span**2)[free], ((c + h * lower) * span)[free]
    a, b = (a * span)[:, free], b - a @ lower
    reach = a.clip(0).sum(axis=1)
    binding = reach > b
    if free.any():
        unit = _in_unit_box(h, c, a[binding], b[binding], penalty)
        unit = np.where(unit < _ON_BOUND, 0, np.where(unit > 1 - _ON_BOUND, 1, unit))
        x[free] += span[free] * unit
    return x


def _in_unit_box(h: Floats, c: Floats, a: Floats, b: Floats, penalty: float) -> Floats:
    """Primal `p = [x, 1 - x, room, s]` and dual `d = [z_low, z_high, y, penalty - y]` stay > 0."""
    m, n = a.shape
    if not m:
        return np.where(h > 0, -c / np.where(h > 0, h, 1), c < 0).clip(0, 1)
    x, y = np.full(n, 0.5), np.full(m, penalty / 2)
    over, slope = a @ x - b, h * x + c + a.T @ y
    ease = np.abs(over).mean() + np.abs(a).sum(axis=1).mean() / 10 + 1e-12
    p = np.concatenate([x, x, ease + (-over).clip(0), ease + over.clip(0)])
    d = np.concatenate([penalty * ease + slope.clip(0), penalty * ease + (-slope).clip(0), y, y])
    low, high, room, broken = slice(n), slice(n, 2 * n), slice(2 * n, -m), slice(-m, None)
    for _ in range(_MOST_ITERATIONS):
        x, gap = p[low], p @ d
        if gap < _GAP * (1e-2 + abs((h * x / 2 + c) @ x)) + 1e-11 * penalty * p[broken].sum():
            break
        dual_error = h * x + c + a.T @ d[room] - d[low] + d[high]
        primal_error = a @ x + p[room] - p[broken] - b
        ratio = d / p
        compliance = 1 / (h + ratio[low] + ratio[high])
        scaled = a * np.sqrt(compliance)
        normal = scaled @ scaled.T  # NumPy halves the work for a matrix times its own transpose.
        normal.flat[:: m + 1] = (
            normal.diagonal() * (1 + 1e-13) + 1 / ratio[room] + 1 / ratio[broken]
        )
        factor, failed = dpotrf(normal, overwrite_a=True)
        if failed:
            break
        target = -p * d
        for is_corrector in (False, True):
            by_p, by_d = target / p, target / d
            pull = by_p[low] - by_p[high] - dual_error
            right = a @ (compliance * pull) + primal_error + by_d[room] - by_d[broken]
            dy = dpotrs(factor, right)[0]
            dx = compliance * (pull - a.T @ dy)
            dp = np.concatenate(
                [dx, -dx, by_d[room] - dy / ratio[room], by_d[broken] + dy / ratio[broken]]
            )
            dd = by_p - ratio * dp
            dd[room], dd[broken] = dy, -dy
            length = 1 / max(1.0, -min((dp / p).min(), (dd / d).min()) / 0.995)
            if not is_corrector:
                centring = ((p + length * dp) @ (d + length * dd) / gap) ** 3
                target += centring * gap / len(p) - length * dp * dd
        p, d = p + length * dp, d + length * dd
    return p[low]

"""The nearest point to `w0` in a box, with a penalty on rows that it breaks.

    minimise  |u - w0|^2 / 2 + penalty sum(max(0, e + G u))    subject to  0 <= u <= span

A dual active-set method, after Goldfarb and Idnani (1983). Multipliers `0 <= y <= penalty` give
`u = clip(w, 0, span)`, with `w = w0 - G' y`. The dual is concave, and the rows' excess is its
gradient. Newton steps climb it on a working set of rows, and each may free many variables.

Two things keep it sound where the columns of G differ by many orders. Steps move `w` itself, since
`w0 - G' y` would lose the largest columns to rounding. And a free variable may pass its bounds
until the working rows are met: held at once, two such variables would take turns for ever.
"""

import numpy as np

from feederscope.numerics.arrays import Bools, Floats
from feederscope.numerics.dense import add_scaled, dot
from feederscope.numerics.direction import direction, empty_factors
from feederscope.numerics.jit import inlined, jit, reordered

_MET = 1e-11
"""The excess at which a row counts as met, as a share of how far it can move."""
_WORKING_FOR_EACH_MORE = 10


@jit
def climb(g: Floats, e: Floats, span: Floats, penalty: float, w: Floats, y: Floats) -> None:
    """Take `w` and `y` to the optimum."""
    rows, count = g.shape
    is_working, tolerance, excess = np.empty(rows, np.bool_), np.empty(rows), np.empty(rows)
    is_free, u, sizes = np.zeros(count, np.bool_), np.empty(count), np.zeros(count)
    for i in range(rows):
        is_working[i] = 0 < y[i] < penalty
        tolerance[i] = _MET * (abs(e[i]) + _measure(g[i], span, sizes))
    factors = empty_factors(rows, sizes)
    for _ in range(1000 + 100 * rows):
        for k in range(count):
            is_free[k] |= _is_inside(w[k], span[k])
            u[k] = w[k] if is_free[k] else _clip(w[k], span[k])
        is_met = True
        for i in range(rows):
            excess[i] = e[i] + dot(g[i], 0, u, 0, count) if is_working[i] else 0.0
            # Nearly dependent rows would magnify what is left of a met one, until it led the step.
            excess[i] *= abs(excess[i]) > tolerance[i]
            is_met &= excess[i] == 0
        if not is_met:
            dy, dw = direction(factors, g, excess, tolerance, is_working, is_free)
            _step(dy, dw, excess, span, penalty, is_working, is_free, w, y)
        elif _hold_strays(w, span, is_free):
            continue
        elif not _add_rows(g, e, u, y, tolerance, is_working):
            return


@reordered
def _measure(row: Floats, span: Floats, sizes: Floats) -> float:
    """How far a row can move. Its entries are also added to the `sizes` of the columns."""
    reach = 0.0
    for k in range(len(row)):
        reach += abs(row[k]) * span[k]
        sizes[k] += abs(row[k])
    return reach


@inlined
def _hold_strays(w: Floats, span: Floats, is_free: Bools) -> bool:
    """Whether any free variable had passed a bound."""
    has_strayed = False
    for k in range(len(w)):
        is_inside = _is_inside(w[k], span[k])
        has_strayed |= is_free[k] > is_inside
        is_free[k] = is_inside
    return has_strayed


@jit
def _add_rows(
    g: Floats, e: Floats, u: Floats, y: Floats, tolerance: Floats, is_working: Bools
) -> bool:
    """Those that most disagree with their multipliers: broken at zero, or slack at the penalty.

    One at a time is the surest way, but a large working set makes each step dear.
    """
    wrong, working = np.zeros(len(e)), 0
    for i in range(len(e)):
        working += is_working[i]
        if not is_working[i]:
            wrong[i] = (e[i] + dot(g[i], 0, u, 0, len(u))) * (1 if y[i] == 0 else -1) - tolerance[i]
    for added in range(1 + working // _WORKING_FOR_EACH_MORE):
        worst = 0
        for i in range(len(e)):
            worst = i if wrong[i] > wrong[worst] else worst
        if not len(e) or wrong[worst] <= 0:
            return added > 0
        is_working[worst], wrong[worst] = True, 0
    return True


@jit
def _step(
    dy: Floats,
    dw: Floats,
    excess: Floats,
    span: Floats,
    penalty: float,
    is_working: Bools,
    is_free: Bools,
    w: Floats,
    y: Floats,
) -> None:
    """As far as the dual rises. A row whose multiplier reaches a bound leaves the working set."""
    longest, blocking = np.inf, -1
    for i in range(len(y)):
        room = ((penalty if dy[i] > 0 else 0.0) - y[i]) / dy[i] if dy[i] else np.inf
        if room < longest:
            longest, blocking = room, i
    if blocking < 0:
        return
    entry, rise = np.empty(len(w)), dot(dy, 0, excess, 0, len(y))
    for k in range(len(w)):  # The length at which a held variable leaves its bound, if above zero.
        entry[k] = (_clip(w[k], span[k]) - w[k]) / dw[k] * (not is_free[k])
    curvature = _free_square(dw, is_free)
    passed, rise, ahead = _last_entry(entry, dw, span, rise, curvature, longest)
    # A variable may cross its whole span within the rounding of `passed`, so the rest goes apart.
    curvature = _advance(w, dw, passed, entry, span, is_free) if passed else curvature
    rest = min(rise / curvature, ahead - passed) if curvature else ahead - passed
    add_scaled(w, 0, rest, dw, 0, len(w))
    for i in range(len(y)):
        y[i] = _clip(y[i] + (passed + rest) * dy[i], penalty)
    if rest == longest - passed:
        y[blocking], is_working[blocking] = (penalty if dy[blocking] > 0 else 0.0), False


@jit
def _last_entry(
    entry: Floats, dw: Floats, span: Floats, rise: float, curvature: float, longest: float
) -> tuple[float, float, float]:
    """Bisect the lengths at which variables leave a bound, for the last with the dual still rising.

    Gives that length, the dual's slope there, and the next such length.
    """
    passed, slope_there, ahead = 0.0, rise, longest
    furthest = min(longest, rise / curvature) if curvature else longest
    entering, count = np.empty(len(entry), np.int64), 0
    for k in range(len(entry)):
        if 0 < entry[k] < furthest:
            entering[count], count = k, count + 1
    entering, open_lengths = entering[:count], np.empty(count)
    while True:
        count = 0
        for j in entering:
            open_lengths[count] = entry[j]
            count += passed < entry[j] < ahead
        if not count:
            return passed, slope_there, ahead
        length = open_lengths[count // 2]
        slope = rise - length * curvature
        for j in entering:
            slope -= abs(dw[j]) * _clip((length - entry[j]) * abs(dw[j]), span[j])
        if slope > 0:
            passed, slope_there = length, slope
        else:
            ahead = length


@inlined
def _advance(
    w: Floats, dw: Floats, length: float, entry: Floats, span: Floats, is_free: Bools
) -> float:
    """Move `w`, and free the variables that enter. Gives the dual's curvature from there on."""
    for k in range(len(w)):
        w[k] = _clip(w[k], span[k]) if entry[k] == length else w[k] + length * dw[k]
        is_free[k] |= _is_inside(w[k], span[k])
    return _free_square(dw, is_free)


@reordered
def _free_square(dw: Floats, is_free: Bools) -> float:
    total = 0.0
    for k in range(len(dw)):
        total += dw[k] * dw[k] * is_free[k]
    return total


@inlined
def _clip(value: float, most: float) -> float:
    return min(max(value, 0.0), most)


@inlined
def _is_inside(value: float, most: float) -> bool:
    """With no branch, so that loops over it vectorise."""
    return (value >= 0) & (value <= most)

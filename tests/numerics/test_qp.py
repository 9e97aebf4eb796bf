"""Our active-set method against HiGHS, and against the conditions of optimality."""

import numpy as np
import pytest

from feederscope.numerics import qp
from testbed.quadratic_programs import by_highs, random_program


def with_taps(seed, variables=60):
    """Strong levers that go both ways for next to nothing, limits on both sides, and twin rows."""
    rng, loads = np.random.default_rng(seed), random_program(seed, variables, 20)
    taps = 6e-3 * (rng.random((20, 8)) < 0.4)
    a = np.hstack([loads.a, taps])
    reach, price = np.append(loads.upper, [16] * 8), np.append(loads.c, [1e-5] * 8)
    h = qp.curved(np.append(loads.h, [0] * 8), price, reach)
    a, b = np.vstack([a, -a, a[:5]]), np.concatenate([loads.b, 0.02 - loads.b, loads.b[:5]])
    lower = np.append(loads.lower, [-16] * 8)
    return qp.Program(h, 0 * h, price, a, b, lower, reach, loads.penalty)


def value(program, x):
    broken = (program.a @ x - program.b - 1e-7).clip(0).sum()
    return (program.h * x / 2 + program.c) @ x + program.penalty * broken


@pytest.mark.parametrize("curved", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_the_same_optimum_as_highs(seed, curved):
    program = random_program(seed, curved=curved)
    ours = qp.solve(program, 0 * program.b).x
    exact = program._replace(h=2.0 * (program.h == 2))
    assert (ours >= 0).all()
    assert (ours <= program.upper).all()
    assert value(exact, ours) == pytest.approx(value(exact, by_highs(exact)), rel=1e-4)


@pytest.mark.parametrize("variables", [60, 1500])
@pytest.mark.parametrize("seed", range(60))
def test_no_gap_to_the_dual_from_any_start(seed, variables):
    """The dual's value at any multipliers is a lower bound, in closed form.

    With many variables, the solver condenses their columns.
    """
    program, rng = with_taps(seed, variables), np.random.default_rng(seed)
    h, c, price, a, b, lower, upper, penalty = program
    start = penalty * 10 ** rng.uniform(-12, 0, len(b)) * (rng.random(len(b)) < seed % 2 / 2)
    x, y, excess, cost = qp.solve(program, start)
    slope = c + a.T @ y
    best = (-np.sign(slope) * (np.abs(slope) - price).clip(0) / h).clip(lower, upper)
    dual = (h * best / 2 + slope) @ best + price @ np.abs(best) - y @ b
    assert ((y >= 0) & (y <= penalty)).all()
    assert excess == pytest.approx(a @ x - b)
    assert cost + penalty * excess[excess > 1e-9].sum() == pytest.approx(dual, rel=1e-6, abs=1e-6)


def test_with_no_rows_each_variable_goes_its_own_way():
    h, c, price = np.full(4, 2.0), np.array([-3.0, 3, -0.5, -30]), np.ones(4)
    program = qp.Program(h, c, price, np.zeros((0, 4)), np.zeros(0), -2 * h, 2 * h, 1.0)
    assert qp.solve(program, np.zeros(0)).x == pytest.approx([1, -1, 0, 4])

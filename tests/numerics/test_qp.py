"""Our active-set method against HiGHS, and against the conditions of optimality."""

import highspy
import numpy as np
import pytest
from scipy.sparse import csc_array

from feederscope.numerics import qp


def random_program(seed, variables=30, rows=12, curved=True):
    """Like the OPF's: nearly parallel rows, and costs over many orders of magnitude."""
    rng = np.random.default_rng(seed)
    a = -1e-4 * (rng.random(variables) + 0.2 * rng.normal(size=(rows, variables)))
    upper = 10 ** rng.uniform(0, 3, variables)
    h = 2.0 * (rng.random(variables) < 0.8) * curved
    b = a @ upper * rng.uniform(0.05, 0.5 if seed % 3 else 1.3, rows)
    c, none = 0.1 * (h == 0) * rng.random(variables), 0 * upper
    return qp.Program(qp.curved(h, c, upper), c, none, a, b, none, upper, 1e3 * upper @ upper)


def with_taps(seed):
    """Strong levers that go both ways for next to nothing, limits on both sides, and twin rows."""
    rng, loads = np.random.default_rng(seed), random_program(seed, 60, 20)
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


def by_highs(program):
    rows, variables = program.a.shape
    scale = 1 / np.abs(program.a).max()
    matrix, solver = csc_array(np.hstack([scale * program.a, -np.eye(rows)])), highspy.Highs()
    solver.silent()
    solver.setOptionValue("time_limit", 60.0)
    model = highspy.HighsModel()
    lp = model.lp_
    lp.num_col_, lp.num_row_ = variables + rows, rows
    lp.col_cost_ = np.append(program.c, np.full(rows, program.penalty / scale))
    lp.col_lower_, lp.col_upper_ = (
        np.append(program.lower, [0] * rows),
        np.append(program.upper, [np.inf] * rows),
    )
    lp.row_lower_, lp.row_upper_ = np.full(rows, -np.inf), scale * program.b
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
        matrix.indptr,
        matrix.indices,
        matrix.data,
    )
    if program.h.any():
        hessian, each = model.hessian_, np.arange(variables + rows + 1)
        hessian.dim_, hessian.start_, hessian.index_ = variables + rows, each, each[:-1]
        hessian.value_ = np.append(program.h, [0] * rows)
    solver.passModel(model)
    solver.run()
    return np.array(solver.getSolution().col_value[:variables])


@pytest.mark.parametrize("curved", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_the_same_optimum_as_highs(seed, curved):
    program = random_program(seed, curved=curved)
    ours = qp.solve(program, 0 * program.b).x
    exact = program._replace(h=2.0 * (program.h == 2))
    assert (ours >= 0).all()
    assert (ours <= program.upper).all()
    assert value(exact, ours) == pytest.approx(value(exact, by_highs(exact)), rel=1e-4)


@pytest.mark.parametrize("seed", range(60))
def test_no_gap_to_the_dual_from_any_start(seed):
    """The dual's value at any multipliers is a lower bound, in closed form."""
    program, rng = with_taps(seed), np.random.default_rng(seed)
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

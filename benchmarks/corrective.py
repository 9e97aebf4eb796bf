"""The corrective OPF beside SciPy's SLSQP, and at utility size: python -m benchmarks.corrective"""

import fnmatch
import sys
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from benchmarks.common import IEEE, SHARED, machine, peak_mb, seconds, table
from feederscope import Channel, PowerFlow, read_network
from feederscope.files.toml import read_toml
from feederscope.network import ieee1547
from feederscope.numerics import qp
from feederscope.optimizer import Optimizer, Study
from tests.networks import der
from tests.numerics.test_qp import by_highs, random_program


def by_slsqp(flow, start, study):
    """The same problem on the same load flow, with continuous taps and numerical gradients."""
    circuit, limits = flow.circuit, study.limits
    loads = circuit.network.loads
    is_firm = [any(fnmatch.fnmatch(x.name, p) for p in study.controls.firm_loads) for x in loads]
    flexible, kw = np.flatnonzero(~np.array(is_firm)), np.array([sum(x.kw) for x in loads])
    watched = np.array([f"bus.{bus}" not in limits.exempt for bus, _ in circuit.nodes])
    wires = tuple(
        Channel(name, "i", p, end) for name in limits.amps for p in "abc" for end in (1, 2)
    )
    amps, count = np.repeat(list(limits.amps.values()), 6), len(flexible)

    def room(x):
        scale = np.ones(len(loads))
        scale[flexible] -= x[:count] / kw[flexible]
        point = replace(start.point.with_load_scale(scale), taps=x[count:].copy())
        state = flow.solve_at(point, controls=False)
        v = state.v_pu[watched]
        return np.r_[
            100 * (v - limits.v_min_pu), 100 * (limits.v_max_pu - v), amps - state.read(wires)
        ]

    found = minimize(
        lambda x: x[:count] @ x[:count] / 1e3,
        np.r_[np.zeros(count), start.point.taps],
        jac=lambda x: np.r_[x[:count] / 500, 0 * x[count:]],
        bounds=[*((0, most) for most in kw[flexible]), *circuit.tap_range],
        constraints={"type": "ineq", "fun": room},
        method="SLSQP",
        options={"eps": 1e-3, "ftol": 1e-4, "maxiter": 300},
    )
    return 1e3 * found.fun


def ieee123():
    flow = PowerFlow(read_network(IEEE / "123Bus/IEEE123Master.dss"))
    study = read_toml(SHARED / "referee/studies/ieee123.toml", Study)
    relaxed = study.model_copy(
        update={"controls": study.controls.model_copy(update={"whole_taps": False})}
    )
    start, rows = flow.solve(), []
    peer_s, peer_kw2 = seconds(lambda: by_slsqp(flow, start, study))
    for name, each in (("whole taps", study), ("continuous taps", relaxed)):
        optimizer = Optimizer(flow.circuit, each)
        taken, advice = min(
            (seconds(lambda o=optimizer: o.correct(start)) for _ in range(3)), key=lambda r: r[0]
        )
        rows.append(
            [
                f"feederscope, {name}",
                f"{taken:.2f}",
                f"{advice.objective_kw2:.0f}",
                f"{peer_s / taken:.0f}",
            ]
        )
    rows.append(["SLSQP, continuous taps", f"{peer_s:.1f}", f"{peer_kw2:.0f}", 1])
    table(["IEEE 123", "Seconds", "Sum of squares, kW²", "Times faster"], rows)


def ieee8500():
    model = read_network(IEEE / "8500-Node/Master-unbal.dss")
    sites = [
        model.loads[k]
        for k in np.random.default_rng(0).choice(len(model.loads), 200, replace=False)
    ]
    mode = ieee1547.VOLT_VAR["B"]
    units = [
        der(s.bus, 8, 6, f"u{k}", ports=s.ports, kv=s.kv, reactive=mode)
        for k, s in enumerate(sites)
    ]
    flow = PowerFlow(replace(model, ders=tuple(units)))
    controls = {"flexible_loads": ["load.*"], "der_reactive": ["der.*"], "capacitors": True}
    rows, start = [], flow.solve()
    for name, limits in (
        ("0.95 to 1.05 pu", {}),
        ("and 10 MW at the source", {"demand_kw": 10_000}),
    ):
        optimizer = Optimizer(
            flow.circuit, Study.model_validate({"limits": limits, "controls": controls})
        )
        taken, advice = seconds(lambda o=optimizer: o.correct(start))
        left = f"{len(advice.violations)} to {len(advice.remaining)}"
        rows.append([name, left, f"{advice.curtailed_kw:.1f}", f"{taken:.1f}", f"{peak_mb():.0f}"])
    table(["8500 nodes, 200 DERs", "Violations", "Shed, kW", "Seconds", "Peak MB"], rows)


def subproblems():
    rows = []
    for variables, limits in ((90, 40), (2500, 100)):
        program = random_program(1, variables, limits)
        ours, theirs = (
            seconds(lambda s=solve, p=program: s(p))[0] for solve in (qp.solve, by_highs)
        )
        rows.append([f"{variables} x {limits}", f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}"])
    table(["Quadratic program, levers x limits", "Ours, ms", "HiGHS, ms"], rows)


if __name__ == "__main__":
    machine()
    for part in sys.argv[1:] or ["ieee123", "ieee8500", "subproblems"]:
        globals()[part]()

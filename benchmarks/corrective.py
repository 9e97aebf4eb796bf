"""The corrective OPF beside SciPy's SLSQP, and at utility size: python -m benchmarks.corrective"""

import fnmatch
import sys
import time
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from benchmarks.common import IEEE, machine, peak_mb, seconds, table
from feederscope import Channel, PowerFlow, read_network
from feederscope.network.model import ieee1547
from feederscope.numerics import qp
from feederscope.optimizer import Optimizer, Study
from testbed.networks import der
from testbed.quadratic_programs import by_highs, random_program

FIRM_BUSES = (19, 20, 22, 24, 28, 29, 30, 62, 76, 77, 79, 80, 82, 83)
IEEE_123_STUDY = {
    "limits": {
        "v_min_pu": 0.96,
        "v_max_pu": 1.04,
        "exempt": ["bus.150r", "bus.9r", "bus.25r", "bus.160r"],
        "use_ratings": False,
        "amps": {"line.l13": 150, "line.l61": 50},
    },
    "controls": {
        "taps": True,
        "capacitors": False,
        "flexible_loads": ["load.*"],
        "firm_loads": [f"load.s{bus}?" for bus in FIRM_BUSES],
    },
}
"""A narrow voltage band and two current limits, to be met by taps and curtailment."""


def by_slsqp(flow, start, study):
    """The same study on the same load flow, with numerical gradients.

    SLSQP knows no whole numbers. So its taps are rounded, and it goes on from there with them held.
    """
    circuit, limits = flow.circuit, study.limits
    loads = circuit.network.loads
    is_firm = [any(fnmatch.fnmatch(x.name, p) for p in study.controls.firm_loads) for x in loads]
    flexible, kw = np.flatnonzero(~np.array(is_firm)), np.array([sum(x.kw) for x in loads])
    watched = np.array([f"bus.{bus}" not in limits.exempt for bus, _ in circuit.nodes])
    wires = tuple(
        Channel(name, "i", p, end) for name in limits.amps for p in "abc" for end in (1, 2)
    )
    amps, count = np.repeat(list(limits.amps.values()), 6), len(flexible)

    def room(cuts, taps):
        scale = np.ones(len(loads))
        scale[flexible] -= cuts / kw[flexible]
        point = replace(start.point.with_load_scale(scale), taps=taps.copy())
        state = flow.solve_at(point, controls=False)
        v = state.v_pu[watched]
        return np.r_[
            100 * (v - limits.v_min_pu), 100 * (limits.v_max_pu - v), amps - state.read(wires)
        ]

    def least(x, constraint):
        return minimize(
            lambda x: x[:count] @ x[:count] / 1e3,
            x,
            jac=lambda x: np.r_[x[:count] / 500, 0 * x[count:]],
            bounds=[*((0, most) for most in kw[flexible]), *circuit.tap_range][: len(x)],
            constraints={"type": "ineq", "fun": constraint},
            method="SLSQP",
            options={"eps": 1e-3, "ftol": 1e-4, "maxiter": 300},
        )

    found = least(np.r_[np.zeros(count), start.point.taps], lambda x: room(x[:count], x[count:]))
    if study.controls.whole_taps:
        taps = found.x[count:].round()
        found = least(found.x[:count], lambda cuts: room(cuts, taps))
    return 1e3 * found.fun


def ieee123(rounds=31):
    """The two take turns, so that a busy spell on the machine slows both."""
    flow = PowerFlow(read_network(IEEE / "123Bus/IEEE123Master.dss"))
    study = Study.model_validate(IEEE_123_STUDY)
    relaxed = study.model_copy(
        update={"controls": study.controls.model_copy(update={"whole_taps": False})}
    )
    start, rows = flow.solve(), []

    def ours(optimizer):
        flow.circuit._exact_equations.cache_clear()  # No run may find the last one's taps factored.
        return seconds(lambda: optimizer.correct(start).objective_kw2)

    def one_round(optimizer):
        peer = seconds(lambda: by_slsqp(flow, start, optimizer.study))
        return *np.median([ours(optimizer) for _ in range(9)], axis=0), *peer

    for name, each in (("Whole", study), ("Continuous", relaxed)):
        optimizer = Optimizer(flow.circuit, each)
        runs = np.array([one_round(optimizer) for _ in range(rounds + 1)][1:])
        own_s, own_kw2, peer_s, peer_kw2 = np.median(runs, axis=0)
        ratios = np.percentile(runs[:, 2] / runs[:, 0], [50, 25, 75])
        rows.append(
            [
                name,
                f"{1e3 * own_s:.1f} ms, {own_kw2:.0f} kW²",
                f"{1e3 * peer_s:.0f} ms, {peer_kw2:.0f} kW²",
                "{:.0f} ({:.0f} to {:.0f})".format(*ratios),
            ]
        )
    table(["IEEE 123's taps", "feederscope", "SLSQP", "Times faster, and quartiles"], rows)


def with_200_ders():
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
    return PowerFlow(replace(model, ders=tuple(units)))


def cpu_seconds(job, *arguments, **options):
    start = time.process_time()
    result = job(*arguments, **options)
    return time.process_time() - start, result


def ieee8500(cycles=7):
    """In each cycle every load differs at random by 1 % from its level, and the taps stay.

    The unit of time is the load flow that solves one cycle from the one before, with taps held.
    """
    flow, rng, rows = with_200_ders(), np.random.default_rng(0), []
    controls = {"flexible_loads": ["load.*"], "der_reactive": ["der.*"], "capacitors": True}
    for name, limits, level in (
        ("0.95 to 1.05 pu", {}, 1.0),
        ("and 10 MW at the source", {"demand_kw": 10_000}, 1.0),
        ("and ratings", {"use_ratings": True}, 1.0),
        ("and ratings, at 130 % load", {"use_ratings": True}, 1.3),
        ("and 400 A on every primary line", {"use_ratings": True, "amps": {"line.ln*": 400}}, 1.3),
    ):
        study = Study.model_validate({"limits": limits, "controls": controls})
        optimizer, start = Optimizer(flow.circuit, study), flow.solve(level)
        warm, runs = optimizer.correct(start), []
        for _ in range(cycles):
            scale = level * rng.normal(1, 0.01, len(flow.circuit.network.loads))
            point = start.point.with_load_scale(scale)
            flow_s, state = cpu_seconds(flow.solve_at, point, controls=False)
            cold_s, cold = cpu_seconds(optimizer.correct, state)
            warm_s, warm = cpu_seconds(optimizer.correct, state, previous=warm)
            left = len(cold.remaining) + len(warm.remaining)
            ratio = warm.objective_kw2 / cold.objective_kw2
            runs.append([flow_s, cold_s, warm_s, len(cold.violations), ratio, left])
        flow_s, cold_s, warm_s, violations, ratio, _ = np.median(runs, axis=0)
        rows.append(
            [
                name,
                f"{violations:.0f} to {max(run[-1] for run in runs)}",
                f"{1e3 * flow_s:.1f}",
                f"{cold_s / flow_s:.0f}",
                f"{warm_s / flow_s:.0f}",
                f"{ratio:.2f}",
                f"{peak_mb():.0f}",
            ]
        )
    heads = ["Violations", "Load flow, CPU ms", "Cold, in load flows", "From the last plan"]
    table(["8500 nodes, 200 DERs", *heads, "Its cost over the cold plan's", "Peak MB"], rows)


def subproblems():
    rows = []
    for variables, limits in ((90, 40), (2500, 100)):
        program = random_program(1, variables, limits)
        qp.solve(program, np.zeros(limits))
        ours = seconds(lambda p=program: qp.solve(p, np.zeros(len(p.b))))[0]
        theirs = seconds(lambda p=program: by_highs(p))[0]
        rows.append([f"{variables} x {limits}", f"{1e3 * ours:.1f}", f"{1e3 * theirs:.0f}"])
    table(["Quadratic program, variables x limits", "Ours, ms", "HiGHS, ms"], rows)


if __name__ == "__main__":
    machine()
    for part in sys.argv[1:] or ["ieee123", "ieee8500", "subproblems"]:
        globals()[part]()

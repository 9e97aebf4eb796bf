"""Advice that an operator can use: true reasons, few actions, and only what can be commanded."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from feederscope import Channel, PowerFlow
from feederscope.network.model import ieee1547
from feederscope.network.model.wiring import wye
from feederscope.optimizer import Optimizer, Study, Violation
from testbed.networks import KV, der, line, load, network, receiving_pu, regulator, source
from tests.optimizer.corrective.test_corrective import HEAVY, SHED, Z, advise, afters, regulated


def on_one_bus(kws):
    """Loads at a stiff source, so that a cap on demand is a knapsack with no losses."""
    return network(source(), *(load("s", kw + 0j, name=f"n{k}") for k, kw in enumerate(kws)))


def cuts_kw(advice, kws):
    kept = [afters(advice).get(f"load.n{k} scale", 1) for k in range(len(kws))]
    return np.array(kws) * (1 - np.array(kept))


def optimizer_of(model, limits=None, **controls):
    flow = PowerFlow(model)
    study = Study.model_validate({"limits": limits or {}, "controls": controls})
    return flow, Optimizer(flow.circuit, study)


class TestReasons:
    def test_the_reason_is_the_phase_that_binds_and_not_the_one_most_easily_cleared(self):
        uneven = replace(load("m", HEAVY), kw=(400.0, 600.0, 100.0), kvar=(0.0,) * 3)
        model = network(source(), line("l", "s", "m", 0.1 + 0.1j), uneven)
        advice = advise(model, {"amps": {"line.l": 50}}, **SHED)
        assert {violation.phase for violation in advice.violations} == {"a", "b"}
        assert [action.reason[:20] for action in advice.actions] == ["relieves line.l b: 8"]

    def test_a_limit_that_binds_only_because_of_the_plan_is_named(self):
        far = line("l", "r", "m", Z), load("m", HEAVY / 3, wye((1,)))
        sunny = line("k", "r", "n", Z), der("n", 3000, 2000)
        model = network(source(), regulator("r", "s", "r"), *far, *sunny)
        advice = advise(model, der_curtailment=["der.n"])
        reasons = {action.element: action.reason for action in advice.actions}
        assert reasons["transformer.r"].startswith("relieves bus.m a")
        assert reasons["der.n"].startswith("keeps bus.n ")
        assert reasons["der.n"].endswith("under 1.0500 pu")

    def test_a_violation_never_shows_two_equal_figures(self):
        violation = Violation("bus.m", "v", "a", 0.950_87, 0.950_91)
        assert str(violation) == "bus.m a: 0.95087 pu is under 0.95091 pu"


class TestMinorActions:
    """For a total cut T, the least `sum(w c^2)` is `T^2 / sum(1 / w)`."""

    @pytest.mark.parametrize(("priority", "kept"), [(1000, 0), (250, 2), (100, 3)])
    def test_as_many_are_dropped_as_cost_under_half_a_per_cent_together(self, priority, kept):
        terms = [{"match": ["load.n[123]"], "priority": priority}]
        advice = advise(on_one_bus([1000] * 4), {"demand_kw": 3500}, loads=terms, **SHED)
        assert advice.feasible
        assert len(advice.actions) == 1 + kept

    def test_a_small_action_that_is_needed_stays(self):
        spur = line("k", "s", "n", 0.1 + 0.1j), load("n", 21.7 + 0j)
        model = network(source(), line("l", "s", "m", Z), load("m", HEAVY), *spur)
        advice = advise(model, {"amps": {"line.k": 1}}, **SHED)
        assert afters(advice)["load.n scale"] == pytest.approx(21.6 / 21.7, abs=1e-4)


class TestMaxActions:
    KWS = (40, 500, 60, 300, 80, 200, 30, 50, 20, 70, 90, 45, 35, 25)

    @pytest.mark.parametrize("count", [2, 3, 5])
    def test_the_best_subset_is_found(self, count):
        def least(kws):
            level = brentq(lambda most: np.minimum(kws, most).sum() - 600, 0, 600)
            return (np.minimum(kws, level) ** 2).sum()

        best = min(least(s) for s in itertools.combinations(self.KWS, count) if sum(s) >= 600)
        limits = {"demand_kw": sum(self.KWS) - 600}
        advice = advise(on_one_bus(self.KWS), limits, max_actions=count, **SHED)
        assert advice.feasible
        assert len(advice.actions) == count
        assert advice.objective_kw2 == pytest.approx(best, rel=1e-3)

    def test_too_few_actions_leave_the_least_violation(self):
        limits = {"demand_kw": sum(self.KWS) - 600}
        advice = advise(on_one_bus(self.KWS), limits, max_actions=1, **SHED)
        assert (afters(advice), advice.feasible) == ({"load.n1 scale": 0}, False)
        assert not advise(on_one_bus(self.KWS), limits, max_actions=0, **SHED).actions

    @pytest.mark.parametrize("ganged", [[], [["transformer.*"]]])
    def test_one_cut_replaces_three_taps_where_only_two_actions_are_allowed(self, ganged):
        units = [regulator(phase, "s", "r", phases=(k,)) for k, phase in enumerate("abc", 1)]
        model = network(source(), *units, line("l", "r", "m", Z), load("m", HEAVY))
        assert len(advise(model, ganged=ganged, **SHED).actions) == 3
        advice = advise(model, ganged=ganged, max_actions=2, **SHED)
        assert (list(afters(advice)), advice.feasible) == (["load.m scale"], True)

    def test_a_saving_keeps_the_action_that_saves_most(self):
        spurs = [
            part
            for bus, kvar in (("m", 300), ("n", 900))
            for part in (line(bus, "s", bus, 1 + 1j), load(bus, 1j * kvar), der(bus, 3000, 1000))
        ]
        controls = {"objective": "losses", "der_reactive": ["der.*"], "costs": {"kvar": 0}}
        advice = advise(network(source(), *spurs), max_actions=1, **controls)
        assert afters(advice) == {"der.n q": pytest.approx(900, rel=0.05)}


class TestLoadsInSteps:
    def test_a_load_is_cut_to_the_next_step_that_clears_the_limit(self):
        terms = [{"match": ["load.m"], "steps": 4}]
        advice = advise(regulated(), taps=False, loads=terms, **SHED)
        scale = max(k / 4 for k in range(5) if receiving_pu(k / 4 * HEAVY, Z) >= 0.95)
        assert afters(advice) == {"load.m scale": scale}
        assert advice.curtailed_kw == pytest.approx(2400 * (1 - scale))
        assert advice.actions[0].reason.startswith("relieves bus.m")

    @pytest.mark.parametrize("steps", [1, 3])
    @pytest.mark.parametrize("seed", range(3))
    def test_against_every_combination_of_steps(self, seed, steps):
        kws = np.random.default_rng(seed).uniform(50, 400, 7)
        terms, needed = [{"match": ["load.*"], "steps": steps}], 0.3 * kws.sum()
        advice = advise(on_one_bus(kws), {"demand_kw": kws.sum() - needed}, loads=terms, **SHED)
        every = np.array(list(itertools.product(range(steps + 1), repeat=7))) * kws / steps
        assert advice.feasible
        assert advice.objective_kw2 == pytest.approx(
            (every[every.sum(axis=1) >= needed] ** 2).sum(axis=1).min(), rel=0.005
        )

    @pytest.mark.parametrize("steps", [1, 4])
    def test_hundreds_of_them_are_shed_near_the_bound(self, steps):
        """No plan beats shedding the smallest blocks first, with a fraction of the last."""
        kws = np.random.default_rng(0).uniform(5, 50, 300)
        terms, needed = [{"match": ["load.*"], "steps": steps}], 0.05 * kws.sum()
        advice = advise(on_one_bus(kws), {"demand_kw": kws.sum() - needed}, loads=terms, **SHED)
        size = np.repeat(kws / steps, steps)
        rate = size * np.tile(2 * np.arange(steps) + 1, len(kws))
        size, rate = size[rate.argsort()], np.sort(rate)
        bound = np.interp(needed, size.cumsum(), (size * rate).cumsum())
        blocks = cuts_kw(advice, kws) / kws * steps
        assert advice.feasible
        assert blocks == pytest.approx(blocks.round())
        assert advice.objective_kw2 < 1.1 * bound

    def test_a_floor_that_falls_between_steps_is_kept(self):
        terms = [{"match": ["load.*"], "steps": 4, "floor": 0.6}]
        advice = advise(on_one_bus([1000]), {"demand_kw": 100}, loads=terms, **SHED)
        assert afters(advice) == {"load.n0 scale": 0.75}


class TestWhatCanBeCommanded:
    TAP, SCALE = Channel("transformer.r", "tap"), Channel("load.m", "scale")

    def test_a_load_is_shed_where_the_tap_cannot_be_commanded_far_enough(self):
        flow, optimizer = optimizer_of(regulated(), **SHED)
        for ranges, tap in (({}, 0), ({self.TAP: (-2, 2)}, 2)):
            advice = optimizer.correct(flow.solve(), ranges=ranges | {self.SCALE: (0, 1)})
            scale = brentq(lambda k, n=tap: receiving_pu(k * HEAVY, Z, 1 + n / 160) - 0.95, 0, 1)
            assert afters(advice).get("transformer.r tap", 0) == tap
            assert afters(advice)["load.m scale"] == pytest.approx(scale, abs=1e-4)

    def test_with_nothing_to_command_the_violations_remain(self):
        flow, optimizer = optimizer_of(regulated(), **SHED)
        advice = optimizer.correct(flow.solve(), ranges={})
        assert (advice.actions, advice.remaining) == ((), advice.violations)

    def test_a_der_is_curtailed_once_its_reactive_range_is_spent(self):
        model = network(source(), line("l", "s", "m", Z), der("m", 5000, 4000))
        flow, optimizer = optimizer_of(model, der_reactive=["der.m"], der_curtailment=["der.m"])
        ranges = {Channel("der.m", "q"): (-100, 100), Channel("der.m", "p"): (0, 5000)}
        kw = brentq(lambda p: receiving_pu(-p + 100j, Z) - 1.05, 0, 4000)
        assert afters(optimizer.correct(flow.solve(), ranges=ranges)) == pytest.approx(
            {"der.m q": -100, "der.m p": kw}, abs=1
        )

    def test_the_range_of_q_holds_for_the_set_point_though_the_curve_shifts(self):
        unit = der("m", 2000, 1000, reactive=ieee1547.VOLT_VAR["B"])
        model = regulated(unit, kva=2 * HEAVY)
        flow, optimizer = optimizer_of(model, der_reactive=["der.m"], taps=False, **SHED)
        ranges = {Channel("der.m", "q"): (-700, 700), self.SCALE: (0, 1)}
        advice = optimizer.correct(flow.solve(), ranges=ranges)
        assert advice.before.ders()["q_kvar"][0] > 700
        assert afters(advice)["der.m q"] == pytest.approx(700, abs=0.5)

    def test_steps_and_ranges_count_from_the_full_demand_of_a_curtailed_load(self):
        """750 of 1,000 kW are on, so the next quarter is a third of what is left."""
        scale, terms = Channel("load.n0", "scale"), [{"match": ["load.*"], "steps": 4}]
        for cap_kw, lowest, kept in ((700, 0, 2 / 3), (10, 0.25, 1 / 3)):
            flow, optimizer = optimizer_of(
                on_one_bus([750]), {"demand_kw": cap_kw}, loads=terms, **SHED
            )
            given = {"ranges": {scale: (lowest, 1)}, "standing": {scale: 0.75}}
            assert optimizer.correct(flow.solve(), **given).actions[0].after == pytest.approx(kept)


class TestFromTheLastPlan:
    @pytest.mark.parametrize("level", [1.01, 0.99, 0.8, 0.5, 1.3])
    def test_the_advice_is_that_of_the_closed_form_however_far_the_load_has_moved(self, level):
        flow, optimizer = optimizer_of(regulated(kva=2 * HEAVY), **SHED)
        advice = optimizer.correct(flow.solve(level), previous=optimizer.correct(flow.solve()))
        tap = afters(advice)["transformer.r tap"]
        most = brentq(lambda k: receiving_pu(k * HEAVY, Z, 1 + tap / 160) - 0.95, 0, 2)
        assert advice.feasible
        assert tap == afters(optimizer.correct(flow.solve(level)))["transformer.r tap"]
        scale = afters(advice).get("load.m scale", 1)
        assert scale == pytest.approx(min(most / (2 * level), 1), abs=1e-4)

    def test_a_small_change_takes_few_load_flows(self, monkeypatch):
        flow, optimizer = optimizer_of(regulated(kva=2 * HEAVY), **SHED)
        previous, state, solved = optimizer.correct(flow.solve()), flow.solve(1.005), []
        solve_at = PowerFlow.solve_at
        monkeypatch.setattr(
            PowerFlow, "solve_at", lambda *a, **k: solved.append(1) or solve_at(*a, **k)
        )
        warm, count = optimizer.correct(state, previous=previous), len(solved)
        assert afters(warm) == pytest.approx(afters(optimizer.correct(state)), abs=1e-4)
        assert count <= 4 < len(solved) - count

    def test_a_service_that_is_newly_overloaded_joins_the_plan_with_no_search(self, monkeypatch):
        optimizer, previous, state = self.services()
        cold = optimizer.correct(state)
        monkeypatch.setattr("feederscope.optimizer.corrective.optimizer.search", None)
        advice = optimizer.correct(state, previous=previous)
        assert len(previous.actions) == 30
        assert (len(advice.actions), advice.feasible) == (31, True)
        assert afters(advice)["load.m30 scale"] == pytest.approx(10 / 10.3, abs=1e-3)
        assert advice.actions[30].reason.startswith("relieves line.m30 ")
        assert afters(advice) == pytest.approx(afters(cold), abs=1e-4)

    def test_a_repair_never_takes_more_than_the_most_actions(self):
        optimizer, previous, state = self.services(max_actions=30)
        assert len(optimizer.correct(state, previous=previous).actions) == 30

    def test_a_step_is_not_kept_once_its_own_limit_is_met(self):
        terms = [{"match": ["load.m30"], "steps": 10}]
        optimizer, _, state = self.services(loads=terms)
        previous = optimizer.correct(state)
        assert afters(previous)["load.m30 scale"] == 0.9
        advice = optimizer.correct(PowerFlow(optimizer.circuit).solve(), previous=previous)
        assert "load.m30 scale" not in afters(advice)

    def services(self, **controls):
        """Thirty overloaded services, and one more that goes from 9.9 A to 10.3 A."""
        kws = 3 * KV * np.array([*[12.0] * 30, 9.9])
        spurs = [
            part
            for k, kw in enumerate(kws)
            for part in (line(f"m{k}", "s", f"m{k}", 0.01 + 0.01j), load(f"m{k}", kw + 0j))
        ]
        limits = {"amps": {"line.*": 10}}
        flow, optimizer = optimizer_of(network(source(), *spurs), limits, **SHED, **controls)
        previous, scale = optimizer.correct(flow.solve()), [*[1.0] * 30, 10.3 / 9.9]
        return optimizer, previous, flow.solve_at(flow.circuit.nominal.with_load_scale(scale))

    def test_a_dispatched_der_follows_the_closed_form_from_cycle_to_cycle(self):
        unit = der("m", 6000, 1000, reactive=ieee1547.VOLT_VAR["A"])
        model = network(source(), line("l", "s", "m", Z), load("m", 1.6 * HEAVY), unit)
        flow, optimizer = optimizer_of(model, der_reactive=["der.m"])
        advice = None
        for level in (1, 1.01, 1.005, 0.99):
            advice = optimizer.correct(flow.solve(level), previous=advice)
            kva = 1.6 * level * HEAVY - 1000
            kvar = brentq(lambda q, kva=kva: receiving_pu(kva - 1j * q, Z) - 0.95, 0, 3000)
            assert afters(advice) == {"der.m q": pytest.approx(kvar, abs=0.5)}
            assert advice.after.point.der_kvar == pytest.approx([kvar], abs=0.5)

    def test_a_setting_that_can_no_longer_be_commanded_is_not_kept(self):
        flow, optimizer = optimizer_of(regulated(kva=2 * HEAVY), **SHED)
        previous, ranges = optimizer.correct(flow.solve()), {Channel("load.m", "scale"): (0, 1)}
        advice = optimizer.correct(flow.solve(), ranges=ranges, previous=previous)
        assert (list(afters(advice)), advice.feasible) == (["load.m scale"], True)


def test_a_study_may_name_elements_by_their_aliases():
    model = replace(regulated(), aliases={"4f1c": "load.m", "77aa": "line.l"})
    limits = {"v_min_pu": 0.8, "amps": {"_77AA": 60}}
    advice = advise(model, limits, taps=False, flexible_loads=["urn:uuid:4f1c"])
    assert (list(afters(advice)), advice.violations[0].element) == (["load.m scale"], "line.l")

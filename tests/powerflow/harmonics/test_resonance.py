"""Impedance scans and warnings, on circuits that resonate at `h = sqrt(X_C / X)`."""

import math

import pytest
from pytest import approx

from feederscope.errors import InputError
from feederscope.powerflow import PowerFlow
from feederscope.powerflow.harmonics import resonance_warnings, scan_impedance, solve_harmonics
from tests.powerflow.harmonics.circuits import FIFTH_AND_SEVENTH, bank, load, row, solved


@pytest.mark.parametrize("order", [3.33, 7.09, 23.71])
def test_a_parallel_resonance_lands_on_its_frequency(order):
    scan = scan_impedance(solved(z_ohm=0.02 + 2j, capacitors=[bank(order)]))
    peak = row(scan.resonances(), mode="positive")
    assert (peak["kind"], peak["hz"]) == ("parallel", approx(60 * order, rel=1e-4))
    assert peak["z_ohm"] == approx((2 * order) ** 2 / 0.02, rel=1e-3)  # Q times the reactance


def test_a_filter_dips_where_it_is_tuned_and_peaks_below():
    tuned = bank(4.7, x_ohm=5.0, r_ohm=0.01, xl_ohm=5.0)
    table = scan_impedance(solved(z_ohm=0.01 + 2j, capacitors=[tuned]), ["bus.S"]).resonances()
    assert row(table, mode="zero", kind="series")["order"] == approx(4.7, rel=1e-4)
    assert row(table, mode="zero", kind="parallel")["order"] == approx(4.7 * math.sqrt(5 / 7), 1e-4)


def test_a_lossless_filter_takes_all_of_its_order():
    state = solved(
        loads=[load(900).nonlinear(FIFTH_AND_SEVENTH)], capacitors=[bank(5, 4, xl_ohm=4)]
    )
    assert row(solve_harmonics(state).voltages(), phase="a", order=5)["volts"] < 1e-6


def test_a_sharp_resonance_is_called_implausible():
    drive = load(900).nonlinear(FIFTH_AND_SEVENTH)
    result = solve_harmonics(solved(z_ohm=0.01 + 2j, loads=[drive], capacitors=[bank(5)]))
    assert "order 5 is implausibly large at bus s" in result.notes[0]


def switched(name, closed, **elements):
    before = solved(z_ohm=0.1 + 2j, loads=[load(2000, 600)], **elements)
    return before, PowerFlow(before.circuit).solve_at(before.point.with_status(name, closed))


def test_closing_a_bank_that_resonates_near_the_fifth_warns():
    before, after = switched("capacitor.c", True, capacitors=[bank(5.05, closed=False)])
    (warning,) = resonance_warnings(before, after)
    assert (warning.banks, warning.bus, warning.order) == (("capacitor.c",), "s", 5)
    assert warning.resonant_order == approx(5.05, abs=0.1)
    assert "capacitor.c puts a resonance at order 5.1 at bus s" in str(warning)
    assert resonance_warnings(after, before) == resonance_warnings(after, after) == ()


def test_opening_a_bank_can_move_another_onto_an_order():
    states = switched("capacitor.big", False, capacitors=[bank(7), bank(5, name="big")])
    assert [warning.order for warning in resonance_warnings(*states)] == [7]


@pytest.mark.parametrize("safe", [bank(9, closed=False), bank(4.2, 5, False, 0.1, 5), bank(40)])
def test_a_bank_between_the_orders_or_detuned_or_small_does_not_warn(safe):
    assert resonance_warnings(*switched("capacitor.c", True, capacitors=[safe])) == ()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"buses": ["q"]}, "unknown bus"), ({"buses": ["x"]}, "no live"), ({"step": 0}, "step")],
)
def test_bad_settings(settings, cause):
    with pytest.raises(InputError, match=cause):
        scan_impedance(solved(), **settings)

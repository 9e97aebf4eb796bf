"""The estimator on plants that differ from their model. OpenDSS is the plant."""

import json
from dataclasses import replace

import numpy as np
import pytest

from feederscope import Channel, Estimator, InputError, Optimizer, PowerFlow, Study, read_network
from feederscope.estimator.wls import convergence
from feederscope.optimizer.common.limits import ResolvedLimits
from feederscope.optimizer.common.uncertainty import excess_sigma
from testbed.estimator_trials import Switching
from testbed.metering import Plant, changed, scan
from tests.estimator.campus import Campus

UNBALANCE = (
    "new vsource.negative bus1=behind basekv=4.16 pu=0.015 sequence=negative angle=40 "
    "r1=0 x1=1e-6 r0=0 x0=1e-6",
    "edit vsource.source bus2=behind.1.2.3",
)


def inexact_ieee123(rng):
    study = Switching()
    for line in study.plant.dss.Lines:
        line.Length(line.Length() * rng.lognormal(0.05, 0.15))
    study.plant.run(*UNBALANCE)
    return study


def scores(study, rng, scans=14, **options):
    """Each node's error over its deviation, and the estimates, after four scans of learning."""
    estimator, found, estimates = Estimator(study.circuit, **options), [], []
    for k in range(scans):
        study.plant.vary(rng, 0.3)
        estimates.append(result := estimator.estimate(scan(study.readings(rng), 5 * k)))
        found.append((study.plant.errors_pu(result) / result.sigma_pu.clip(1e-9))[result.energized])
    return np.abs(found[4:]), estimates[4:]


def test_error_bars_are_true_and_no_meter_is_blamed_with_wrong_lines_and_an_unbalanced_source():
    rng = np.random.default_rng(0)
    study = inexact_ieee123(rng)
    ratios, estimates = scores(study, rng)
    assert np.mean(ratios < 1.96) > 0.9
    assert np.median(ratios) > 0.5 * 0.674
    assert all(each.consistent and not each.rejected for each in estimates)
    ratios, estimates = scores(study, rng, 6, exact_model=True)
    assert np.mean(ratios < 1.96) < 0.8
    assert not any(each.consistent and not each.rejected for each in estimates)


def test_on_an_exact_plant_the_spreads_shrink_and_the_error_bars_are_not_padded():
    ratios, estimates = scores(Switching(), np.random.default_rng(0), 24)
    table = estimates[-1].error_sources()
    spreads = dict(zip(table["kind"], table["spread"], strict=True))
    assert spreads["negative_sequence"] < 0.001
    assert np.sqrt(np.mean(ratios[10:] ** 2)) == pytest.approx(1, abs=0.25)
    assert sum(table["share_pct"]) == pytest.approx(100)


def test_the_load_flow_on_the_estimated_parameters_reproduces_the_estimate():
    rng = np.random.default_rng(1)
    study = inexact_ieee123(rng)
    result = scores(study, rng, 5)[1][-1]
    flow = PowerFlow(study.circuit).solve_at(result.point, controls=False)
    assert flow.phasors_pu == pytest.approx(result.phasors_pu, abs=2e-6)
    assert flow.read(study.channels) == pytest.approx(
        result.readings()["estimate"][: len(study.channels)], abs=0.02
    )


@pytest.mark.parametrize("exact_model", [True, False])
def test_the_iteration_leaves_less_than_a_tenth_of_each_error_bar(exact_model, monkeypatch):
    rng = np.random.default_rng(2)
    study = Switching() if exact_model else inexact_ieee123(rng)
    scans = [study.plant.vary(rng, 0.3) and scan(study.readings(rng), k) for k in range(8)]
    estimates = list(map(Estimator(study.circuit, exact_model=exact_model).estimate, scans))
    for name in ("_TOLERANCE_SIGMAS", "_TOLERANCE_PU"):
        monkeypatch.setattr(convergence, name, 0.0)
    optima = list(map(Estimator(study.circuit, exact_model=exact_model).estimate, scans))
    assert sum(each.iterations for each in estimates) < sum(each.iterations for each in optima)
    for ours, optimum in zip(estimates, optima, strict=True):
        assert (np.abs(ours.v_pu - optimum.v_pu) <= 0.1 * optimum.sigma_pu).all()
        loads, best = ours.loads(), optimum.loads()
        assert (np.abs(loads["p_kw"] - best["p_kw"]) <= 0.1 * best["sigma_kw"]).all()


def test_quick_scans_teach_the_spreads_twice_a_minute_unless_one_does_not_fit():
    rng, study = np.random.default_rng(0), Switching()
    estimator, taught = Estimator(study.circuit), []
    for second in range(66):
        study.plant.vary(rng, 0.3)
        readings, before = study.readings(rng), estimator.learned()["spreads"]
        if second == 65:  # Every meter is noisier than it says.
            readings = [replace(each, sigma=each.sigma / 2) for each in readings]
        estimator.estimate(scan(readings, second / 60))
        taught += [second] * (estimator.learned()["spreads"] != before)
    assert taught == [*range(20), 30, 60, 65]


def test_a_slow_meter_that_reports_between_two_learned_scans_is_still_evidence():
    rng, study = np.random.default_rng(0), Switching()
    estimator, held = Estimator(study.circuit), study.readings(rng)
    for second in range(31):
        held = study.readings(rng) if second == 25 else held
        before = estimator.learned()["spreads"]
        estimator.estimate(scan(held, second / 60))
    assert estimator.learned()["spreads"] != before


def test_a_wrong_tap_is_blamed_on_the_transformer_and_not_on_its_meters(tmp_path):
    campus = Campus(tmp_path, "edit transformer.t3 wdg=1 tap=1.025")
    estimator = Estimator(campus.network)
    result = [estimator.estimate(each) for each in campus.scans(6)][-1]
    (finding,) = result.findings
    assert (finding.kind, finding.elements, result.rejected) == (
        "wrong_ratio",
        ("transformer.t3",),
        (),
    )
    assert "the ratio of transformer.t3 looks 2." in finding.message
    assert finding.message.endswith("% high")


def test_a_transformer_with_no_meter_takes_the_spread_that_the_others_showed(tmp_path):
    taps = {1: 1.025, 3: 0.975, 4: 1.05, 6: 0.975}
    campus = Campus(
        tmp_path,
        *(f"edit transformer.t{k} wdg=1 tap={tap}" for k, tap in taps.items()),
        unmetered=[6],
    )
    estimator = Estimator(campus.network)
    result = [estimator.estimate(each) for each in campus.scans(10)][-1]
    unseen = result.voltages()["bus"] == "b6"
    assert (abs(campus.plant.errors_pu(result)[unseen]) > 0.02).all()
    assert (abs(campus.plant.errors_pu(result)) < 2.5 * result.sigma_pu)[unseen].all()
    table = result.error_sources()
    assert table["kind"][np.argmax(table["share_pct"])] == "ratio"
    assert (result.rejected, result.consistent) == ((), True)


def test_the_margins_of_the_opf_are_the_error_bars_with_the_models_error(tmp_path):
    campus = Campus(tmp_path, unmetered=[6])
    result = Estimator(campus.network).estimate(next(campus.scans(1)))
    study = Study.model_validate({"limits": {"amps": {"line.c4": 500}}})
    rows = ResolvedLimits(result.circuit, study.limits).of(result)
    sigma = excess_sigma(rows, result)
    assert sigma.max() > 0.008
    flows = result.branches()
    ((family, span),) = [each for each in rows.spans() if each[0].quantity == "i"]
    assert sorted(sigma[span] * family.scale) == pytest.approx(
        sorted(flows["sigma_amps"][flows["element"] == "line.c4"]), rel=1e-3
    )
    assert Optimizer(result.circuit, study).correct(result, result).feasible


def test_what_was_learned_can_be_saved_and_resumed(tmp_path):
    campus = Campus(tmp_path, "edit transformer.t3 wdg=1 tap=1.05", unmetered=[6])
    first, second = Estimator(campus.network), Estimator(campus.network)
    *earlier, last = campus.scans(9)
    for each in earlier:
        first.estimate(each)
    second.resume(json.loads(json.dumps(first.learned())))
    sigma = first.estimate(last).sigma_pu
    assert second.estimate(last).sigma_pu == pytest.approx(sigma, rel=0.1)
    assert Estimator(campus.network).estimate(last).sigma_pu.max() < 0.7 * sigma.max()


def test_a_held_scan_teaches_nothing_more(tmp_path):
    campus = Campus(tmp_path)
    estimator, readings = (
        Estimator(campus.network),
        campus.plant.readings(campus.channels, campus.rng),
    )
    estimator.estimate(scan(readings))
    learned = estimator.learned()["spreads"]
    for minute in range(1, 20):
        estimator.estimate(scan(readings, minute))
    assert estimator.learned()["spreads"] == learned


def test_a_user_can_set_the_starting_spreads(tmp_path):
    campus = Campus(tmp_path, unmetered=[6])
    first = next(campus.scans(1))
    node = Estimator(campus.network).circuit.nodes.index(("b6", "a"))
    wide, none = (
        Estimator(campus.network, spreads={"ratio": each}).estimate(first).sigma_pu[node]
        for each in (0.03, 0)
    )
    assert np.sqrt(wide**2 - none**2) == pytest.approx(0.03, rel=0.1)
    with pytest.raises(InputError, match=r"ratios.*ratio"):
        Estimator(campus.network, spreads={"ratios": 0.01})
    with pytest.raises(InputError, match="must be 0 or more"):
        Estimator(campus.network, spreads={"ratio": -1})


def test_a_load_that_the_model_lacks_does_not_discredit_the_head_meter(tmp_path):
    campus = Campus(tmp_path, "new load.hidden bus1=m4 kv=12.47 kw=240 kvar=60")
    estimator = Estimator(campus.network)
    result = [estimator.estimate(each) for each in campus.scans(4)][-1]
    head = [Channel("line.c1", "p", "total")]
    assert (result.rejected, result.consistent) == ((), True)
    assert result.unrecorded_kva.real == pytest.approx(240, rel=0.2)
    assert result.load_kva + result.unrecorded_kva + result.loss_kva == pytest.approx(
        result.source_kva, abs=0.1
    )
    assert result.read(head) == pytest.approx(campus.plant.truth(head), rel=0.02)


def test_a_lone_voltmeter_that_is_far_too_low_is_rejected_and_its_load_is_not_blamed(tmp_path):
    """Five times its load would pull the building's voltage down as far as the meter says."""
    lines = ["clear", "new circuit.street basekv=12.47 bus1=m mvasc3=200 mvasc1=210"]
    for k in range(8):
        lines += [
            f"new transformer.t{k} phases=1 buses=[m.{k % 3 + 1} b{k}.1] kvs=[7.2 0.24]",
            "~ kvas=[10 10] xhl=2 %loadloss=2",
            f"new load.b{k} phases=1 bus1=b{k}.1 kv=0.24 kw=10 kvar=3",
        ]
    path = tmp_path / "street.dss"
    path.write_text("\n".join([*lines, "set voltagebases=[12.47 0.416]", "calcvoltagebases", ""]))
    plant, wrong = Plant(path).solve(), Channel("bus.b0", "v", "a")
    readings = plant.readings(plant.voltmeters(), np.random.default_rng(0))
    result = Estimator(read_network(path)).estimate(
        scan(changed(readings, wrong, lambda volts: 0.92 * volts))
    )
    assert result.rejected == (wrong,)
    assert abs(plant.errors_pu(result)).max() < 0.02

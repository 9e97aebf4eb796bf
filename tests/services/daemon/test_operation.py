"""Several feeders, reloading, silence, the horizon, and questions to the history."""

import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from feederscope.adapters.results import AdviceResult, CycleResult
from feederscope.errors import InputError
from feederscope.services.config.loader import load_site
from feederscope.services.cycle.pipeline import Adviser, Cycle
from feederscope.services.daemon.daemon import Daemon
from feederscope.services.replay import replay
from feederscope.services.storage.result_queries import Archive
from feederscope.services.storage.results import History
from testbed.servers import free_port, until
from tests.services.daemon.test_daemon import Watcher, publish
from tests.services.sites import METERS, Bench, at, true_values, with_workers, write_site

SOUTH = """
[[feeders]]
name = "south"
network = "feeder.dss"
ders = "ders.csv"
points = "points.csv"
"""


def site_with(folder, keys, port=1883, **more):
    path = write_site(folder, port, **more)
    path.write_text(path.read_text().replace("controls =", f"{keys}\ncontrols ="))
    return load_site(path)


def active(context):
    return {(alarm.feeder, alarm.kind) for alarm in context.alarms.current() if alarm.active}


async def test_a_feeder_that_hangs_stops_no_other_and_loses_no_reading(
    tmp_path, mosquitto, monkeypatch
):
    release, run = threading.Event(), Cycle.run

    def hang(cycle, intake):
        return (cycle._feeder.name == "north" or release.wait()) and run(cycle, intake)

    monkeypatch.setattr(Cycle, "run", hang)
    site, seen = with_workers(write_site(tmp_path, mosquitto.port, SOUTH), 0), Watcher()
    async with Daemon(site, [seen]):
        try:
            await until(lambda: seen)
            _, values = true_values(site.feeders[0], load_scale=1.5)
            await publish(mosquitto.port, tmp_path.name, values)
            await until(lambda: any(result.figures.get("actions") for result in seen))
            assert {result.feeder for result in seen} == {"north"}
        finally:
            release.set()
        await seen.cycle(lambda c: c.feeder == "south" and all(c.readings["value"] == values))


async def test_a_slow_opf_delays_no_estimate_or_advice_of_its_workers_other_feeders(
    tmp_path, mosquitto, monkeypatch
):
    """With no limit on a turn, only the OPF's own stepping aside lets the others run."""
    is_slow, advise = threading.Event(), Adviser.advise

    def slowly(adviser, cycle, should_stop, *given):
        while cycle.feeder == "north" and is_slow.is_set() and not should_stop():
            pass
        return advise(adviser, cycle, should_stop, *given)

    monkeypatch.setattr(Adviser, "advise", slowly)
    monkeypatch.setattr("feederscope.services.runtime.turns.LONGEST_TURN_S", 1000)
    site, seen = with_workers(write_site(tmp_path, mosquitto.port, SOUTH), 0), Watcher()
    await publish(mosquitto.port, tmp_path.name, true_values(site.feeders[0])[1])
    async with Daemon(site, [seen]):
        await until(lambda: len(seen.of(AdviceResult)) > 4)
        is_slow.set()
        since = (await seen.cycle(lambda each: each.feeder == "north")).time

        def later(kind, name):
            return [each for each in seen.of(kind) if each.feeder == name and each.time > since]

        await until(
            lambda: min(len(later(CycleResult, "north")), len(later(AdviceResult, "south"))) > 5
        )
        assert not later(AdviceResult, "north")


async def test_a_reload_keeps_the_connection_and_the_readings(tmp_path, mosquitto):
    def load(more):
        return load_site(write_site(tmp_path, mosquitto.port, f"[alarms]\ndelay_s = 0\n{more}"))

    site, seen = load(""), Watcher()
    await publish(mosquitto.port, tmp_path.name, true_values(site.feeders[0], load_scale=1.5)[1])
    async with Daemon(site, [seen]) as daemon:
        context, (link,) = daemon.context, daemon.context.links
        await until(lambda: ("north", "overload") in active(context))
        with pytest.raises(InputError, match=r"a change of \[history\] needs a restart"):
            await daemon.reload(load('[history]\npath = "elsewhere.sqlite"\n'))
        await daemon.reload(load(SOUTH))
        await seen.cycle(lambda each: each.feeder == "north")
        assert context.runtime("NORTH").latest_results.read().last.failure is None
        assert (context.links, link.readings) == ([link], len(METERS))
        assert ("north", "overload") in active(context)
        await until(lambda: ("south", "no_estimate") in active(context))
        await daemon.reload(load(""))
        assert [runtime.name for runtime in context.runtimes] == ["north"]
        assert ("south", "no_estimate") not in active(context)
    assert not [each for each in threading.enumerate() if "south" in each.name]
    replayed = Watcher(replay(site.feeders[0], site.config.recording.path)).of(CycleResult)
    live = [each for each in seen.of(CycleResult) if each.feeder == "north"]
    assert [(c.time, c.figures) for c in replayed] == [(c.time, c.figures) for c in live]


async def test_a_source_that_is_connected_but_silent_raises_an_alarm(tmp_path, mosquitto):
    site = site_with(tmp_path, "max_age_s = 0.5", mosquitto.port, more_config="[alarms]\ndelay_s=0")
    async with Daemon(site) as daemon:
        await until(lambda: ("", "source_silent") in active(daemon.context))
        await publish(mosquitto.port, tmp_path.name, true_values(site.feeders[0])[1])
        await until(
            lambda: any(
                e.alarm == "source_silent" and e.kind == "cleared"
                for e in daemon.context.journal.events()
            )
        )


async def test_the_horizon_is_planned_from_the_estimate(tmp_path, mosquitto):
    (tmp_path / "day.csv").write_text("hour,load\n" + "".join(f"{h},1\n" for h in range(24)))
    site = site_with(tmp_path, 'schedule = { profile = "day.csv", hours = 2 }', mosquitto.port)
    await publish(mosquitto.port, tmp_path.name, true_values(site.feeders[0], load_scale=1.5)[1])
    async with Daemon(site) as daemon:
        plan = await until(lambda: daemon.context.runtime("north").horizon.latest)
    assert plan.failure is None
    assert "load.end" in plan.tables["schedule"]["element"]


def test_there_is_no_advice_until_each_source_is_heard_or_given_up(tmp_path):
    more = f'[sources.late]\nprotocol = "mqtt"\nhost = "127.0.0.1"\nport = {free_port()}\n'
    point = "late,topic,bus.gate,v,a,10,\n"
    (feeder,) = site_with(tmp_path, "startup_s = 20", more_config=more, more_points=point).feeders
    state, values = true_values(feeder, load_scale=1.5)
    with_late = np.append(values, state.read([feeder.points[-1].channel]))
    for later, second in ((with_late, 1), (values, 20)):
        bench = Bench(feeder)
        refused = bench.adviser.advise(bench.step(0, values)).failure
        assert refused[:2] == ("starting", "nothing has come yet from late")
        assert bench.adviser.advise(bench.step(second, later)).advice.actions


def test_readings_superseded_by_switching_are_no_outage(tmp_path):
    more_points = "meters,t,bus.gate,v,a,10,\n"
    (feeder,) = load_site(write_site(tmp_path, more_points=more_points)).feeders
    kept = [p for p in feeder.points if p.channel.element != "load.end"]
    feeder = replace(feeder, points=tuple(kept))
    bench, channels = Bench(feeder), [point.channel for point in kept]
    state, _ = true_values(feeder)
    bench.step(0, state.read(channels))
    tapped = state.point.with_tap("transformer.reg", state.point.tap("transformer.reg") + 1)
    moved = bench.cycle._flow.solve_at(tapped, controls=False).read(channels)
    behind = ("bus.gate", "bus.end")
    cycle = bench.step(5, {k: v for k, v in enumerate(moved) if channels[k].element not in behind})
    assert "superseded" in cycle.readings["verdict"]
    assert not cycle.findings
    silent = bench.step(
        70, {k: v for k, v in enumerate(moved) if channels[k].element not in behind}
    )
    assert [finding.kind for finding in silent.findings] == ["suspected_outage"]


def test_without_pseudo_measurements_nothing_is_made_up(tmp_path):
    (feeder,) = site_with(tmp_path, "estimator.pseudo = false").feeders
    _, values = true_values(feeder)
    seen = ("bus.sub", "line.head", "line.sw", "transformer.reg")
    bench = Bench(feeder)
    cycle = bench.step(0, {k: v for k, v in enumerate(values) if METERS[k][0] in seen})
    flows = cycle.tables["flows"]
    assert np.isnan(flows["amps"][flows["element"] == "line.tail"]).all()
    assert np.isfinite(flows["amps"][flows["element"] == "line.head"]).all()
    assert bench.adviser.advise(cycle).failure.cause == "unobservable"


def test_the_history_answers_for_an_instant_and_for_an_element(tmp_path, feeder):
    bench, truths = Bench(feeder), []
    with closing(History(tmp_path / "history.sqlite")) as history:
        history.write(bench.step(0))
        for second in range(1, 10):
            state, values = true_values(feeder, load_scale=1 + second / 100, controls=False)
            history.write(bench.step(second, values))
            truths.append(state)
    archive = Archive(tmp_path / "history.sqlite")
    assert (archive.span("north"), archive.span("south")) == ((at(0), at(9)), None)
    assert archive.cycle_at("north", at(4.5)).time == at(4)
    assert archive.cycle_at("north", at(-1)) is None
    assert np.isnan(archive.figures("north", most=4)["load_kw"]).tolist() == [True] + [False] * 3

    trend = archive.trend("north", "Line.Tail", at(1), at(9), most=3)
    rows = (np.array(trend["quantity"]) == "p_kw") & (np.array(trend["phase"]) == "b")
    channel = feeder.points[0].channel._replace(element="line.tail", quantity="p", phase="b")
    expected = [truths[k].read([channel])[0] for k in (0, 4, 8)]
    assert trend["value"][rows] == pytest.approx(expected, rel=1e-3)
    assert (archive.trend("north", "bus.end")["sigma"] > 0).sum() == 9 * 3
    assert set(archive.trend("north", "transformer.reg")["quantity"]) >= {"tap", "amps"}
    assert len(archive.trend("north", "line.absent")["time"]) == 0

"""One run of the daemon in automatic mode against the lab, and what it leaves in InfluxDB."""

import asyncio
import json
import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from feederscope.services.daemon.daemon import Daemon
from feederscope.services.replay import replay
from feederscope.simulators.lab import Lab
from feederscope.simulators.plant import ModelPlant
from feederscope.simulators.scenario import BadMeter, Scenario
from testbed.servers import until
from tests.services.yard import LIMIT_AMPS, LIMIT_PU, stress, worst, write_yard

DASHBOARDS = Path(__file__).parents[3] / "deploy" / "grafana" / "dashboards"
PANELS = [
    pytest.param(dashboard, panel, id=f"{path.stem}: {panel['title']}")
    for path in sorted(DASHBOARDS.glob("*.json"))
    for dashboard in [json.loads(path.read_text())]
    for panel in dashboard["panels"]
]
CONTROL = 'mode = "automatic"\ndelay_s = 0.5\nsettle_s = 0.5\nrelease_after_s = 1'


class WatchedPlant(ModelPlant):
    def __init__(self, circuit):
        super().__init__(circuit)
        self.seen = []

    def measure(self, conditions, channels):
        values = super().measure(conditions, channels)
        self.seen.append(worst(self.state))
        return values

    def is_within_limits(self):
        amps, v_pu = self.seen[-1]
        return amps < LIMIT_AMPS and v_pu < LIMIT_PU


async def story(folder, influxd):
    more = (
        f'[alarms]\ndelay_s = 0\n[influxdb]\nurl = "{influxd.url}"\napi = "v1"\ndatabase = "loop"'
    )
    bench, site = write_yard(folder, CONTROL, more=more)
    site = replace(site, config=site.config.model_copy(update={"workers": 1}))
    plant = WatchedPlant(bench.circuit)
    seen = SimpleNamespace(site=site)
    async with Lab(bench, plant) as lab, Daemon(site) as daemon:
        running, context = asyncio.create_task(lab.run()), daemon.context
        (runtime,) = context.runtimes

        def active():
            return {alarm.kind for alarm in context.alarms.current() if alarm.active}

        await until(lambda: (advice := runtime.latest_results.read().advice) and advice.figures)
        bad = BadMeter(kind="bad_meter", at_s=0, element="load.pumps", quantity="q", gain=-1)
        lab.play(fault := Scenario(events=[bad]))
        await until(lambda: "bad_meter" in active())
        lab.stop(fault)
        await until(lambda: not active())
        seen.calm = runtime.dispatcher.commands()

        lab.play(trouble := stress())
        await until(lambda: {"overload", "high_voltage"} <= active())
        seen.stressed = plant.seen[-1]
        await until(plant.is_within_limits)
        cleared, cycles = len(plant.seen), runtime.latest_results.read().cycles
        await until(lambda: runtime.latest_results.read().cycles > cycles + 15)
        seen.held, seen.orders = plant.seen[cleared:], lab.commands()
        seen.corrections = runtime.dispatcher.commands()[::-1]

        lab.stop(trouble)
        await until(lambda: not lab.commands() and not runtime.dispatcher.orders and not active())
        seen.commands, seen.alarms = runtime.dispatcher.commands(), context.alarms.current()
        while running.cancel():
            await asyncio.wait([running], timeout=1)
    return seen


@pytest.fixture(scope="module")
def run(tmp_path_factory, influxd):
    influxd.create_database("loop")
    return asyncio.run(story(tmp_path_factory.mktemp("yard"), influxd))


def test_an_overload_and_an_over_voltage_are_cleared_and_stay_cleared(run):
    assert not run.calm
    assert run.stressed[0] > 1.2 * LIMIT_AMPS
    assert run.stressed[1] > LIMIT_PU + 0.005
    assert all(0.9 * LIMIT_AMPS < amps < LIMIT_AMPS for amps, _ in run.held)
    assert all(LIMIT_PU - 0.01 < v_pu < LIMIT_PU for _, v_pu in run.held)
    assert {channel.element for channel in run.orders} == {"load.pumps", "load.fleet", "der.pv"}
    assert all(command.value < command.before for command in run.corrections)


def test_curtailment_is_released_and_every_command_was_read_back(run):
    assert {(command.state, command.by) for command in run.commands} == {("confirmed", "automatic")}
    assert {command.channel for command in run.commands if command.is_release} == set(run.orders)
    assert {"overload", "high_voltage"} <= {alarm.kind for alarm in run.alarms if not alarm.active}


def test_a_replay_of_the_run_advises_and_sends_nothing(run, monkeypatch):
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("it connected"))
    results = replay(run.site.feeders[0], run.site.config.recording.path)
    assert any(result.figures.get("actions") for result in results)


def expand(statement, dashboard, query):
    """Fill in a query as Grafana does, each variable taking the first value that it offers."""
    statement = statement.replace("$__interval", "1m")
    statement = statement.replace("$timeFilter", "time >= now() - 30m AND time <= now()")
    for variable in dashboard["templating"]["list"]:
        if f"${variable['name']}" in statement:
            first = query(expand(variable["query"], dashboard, query))[0]["value"]
            statement = statement.replace(f"${variable['name']}", re.escape(first))
    return statement


@pytest.mark.usefixtures("run")
@pytest.mark.parametrize(("dashboard", "panel"), PANELS)
def test_each_panel_gets_a_value_in_every_column(influxd, dashboard, panel):
    def query(statement):
        return influxd.query(statement, "loop")

    (target,) = panel["targets"]
    rows = query(expand(target["query"], dashboard, query))
    assert rows
    assert not [column for column in rows[0] if all(row[column] is None for row in rows)]

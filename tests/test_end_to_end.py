"""The whole loop on IEEE 123, with OpenDSS as the plant behind real protocol servers."""

import asyncio
import json
import signal
import sys
from collections import namedtuple
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import numpy as np

from feederscope.network.model.channel import Channel
from feederscope.services.config.loader import load_site
from feederscope.services.daemon.daemon import Daemon
from feederscope.simulators.lab import Lab
from feederscope.simulators.scenario import BadMeter, LoadStep, Scenario, Switching
from feederscope.simulators.starter import daemon_toml, start_from_config
from testbed.opendss import OpenDss
from testbed.opendss_script import builtin_script
from testbed.servers import PATIENCE_S, Influxd, Mosquitto, free_port, until
from tests.simulators.helpers import readings_by_protocol

DATABASE = "control_room"
BOTTLENECK, RATED_AMPS = "line.13_18", 240.0
LIMIT_AMPS = 0.98 * RATED_AMPS
"""Advice stops exactly at its limit, so the limit leaves room for the estimate's error."""
TOLERANCE_PU = 0.003
DELTA_BUS = "610"
"""It has no ground, so limits do not judge its voltages to ground."""
Seen = namedtuple("Seen", "amps v_min_pu v_max_pu")


class OpenDssPlant:
    """It obeys commands to loads and taps. `seen` has each step's amperes and extreme voltages."""

    def __init__(self, script, network, watched):
        self.dss, self._watched = OpenDss(script), watched
        self._demand = {load.name: self.dss.demand(load.name) for load in network.loads}
        self._roofs = {}
        self._loop = asyncio.get_running_loop()
        self.seen = []

    def depart_from_the_model(self, random):
        """By OpenDSS's own commands, so the lab's seeded errors have no part in this."""
        engine = self.dss.dss
        for line in engine.Lines:
            if not line.IsSwitch():
                line.Length(line.Length() * random.lognormal(0.05, 0.15))
        self.dss.run(
            "new vsource.negative bus1=behind basekv=4.16 pu=0.01 sequence=negative "
            f"angle={random.uniform(0, 360)} r1=0 x1=1e-6 r0=0 x0=1e-6",
            "edit vsource.source bus2=behind.1.2.3",
        )
        for load in random.choice([*self._demand], len(self._demand) // 5, replace=False):
            engine.Loads.Name(load.removeprefix("load."))
            if engine.Loads.Phases() == 1 and not engine.Loads.IsDelta():
                self._roofs[load] = roof = load.replace("load.", "generator.roof_")
                place = f"bus1={engine.CktElement.BusNames()[0]} kv={engine.Loads.kV()}"
                kw = engine.Loads.kW() * random.uniform(0.5, 1.5)
                self.dss.run(f"new {roof} phases=1 {place} kw={kw} pf=1")

    def measure(self, conditions, channels):
        """On the thread that loaded the engine, which can crash when the lab's threads call it."""
        measuring = self._measure(conditions, channels)
        return asyncio.run_coroutine_threadsafe(measuring, self._loop).result()

    async def _measure(self, conditions, channels):
        commands = conditions.commands
        for (load, kva), factor in zip(self._demand.items(), conditions.load_scale, strict=True):
            kva *= factor * commands.get(Channel(load, "scale"), 1)
            self.dss.run(f"edit {load} kw={kva.real} kvar={kva.imag}")
        for control in self.dss.dss.RegControls:
            tap = commands.get(Channel(f"transformer.{control.Transformer()}", "tap"))
            control.MaxTapChange(16 if tap is None else 0)
            if tap is not None:
                control.TapNumber(round(tap))
        for channel, closed in conditions.settings.items():
            self.dss.apply(channel.element, "status", closed)
        self.dss.solve()
        volts, positions = self.dss.volts(), self.dss.controls()
        voltages = self.dss.voltages().items()
        self.v_pu = {node: abs(v) for node, v in voltages if node[0] != "behind"}
        grounded = [v for (bus, _), v in self.v_pu.items() if bus != DELTA_BUS]
        self.seen.append(Seen(self.amps(self._watched), min(grounded), max(grounded)))
        return np.array([self._read(*channel, volts, positions) for channel in channels], float)

    def amps(self, line):
        return max(abs(amps) for end in (1, 2) for amps in self.dss.currents(line, end).values())

    def _read(self, element, quantity, phase, terminal, volts, positions):
        if (element, quantity) in positions:
            return positions[element, quantity]
        if quantity in ("p", "q"):
            powers = self.dss.powers(element, terminal)
            kva = sum(powers.values()) if phase == "total" else powers[phase]
            if element in self._roofs:
                kva += sum(self.dss.powers(self._roofs[element]).values())
            return kva.real if quantity == "p" else kva.imag
        engine, bus = self.dss.dss, element.removeprefix("bus.")
        if bus == element:
            engine.Circuit.SetActiveElement(element)
            bus = engine.CktElement.BusNames()[0].split(".")[0]
        if quantity == "status":
            return not (engine.CktElement.IsOpen(1, 0) or engine.CktElement.IsOpen(2, 0))
        return abs(volts[bus, phase[0]] - (volts[bus, phase[1]] if phase[1:] else 0))


class ControlRoom:
    """What the daemon has stored in InfluxDB."""

    def __init__(self, influx, daemon):
        self._influx, self._daemon = influx, daemon

    async def rows(self, measurement, condition):
        statement = f'SELECT * FROM "{measurement}" WHERE {condition}'
        return await asyncio.to_thread(self._influx.query, statement, DATABASE)

    async def next(self, measurement, condition="ok = true"):
        """The first such row from now on."""
        now_us = round(datetime.now(UTC).timestamp() * 1e6)
        async with asyncio.timeout(PATIENCE_S):
            while not (rows := await self.rows(measurement, f"time > {now_us}u AND {condition}")):
                assert self._daemon.returncode is None, "the daemon has died"
                await asyncio.sleep(0.1)
        return rows[0]

    async def beside(self, row, measurement):
        return await self.rows(measurement, f"time = {row['time']}u")

    async def settled_cycle(self, condition):
        """A cycle whose readings are all from after the last event."""
        await self.next("cycle")
        return await self.next("cycle", f"consistent = true AND {condition}")

    async def v_pu(self, cycle):
        rows = await self.beside(cycle, "voltage")
        return {(row["bus"], row["phase"]): row["v_pu"] for row in rows}


def worst_pu(estimate, truth):
    assert estimate.keys() == truth.keys()
    return max(abs(estimate[node] - truth[node]) for node in truth)


def write_configurations(folder, script, broker, influx):
    (folder / "lab.toml").write_text(f"""
        network = {json.dumps(str(script))}
        step_s = 0.5
        profile.speed = 0
        servers.substation = {{ protocol = "opcua", port = {free_port()} }}
        servers.rtus = {{ protocol = "modbus", port = {free_port()} }}
        servers.meters = {{ protocol = "mqtt", port = {broker.port}, embedded = false }}
        """)
    bench, _, daemon = start_from_config(folder / "lab.toml", folder)
    http_port = free_port()
    written, _, _ = daemon.read_text().partition("[http]")
    daemon.write_text(f"""
        {written.replace("# flexible_loads", "flexible_loads")}
        [feeders.limits.amps]
        "{BOTTLENECK}" = {LIMIT_AMPS}
        [http]
        port = {http_port}
        [influxdb]
        url = "{influx.url}"
        api = "v1"
        database = "{DATABASE}"
        """)
    return bench, daemon, f"http://127.0.0.1:{http_port}"


@asynccontextmanager
async def daemon_process(config):
    """`feederscope run`, which must stop cleanly on SIGTERM."""
    log = config.with_name("daemon.log")
    with log.open("wb") as output:
        command = (sys.executable, "-m", "feederscope", "run", config)
        process = await asyncio.create_subprocess_exec(*command, stdout=output, stderr=output)
    try:
        yield process
        process.send_signal(signal.SIGTERM)
        assert await asyncio.wait_for(process.wait(), PATIENCE_S) == 0
        assert "Traceback" not in log.read_text()
    finally:
        print(log.read_text())
        if process.returncode is None:
            process.kill()
            await process.wait()


async def test_the_control_room_loop(tmp_path):
    script = builtin_script("ieee123")
    with Mosquitto(tmp_path / "broker") as broker, Influxd(tmp_path / "influx") as influx:
        influx.create_database(DATABASE)
        bench, config, url = write_configurations(tmp_path, script, broker, influx)
        plant = OpenDssPlant(script, bench.circuit.network, BOTTLENECK)
        async with Lab(bench, plant) as lab, daemon_process(config) as daemon:
            stepping = asyncio.create_task(lab.run())
            try:
                room = ControlRoom(influx, daemon)
                everything = len(bench.points)
                await sees_the_normal_state(room, plant, everything)
                await rejects_a_bad_meter(room, plant, lab, everything)
                await follows_a_load_transfer(room, plant, lab, everything)
                advice = await room.next("advice", "violations > 0")
                actions = await room.beside(advice, "action")
                violations = await room.beside(advice, "violation")
                counts = await asyncio.to_thread(readings_by_protocol, url)
            finally:
                stepping.cancel()

    assert min(counts[protocol] for protocol in ("mqtt", "modbus", "opcua")) > 0
    assert advice["feasible"]
    assert BOTTLENECK in {violation["element"] for violation in violations}
    clears_the_overload(actions, plant)


async def sees_the_normal_state(room, plant, everything):
    # The first cycles' error bars are wider than the tolerance, until the spreads are learned.
    for _ in range(4):
        await room.next("cycle")
    cycle = await room.settled_cycle(f"used = {everything}")
    assert worst_pu(await room.v_pu(cycle), plant.v_pu) < TOLERANCE_PU
    advice = await room.next("advice")
    assert BOTTLENECK not in {row["element"] for row in await room.beside(advice, "violation")}


async def rejects_a_bad_meter(room, plant, lab, everything):
    fault = BadMeter(
        kind="bad_meter", at_s=0, element="bus.160", quantity="v", phase="b", gain=1.04
    )
    lab.play(Scenario(events=[fault]))
    cycle = await room.settled_cycle(f"rejected = 1 AND used = {everything - 1}")
    (rejected,) = await room.beside(cycle, "rejected")
    assert (rejected["element"], rejected["quantity"], rejected["phase"]) == ("bus.160", "v", "b")
    assert worst_pu(await room.v_pu(cycle), plant.v_pu) < TOLERANCE_PU


async def follows_a_load_transfer(room, plant, lab, everything):
    before = plant.v_pu
    opening = Switching(kind="open", at_s=0, element="line.sw5")
    lab.play(Scenario(events=[opening]))
    await room.next("cycle", "dead_buses > 0")
    lab.play(Scenario(events=[Switching(kind="close", at_s=0, element="line.sw7")]))
    cycle = await room.settled_cycle(f"dead_buses = 0 AND used = {everything - 1}")
    assert worst_pu(before, plant.v_pu) > 10 * TOLERANCE_PU
    assert worst_pu(await room.v_pu(cycle), plant.v_pu) < TOLERANCE_PU


def clears_the_overload(actions, plant):
    assert plant.amps(BOTTLENECK) > 1.05 * RATED_AMPS
    plant.dss.freeze_controls()
    for action in actions:
        plant.dss.apply(action["element"], action["quantity"], action["after"])
    v_pu = np.abs(list(plant.dss.solve().voltages().values()))
    assert 0.95 * RATED_AMPS < plant.amps(BOTTLENECK) <= RATED_AMPS
    assert 0.95 - TOLERANCE_PU < v_pu.min() < v_pu.max() < 1.05 + TOLERANCE_PU


LATERAL, LATERAL_AMPS = "line.135_35", 170.0
STEPS = {"load.48": 7.0, "load.65*": 5.5, "load.66": 5.5}
AUTOMATIC = f"""
[feeders.limits]
v_min_pu = 0.95
v_max_pu = 1.06
amps."{LATERAL}" = {LATERAL_AMPS}

[feeders.controls]
taps = true
flexible_loads = {json.dumps([*STEPS])}

[feeders.dispatch]
mode = "automatic"
delay_s = 1
settle_s = 1
release_after_s = 2
"""


def write_automatic_site(folder):
    (folder / "flat.csv").write_text("hour,load\n0,0.6\n12,0.6\n")
    (folder / "lab.toml").write_text(f"""
        network = {json.dumps(str(builtin_script("ieee123")))}
        step_s = 0.5
        noise = 0.5
        profile.table = "flat.csv"
        meters = {{ gain_spread = 0.7, dead_band = 1.0 }}
        [servers]
        substation = {{ protocol = "opcua", port = {free_port()} }}
        modbus = {{ protocol = "modbus", port = {free_port()} }}
        dnp3 = {{ protocol = "dnp3", port = {free_port()} }}
        iec104 = {{ protocol = "iec104", port = {free_port()} }}
        meters = {{ protocol = "mqtt", port = {free_port()}, interval_s = 2, delay_s = 1.5 }}
        """)
    bench, _, path = start_from_config(folder / "lab.toml", folder)
    path.write_text(daemon_toml(bench, folder, folder / "points.csv", AUTOMATIC, 0))
    return bench, load_site(path)


def is_within_limits(seen, slack_pu=0.0):
    is_in_band = 0.95 - slack_pu <= seen.v_min_pu and seen.v_max_pu <= 1.06 + slack_pu
    return is_in_band and seen.amps <= LATERAL_AMPS


async def test_automatic_control_of_a_plant_that_differs_from_its_model(tmp_path):
    bench, site = write_automatic_site(tmp_path)
    plant = OpenDssPlant(builtin_script("ieee123"), bench.circuit.network, LATERAL)
    plant.depart_from_the_model(np.random.default_rng(0))
    async with Lab(bench, plant) as lab, Daemon(site) as daemon:
        stepping = asyncio.create_task(lab.run())
        try:
            (runtime,) = daemon.context.runtimes
            await sends_nothing_while_calm(runtime, plant)
            events = [
                LoadStep(kind="load_step", at_s=0, elements=[name], factor=factor)
                for name, factor in STEPS.items()
            ]
            lab.play(trouble := Scenario(events=events))
            await clears_both_violations(runtime, plant)
            lab.stop(trouble)
            await releases_everything(runtime, plant, lab)
            counts = await asyncio.to_thread(readings_by_protocol, daemon.url)
        finally:
            while stepping.cancel():
                await asyncio.wait([stepping], timeout=1)
    assert min(counts[each] for each in ("opcua", "modbus", "dnp3", "iec104", "mqtt")) > 0


async def advised_cycles(runtime, count):
    """Wait until so many more cycles have had advice, and so could have led to a command."""
    times = set()

    def has_enough():
        if (result := runtime.latest_results.read().advice) and not result.failure:
            times.add(result.time)
        return len(times) > count

    await until(has_enough)


async def sends_nothing_while_calm(runtime, plant):
    await advised_cycles(runtime, 12)
    assert all(seen.amps < 0.7 * LATERAL_AMPS and seen.v_min_pu > 0.97 for seen in plant.seen)
    assert runtime.dispatcher.commands() == []


async def clears_both_violations(runtime, plant):
    stressed = await until(lambda: next((s for s in plant.seen if not is_within_limits(s)), None))
    assert stressed.amps > 1.1 * LATERAL_AMPS
    assert stressed.v_min_pu < 0.94
    await until(lambda: is_within_limits(plant.seen[-1]))
    cleared = len(plant.seen)
    await advised_cycles(runtime, 12)
    # Loads wander, and the margin is for 95 % confidence, so the truth may graze a limit later.
    assert [seen for seen in plant.seen[cleared:] if not is_within_limits(seen, 0.001)] == []
    assert plant.seen[-1].amps > 0.85 * LATERAL_AMPS, "it shed more than was needed"


async def releases_everything(runtime, plant, lab):
    await until(lambda: not lab.commands() and not runtime.dispatcher.orders)
    commands = runtime.dispatcher.commands()
    await advised_cycles(runtime, 6)
    assert is_within_limits(plant.seen[-1])
    assert runtime.dispatcher.commands() == commands
    assert {(command.state, command.by) for command in commands} == {("confirmed", "automatic")}

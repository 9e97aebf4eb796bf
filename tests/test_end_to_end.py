"""The whole loop on IEEE 123: OpenDSS -> three protocols -> `feederscope run` -> InfluxDB."""

import asyncio
import json
import signal
import sys
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import numpy as np

from feederscope.simulators.lab import Lab
from feederscope.simulators.scenario import BadMeter, Scenario, Switching
from feederscope.simulators.starter import start_from_config
from tests.opendss import OpenDss
from tests.servers import PATIENCE_S, Influxd, Mosquitto, free_port
from tests.simulators.helpers import readings_by_protocol

DATABASE = "control_room"
BOTTLENECK, RATED_AMPS = "line.l13", 240.0
LIMIT_AMPS = 0.98 * RATED_AMPS
"""Advice stops exactly at its limit, so the limit leaves room for the estimate's error."""
TOLERANCE_PU = 0.003


class OpenDssPlant:
    def __init__(self, script, network):
        self.dss = OpenDss(script)
        self._loads = [load.name for load in network.loads]
        self._scale = np.ones(len(self._loads))
        self._loop = asyncio.get_running_loop()

    def measure(self, conditions, channels):
        """On the thread that loaded the engine, which can crash when the lab's threads call it."""
        measuring = self._measure(conditions, channels)
        return asyncio.run_coroutine_threadsafe(measuring, self._loop).result()

    async def _measure(self, conditions, channels):
        for load, factor in zip(self._loads, conditions.load_scale / self._scale, strict=True):
            if factor != 1:
                self.dss.apply(load, "scale", factor)
        self._scale = conditions.load_scale
        for channel, closed in conditions.settings.items():
            self.dss.apply(channel.element, "status", closed)
        self.dss.solve()
        volts, positions = self.dss.volts(), self.dss.controls()
        self.v_pu = {node: abs(v) for node, v in self.dss.voltages().items()}
        return np.array([self._read(*channel, volts, positions) for channel in channels], float)

    def amps(self, line):
        return max(abs(amps) for end in (1, 2) for amps in self.dss.currents(line, end).values())

    def _read(self, element, quantity, phase, terminal, volts, positions):
        if (element, quantity) in positions:
            return positions[element, quantity]
        if quantity in ("p", "q"):
            powers = self.dss.powers(element, terminal)
            kva = sum(powers.values()) if phase == "total" else powers[phase]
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


async def test_the_control_room_loop(shared, tmp_path):
    script = shared / "data/feeders/IEEETestCases/123Bus/IEEE123Switches.dss"
    with Mosquitto(tmp_path / "broker") as broker, Influxd(tmp_path / "influx") as influx:
        influx.create_database(DATABASE)
        bench, config, url = write_configurations(tmp_path, script, broker, influx)
        plant = OpenDssPlant(script, bench.circuit.network)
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

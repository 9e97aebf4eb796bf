"""The daemon in this process, on real sockets."""

import asyncio
import json
import re
import socket
import threading
import time
from contextlib import suppress
from dataclasses import replace

import aiomqtt
import httpx
import numpy as np
import pytest

from feederscope.adapters.modbus import codec
from feederscope.adapters.results import AdviceResult, CycleResult
from feederscope.errors import InputError
from feederscope.optimizer import Optimizer
from feederscope.services.config.loader import load_site
from feederscope.services.daemon.daemon import Daemon
from feederscope.services.replay import replay
from feederscope.services.storage.results import read_history
from testbed.servers import (
    HOST,
    PATIENCE_S,
    Mosquitto,
    free_port,
    modbus_server,
    opcua_server,
    until,
)
from tests.services.sites import METERS, true_values, write_site


class Watcher(list):
    """A sink."""

    def __call__(self, result):
        self.append(result)

    def of(self, kind):
        return [result for result in self[:] if isinstance(result, kind)]

    async def cycle(self, condition):
        """The first cycle from now on that meets the condition."""
        seen = len(self.of(CycleResult))
        return await until(lambda: next(filter(condition, self.of(CycleResult)[seen:]), None))


async def publish(port, topic, values):
    """Retained and dated, so that it does not matter when the daemon subscribes."""
    fields = {f"n{number}": value for number, value in enumerate(values.tolist())}
    async with aiomqtt.Client(HOST, port) as client:
        await client.publish(topic, json.dumps(fields | {"time": time.time()}), qos=1, retain=True)


def client(daemon):
    return httpx.AsyncClient(base_url=daemon.url, timeout=PATIENCE_S, trust_env=False)


def metric(text, name):
    return float(re.search(rf"^feederscope_{re.escape(name)} (.*)$", text, re.M)[1])


async def test_every_source_connects_when_its_peer_comes_up_and_comes_back(tmp_path, monkeypatch):
    monkeypatch.setattr("feederscope.services.acquisition.connection.LONGEST_RETRY_S", 0.25)
    broker, modbus_port, opcua_port = Mosquitto(tmp_path / "broker"), free_port(), free_port()
    path = write_site(
        tmp_path,
        broker.port,
        f'[sources.rtu]\nprotocol = "modbus"\nhost = "{HOST}"\nport = {modbus_port}\n'
        "poll_s = 0.1\ntimeout_s = 0.5\n"
        f'[sources.station]\nprotocol = "opcua"\nurl = "opc.tcp://{HOST}:{opcua_port}"\n',
    )
    (tmp_path / "points.csv").write_text(
        "source,address,element,quantity,phase,sigma,type,field\n"
        f"meters,{tmp_path.name},bus.sub,v,a,10,,n0\n"
        "rtu,holding:0,bus.sub,v,b,10,float32,\n"
        "station,nsu=urn:test;s=v,bus.sub,v,c,10,,\n"
    )
    watcher = Watcher()
    async with Daemon(load_site(path), [watcher]) as daemon, client(daemon) as http:
        await watcher.cycle(lambda each: each.failure)
        assert (await http.get("/readyz")).status_code == 503
        assert not any(each["connected"] for each in (await http.get("/api/v1/sources")).json())
        for volts in (7200.0, 7190.0):
            station, _ = await opcua_server(opcua_port, {"v": volts})
            with broker:
                async with (
                    station,
                    modbus_server(modbus_port, {1: {0: codec.encode(volts, "float32")}}),
                ):
                    await publish(broker.port, tmp_path.name, np.array([volts]))
                    await watcher.cycle(lambda each, v=volts: all(each.readings["value"] == v))
        metrics = (await http.get("/metrics")).text
    for protocol in ("mqtt", "modbus", "opcua"):
        assert metric(metrics, f'readings_total{{protocol="{protocol}"}}') >= 2


async def test_the_api_shows_the_state_and_then_that_it_is_stale(tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr(
        "feederscope.services.cycle.feeder_status._GRACE_S", 1000
    )  # a first cycle may compile
    hostile = '[sources."<script>"]\nprotocol = "modbus"\nhost = "127.0.0.1"\n'  # has no points
    site, watcher = load_site(write_site(tmp_path, mosquitto.port, hostile)), Watcher()
    truth, values = true_values(site.feeders[0], load_scale=1.5)
    await publish(mosquitto.port, tmp_path.name, values)
    async with Daemon(site, [watcher]) as daemon, client(daemon) as http:
        await until(lambda: watcher.of(AdviceResult))
        state = (await http.get("/api/v1/feeders/north/state")).json()
        assert (state["stale"], state["failure"]) == (False, None)
        assert state["tables"]["voltages"]["v_pu"] == pytest.approx(truth.v_pu, abs=1e-3)
        assert state["tables"]["readings"]["source_time"][0].endswith("Z")
        assert state["advice"]["tables"]["actions"]["element"] == ["load.end"]
        assert [each["name"] for each in (await http.get("/api/v1/feeders")).json()] == ["north"]
        for route in ("/healthz", "/readyz", "/openapi.json"):
            assert (await http.get(route)).status_code == 200
        page = (await http.get("/status")).text
        assert all(text in page for text in ("load.end", "&lt;script&gt;"))
        assert not re.search("<script|https?:", page)
        assert (await http.get("/docs")).status_code == 404
        assert "the nearest is 'north'" in (await http.get("/api/v1/feeders/nort/state")).text
        refused = await http.get("/api/v1/feeders/north/state?table=volts")
        assert (refused.status_code, refused.json()["detail"][0]["loc"][1]) == (422, "table")

        async with aiomqtt.Client(HOST, mosquitto.port) as meter:
            await meter.publish(tmp_path.name, "{broken", qos=1)
        await publish(mosquitto.port, tmp_path.name, values * np.nan)
        await watcher.cycle(lambda each: each.failure)
        stale = (await http.get("/api/v1/feeders/north/state?table=voltages")).json()
        assert (stale["stale"], stale["failure"]["cause"]) == (True, "no_readings")
        assert (stale["advice"], list(stale["tables"])) == (None, ["voltages"])
        assert "STALE" in (await http.get("/status")).text
        assert (await http.get("/readyz")).status_code == 503
        metrics = (await http.get("/metrics")).text
        assert metric(metrics, 'messages_dropped_total{source="meters"}') == 1
        assert metric(metrics, 'readings_total{protocol="mqtt"}') == 2 * len(METERS)
        assert metric(metrics, 'cycles_total{feeder="north"}') >= 2


async def test_a_replay_gives_exactly_the_live_results_over_two_runs(tmp_path, mosquitto):
    site, live = load_site(write_site(tmp_path, mosquitto.port)), Watcher()
    (feeder,), random = site.feeders, np.random.default_rng(1)
    for operations in ([{"load_scale": 1.5}, {"open": ["line.sw"]}], [{"load_scale": 1.4}]):
        async with Daemon(site, [live]):
            for operation in operations:
                _, values = true_values(feeder, **operation)
                values[:-2] += random.normal(size=len(values) - 2)
                await publish(mosquitto.port, tmp_path.name, values)
                cycle = await live.cycle(lambda each, v=values: all(each.readings["value"] == v))
                await until(lambda c=cycle: any(a.time >= c.time for a in live.of(AdviceResult)))

    replayed = Watcher(replay(feeder, site.config.recording.path))
    times = [each.time for each in live.of(CycleResult)]
    assert [each.time for each in replayed.of(CycleResult)] == times
    assert [entry.time for entry in read_history(site.config.history.path, "north")] == times
    assert any(each.figures.get("actions") for each in live)
    twins = {(type(each), each.time): each for each in replayed}
    for result in live:
        twin = twins[type(result), result.time]
        assert (twin.failure, twin.figures) == (result.failure, result.figures)
        np.testing.assert_equal(twin.tables, dict(result.tables))


async def test_a_stuck_opf_or_sink_holds_up_no_estimate(tmp_path, mosquitto, monkeypatch):
    release, correct = threading.Event(), Optimizer.correct
    monkeypatch.setattr(
        Optimizer, "correct", lambda *given, **named: release.wait() and correct(*given, **named)
    )
    no_influx = f'[influxdb]\nurl = "http://{HOST}:{free_port()}"\napi = "v1"\ndatabase = "d"\n'
    site, watcher = load_site(write_site(tmp_path, mosquitto.port, no_influx)), Watcher()
    sinks = [lambda _: release.wait(), lambda _: 1 / 0, watcher]
    async with Daemon(site, sinks) as daemon, client(daemon) as http:
        try:
            for scale in (1.0, 1.2, 1.4):
                truth, values = true_values(site.feeders[0], load_scale=scale, controls=False)
                await publish(mosquitto.port, tmp_path.name, values)
                cycle = await watcher.cycle(lambda each, v=values: all(each.readings["value"] == v))
                assert cycle.tables["voltages"]["v_pu"] == pytest.approx(truth.v_pu, abs=1e-3)
            assert not watcher.of(AdviceResult)
        finally:
            release.set()
        await until(lambda: any(each.time >= cycle.time for each in watcher.of(AdviceResult)))
        metrics = (await http.get("/metrics")).text
    assert metric(metrics, 'advice_skipped_total{feeder="north"}') >= 1
    assert metric(metrics, 'results_lost_total{sink="influxdb"}') == 0
    assert metric(metrics, 'results_lost_total{sink="history"}') == 0


async def test_the_first_cycle_waits_for_a_source_that_is_slow_to_connect(
    tmp_path, mosquitto, monkeypatch
):
    subscribe = aiomqtt.Client.subscribe

    async def slowly(*given):
        await asyncio.sleep(0.5)
        subscribed.append(time.time())
        return await subscribe(*given)

    monkeypatch.setattr(aiomqtt.Client, "subscribe", slowly)
    monkeypatch.setattr("feederscope.services.daemon.daemon._CONNECT_WITHIN_S", PATIENCE_S)
    watcher, subscribed = Watcher(), []
    async with Daemon(load_site(write_site(tmp_path, mosquitto.port)), [watcher]):
        await until(lambda: watcher and subscribed)
    assert watcher[0].time.timestamp() > subscribed[0]


async def test_the_opf_gives_what_it_has_when_its_time_is_up(tmp_path, mosquitto):
    site, watcher = load_site(write_site(tmp_path, mosquitto.port)), Watcher()
    (feeder,) = site.feeders
    hurried = replace(feeder, settings=feeder.settings.model_copy(update={"advice_within_s": -1}))
    await publish(mosquitto.port, tmp_path.name, true_values(feeder, load_scale=1.5)[1])
    async with Daemon(replace(site, feeders=(hurried,)), [watcher]):
        first, *_ = await until(lambda: watcher.of(AdviceResult))
    assert first.figures["cut_short"]


async def test_a_source_that_swallows_its_cancellation_is_still_stopped(tmp_path, monkeypatch):
    waiting = asyncio.Event()

    async def subscribe(*_, **__):
        waiting.set()
        with suppress(asyncio.CancelledError):  # as `wait_for` can in Python 3.11
            await asyncio.Future()
        return [1]

    monkeypatch.setattr(aiomqtt.Client, "subscribe", subscribe)
    with Mosquitto(tmp_path) as broker:
        async with Daemon(load_site(write_site(tmp_path, broker.port))):
            await waiting.wait()
    assert not [task for task in asyncio.all_tasks() if "SourceConnection" in repr(task)]


async def test_a_start_that_fails_says_why_and_leaves_nothing_running(tmp_path):
    site = load_site(write_site(tmp_path, free_port()))

    def changed(table, **keys):
        settings = getattr(site.config, table).model_copy(update=keys)
        return replace(site, config=site.config.model_copy(update={table: settings}))

    with socket.create_server((HOST, 0)) as taken, pytest.raises(InputError, match="in use"):
        await Daemon(changed("http", port=taken.getsockname()[1])).__aenter__()
    assert not site.config.history.path.exists()
    for table in ("history", "recording"):
        for path in (tmp_path, tmp_path / "points.csv" / "file.sqlite"):
            with pytest.raises(InputError, match=f"the {table} cannot be written"):
                await Daemon(changed(table, path=path)).__aenter__()
    assert asyncio.all_tasks() == {asyncio.current_task()}
    assert not {"history", "recording"} & {thread.name for thread in threading.enumerate()}

"""A daemon with more to do than it can: too many cycles, or solvers to compile."""

import asyncio
import threading
import time
from collections import Counter

import pytest

from feederscope.adapters.results import CycleResult
from feederscope.services.config.loader import load_site
from feederscope.services.cycle.pipeline import Cycle
from feederscope.services.daemon.daemon import Daemon
from feederscope.services.daemon.process import _unless_stopped
from feederscope.services.storage.recording import read_frames
from testbed.servers import until
from tests.services.daemon.test_daemon import Watcher, publish
from tests.services.sites import METERS, true_values, with_workers, write_site

COPY = """
[[feeders]]
name = "{}"
network = "feeder.dss"
ders = "ders.csv"
points = "points.csv"
"""


def recorded(site, feeder):
    return sum(len(frame.samples) for frame in read_frames(site.config.recording.path, feeder))


async def test_every_feeder_slows_alike_with_an_alarm_and_no_reading_lost(
    tmp_path, mosquitto, monkeypatch
):
    run, names = Cycle.run, ["north", "south", "east", "west"]
    monkeypatch.setattr(Cycle, "run", lambda *given: time.sleep(0.06) or run(*given))
    monkeypatch.setattr("feederscope.services.daemon.cycle_clock._JUDGED_S", 1.0)
    monkeypatch.setattr("feederscope.services.daemon.workers.supervisor._SILENCE_S", 1000)
    more = "[alarms]\ndelay_s = 0\n" + "".join(map(COPY.format, names[1:]))
    site, seen = with_workers(write_site(tmp_path, mosquitto.port, more), 0), Watcher()
    _, values = true_values(site.feeders[0])
    async with Daemon(site, [seen]) as daemon:
        alarms, (link,) = daemon.context.alarms, daemon.context.links
        await until(lambda: link.connected)
        for _ in range(20):
            await publish(mosquitto.port, tmp_path.name, values)
        alarm = await until(lambda: [a for a in alarms.current() if a.kind == "slow_cycles"])
        await until(lambda: link.readings == 20 * len(METERS) and len(seen.of(CycleResult)) > 20)
    assert "overloaded" in alarm[0].message
    cycles = Counter(cycle.feeder for cycle in seen.of(CycleResult))
    assert max(cycles.values()) - min(cycles[name] for name in names) <= 1
    assert [recorded(site, name) for name in names] == [20 * len(METERS)] * len(names)


@pytest.fixture
def compiled(monkeypatch):
    """The event that ends the daemon's compilation."""
    event = threading.Event()
    monkeypatch.setattr("feederscope.services.daemon.workers.worker.compile_once", lambda: event)
    return event


async def test_readings_are_recorded_while_the_solvers_compile(tmp_path, mosquitto, compiled):
    site, seen = load_site(write_site(tmp_path, mosquitto.port)), Watcher()
    await publish(mosquitto.port, tmp_path.name, true_values(site.feeders[0])[1])
    daemon = Daemon(site, [seen])
    starting = asyncio.create_task(daemon.__aenter__())
    try:
        await until(lambda: hasattr(daemon, "_clock") and recorded(site, "north") == len(METERS))
        assert not (seen or starting.done())
    finally:
        compiled.set()
        await starting
    try:
        await until(lambda: seen)
        assert seen[0].figures["used"] == len(METERS)
    finally:
        await daemon.__aexit__(None, None, None)


async def test_a_stop_does_not_wait_for_the_compiler(tmp_path, mosquitto, compiled):
    site, stop = load_site(write_site(tmp_path, mosquitto.port)), asyncio.Event()
    daemon = Daemon(site)
    starting = asyncio.create_task(_unless_stopped(daemon.__aenter__(), stop))
    await until(
        lambda: hasattr(daemon, "_clock") and list(read_frames(site.config.recording.path, "north"))
    )
    stop.set()
    assert not await starting
    assert not [each for each in threading.enumerate() if each.name in ("cycles", "reports")]

"""What the daemon carries from cycle to cycle and from run to run, and that a replay agrees."""

import math
import sqlite3
import threading
from contextlib import closing

import numpy as np
import pytest

from feederscope.adapters.results import AdviceResult, CycleResult
from feederscope.optimizer.corrective.warm_start import WarmStart
from feederscope.services.config.loader import load_site
from feederscope.services.cycle.pipeline import Adviser
from feederscope.services.daemon.daemon import Daemon
from feederscope.services.replay import replay
from feederscope.services.replay.opening import open_scan_source
from feederscope.services.replay.playing import play_rest
from feederscope.services.replay.scan_source import Window
from feederscope.services.storage.recording import read_frames
from testbed.servers import until
from tests.services.daemon.test_daemon import Watcher, publish
from tests.services.sites import true_values, write_site


async def feed(site, port, live, scans, load_scale=1.0):
    """Noisy scans, one at a time. Returns the cycle of the last."""
    random = np.random.default_rng(len(live))
    for _ in range(scans):
        _, values = true_values(site.feeders[0], load_scale=load_scale)
        values[:-2] += random.normal(size=len(values) - 2)
        await publish(port, site.config.recording.path.parent.name, values)
        cycle = await live.cycle(lambda each, v=values: all(each.readings["value"] == v))
    return cycle


def assert_equal_twins(replayed, live):
    twins = {(type(each), each.time): each for each in replayed}
    for result in live:
        twin = twins[type(result), result.time]
        assert (twin.failure, twin.figures) == (result.failure, result.figures)
        np.testing.assert_equal(twin.tables, dict(result.tables))


def impedance_spread(cycle):
    sources = cycle.estimate.error_sources()
    return sources["spread"][sources["kind"].index("impedance")]


async def test_what_was_learned_survives_a_reload_and_a_restart(tmp_path, mosquitto):
    site, live = load_site(write_site(tmp_path, mosquitto.port)), Watcher()
    async with Daemon(site, [live]) as daemon:
        await feed(site, mosquitto.port, live, 8, load_scale=1.5)
        await daemon.reload(site)
        await feed(site, mosquitto.port, live, 1, load_scale=1.5)
    async with Daemon(site, [live]):
        await feed(site, mosquitto.port, live, 1, load_scale=1.5)

    runs = {}
    for frame in read_frames(site.config.recording.path, "north"):
        runs.setdefault(frame.run, []).append(frame)
    first, reloaded, restarted = runs.values()
    assert first[0].learned is None
    assert restarted[0].learned == reloaded[-1].learned
    replayed = Watcher(replay(site.feeders[0], site.config.recording.path))
    assert_equal_twins(replayed, live)
    estimates = [cycle for cycle in replayed.of(CycleResult) if cycle.estimate]
    starting, *resumed = (
        impedance_spread(next(cycle for cycle in estimates if cycle.time >= frames[0].time))
        for frames in runs.values()
    )
    assert all(spread < 0.9 * starting for spread in resumed)  # the model is exact


@pytest.mark.parametrize("damage", ['{"levels": [NaN]}', "{", '{"spreads": {"impedance": 1}}'])
async def test_damage_to_what_was_learned_stops_no_start(tmp_path, mosquitto, caplog, damage):
    site, live = load_site(write_site(tmp_path, mosquitto.port)), Watcher()
    async with Daemon(site, [live]):
        await feed(site, mosquitto.port, live, 1)
    with closing(sqlite3.connect(site.config.recording.path)) as database, database:
        database.execute("UPDATE frames SET learned = ?", (damage,))
    async with Daemon(site, [live]):
        assert (await feed(site, mosquitto.port, live, 1)).figures["consistent"]
    assert "learned is damaged" in caplog.text


async def test_a_replay_hands_plans_on_as_an_opf_that_skipped_cycles_did(
    tmp_path, mosquitto, monkeypatch
):
    site, live = load_site(write_site(tmp_path, mosquitto.port)), Watcher()
    (feeder,), path = site.feeders, site.config.recording.path
    advise, resume, resumed, may_go = Adviser.advise, WarmStart.repaired, [], threading.Event()
    monkeypatch.setattr(Adviser, "advise", lambda *a, **k: may_go.wait() and advise(*a, **k))
    monkeypatch.setattr(WarmStart, "repaired", lambda *a: resumed.append(resume(*a)) or resumed[-1])
    async with Daemon(site, [live]):
        try:
            while not any(resumed) and len(live) < 300:
                may_go.clear()
                cycle = await feed(site, mosquitto.port, live, 3, load_scale=1.5)
                may_go.set()
                await until(lambda c=cycle: any(a.time >= c.time for a in live.of(AdviceResult)))
        finally:
            may_go.set()
    assert any(resumed)
    assert {frame.opf_start for frame in read_frames(path, "north")} == {None, "cold", "warm"}
    assert_equal_twins(replay(feeder, path), live)

    last = live.of(AdviceResult)[-1]
    turns = play_rest(open_scan_source(feeder, path, Window(start=last.time)), None, math.inf)
    assert_equal_twins([turn.advice for turn in turns], [last])

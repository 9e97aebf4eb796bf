"""Feeders in worker processes, which are killed, stopped, reloaded and overloaded."""

import os
import re
import signal
import sys
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from feederscope.adapters.results import AdviceResult, CycleResult
from feederscope.errors import InputError
from feederscope.services.daemon.daemon import Daemon
from feederscope.services.daemon.workers.shares import shares_of, usual_workers
from feederscope.services.replay import replay
from feederscope.services.storage.recording import Frame, Recorder, Run, read_frames
from feederscope.services.storage.results import read_history
from testbed.servers import until
from tests.services.daemon.test_continuity import assert_equal_twins
from tests.services.daemon.test_daemon import Watcher, client, metric, publish
from tests.services.daemon.test_faults import daemon_process
from tests.services.daemon.test_operation import active
from tests.services.daemon.test_overload import COPY, recorded
from tests.services.sites import METERS, START, samples, true_values, with_workers, write_site

NAMES = ["north", "south", "east"]
"""Of two workers, the first has north and east."""
MORE = "[alarms]\ndelay_s = 0\n" + "".join(map(COPY.format, NAMES[1:]))


def noisy(site, seed, **operation):
    _, values = true_values(site.feeders[0], **operation)
    values[:-2] += np.random.default_rng(seed).normal(size=len(values) - 2)
    return values


async def estimated(seen, name, values):
    return await seen.cycle(lambda c: c.feeder == name and all(c.readings["value"] == values))


def first_worker(daemon):
    return daemon._feeders.supervisors[0]._worker.pid


def stat_of(pid):
    """The fields of /proc/PID/stat after the command's name; none if the process is gone."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return []


def children_of(pid):
    stats = {each.name: stat_of(each.name) for each in Path("/proc").glob("[0-9]*")}
    return [child for child, stat in stats.items() if stat[1:2] == [str(pid)]]


def is_running(pid):
    return stat_of(pid)[:1] not in ([], ["Z"])


def assert_replays(site, seen):
    for feeder in site.feeders:
        live = [result for result in seen if result.feeder == feeder.name]
        assert_equal_twins(replay(feeder, site.config.recording.path), live)


@pytest.mark.parametrize(
    ("blow", "words"),
    [(signal.SIGKILL, "was ended by signal 9"), (signal.SIGSTOP, "hung for 4 s in a cycle of")],
)
async def test_a_worker_that_fails_is_replaced_and_stops_no_other(
    tmp_path, mosquitto, caplog, blow, words
):
    caplog.set_level("INFO", "feederscope")
    path, seen = write_site(tmp_path, mosquitto.port, MORE), Watcher()
    site = with_workers(path, 2, "hung_after_s = 4" if blow == signal.SIGSTOP else "")
    scans = [noisy(site, seed, load_scale=1.5) for seed in range(3)]
    await publish(mosquitto.port, tmp_path.name, scans[0])
    async with Daemon(site, [seen]) as daemon, client(daemon) as http:
        await until(lambda: any(each.figures.get("actions") for each in seen))
        await estimated(seen, "east", scans[0])
        os.kill(failed := first_worker(daemon), blow)
        await publish(mosquitto.port, tmp_path.name, scans[1])
        await estimated(seen, "south", scans[1])
        journal = daemon.context.journal
        await until(lambda: ("", "worker_failed") in active(daemon.context))
        await until(lambda: any(e.alarm == "no_estimate" for e in journal.events("north")))
        assert not any(e.alarm == "no_estimate" for e in journal.events("south"))
        state = (await http.get("/api/v1/feeders/north/state")).json()
        assert state["tables"]["voltages"]["v_pu"]

        await estimated(seen, "north", scans[1])  # which was sent only once
        await publish(mosquitto.port, tmp_path.name, scans[2])
        cycle = await estimated(seen, "north", scans[2])
        await until(
            lambda: any(
                a.time >= cycle.time and a.figures["actions"] for a in seen.of(AdviceResult)
            )
        )
        assert metric((await http.get("/metrics")).text, "worker_restarts_total") == 1
        workers = {failed, *daemon.context.metrics.worker_ids}
    assert len(workers) == 3
    assert not any(map(is_running, workers))
    assert f"worker 1 (of north, east) {words}" in caplog.text
    assert [recorded(site, name) for name in NAMES] == [3 * len(METERS)] * 3

    runs = {}
    for frame in read_frames(site.config.recording.path, "north"):
        runs.setdefault(frame.run, []).append(frame)
    before, after = runs.values()
    assert before[-1].learned["spreads"]
    assert next(frame for frame in after if frame.is_cycle).learned == before[-1].learned
    assert_replays(site, seen)


async def test_a_reload_replaces_the_workers_and_a_bad_one_leaves_them(
    tmp_path, mosquitto, monkeypatch
):
    def load(workers):
        return with_workers(write_site(tmp_path, mosquitto.port, MORE), workers)

    site, seen = load(2), Watcher()
    await publish(mosquitto.port, tmp_path.name, values := noisy(site, 0, load_scale=1.5))
    async with Daemon(site, [seen]) as daemon:
        ids, (link,) = daemon.context.metrics.worker_ids, daemon.context.links
        await estimated(seen, "east", values)
        first = set(ids)
        with monkeypatch.context() as broken:
            broken.setattr(sys, "executable", str(tmp_path / "no python"))
            with pytest.raises(InputError, match=r"worker 1 .* could not be started"):
                await daemon.reload(site)
        assert ids == first
        for workers in (1, 0):
            await daemon.reload(load(workers))
            assert len(ids) == workers
            assert not any(map(is_running, first))
            await estimated(seen, "east", values)
        assert (daemon.context.links, link.readings) == ([link], len(METERS))
        assert ("", "worker_failed") not in active(daemon.context)
    assert_replays(site, seen)
    times = [cycle.time for cycle in seen.of(CycleResult) if cycle.feeder == "south"]
    assert [entry.time for entry in read_history(site.config.history.path, "south")] == times


async def test_the_api_and_the_schedule_reach_into_a_worker(tmp_path, mosquitto):
    (tmp_path / "day.csv").write_text("hour,load\n" + "".join(f"{h},1\n" for h in range(24)))
    path = write_site(tmp_path, mosquitto.port)
    schedule = 'schedule = { profile = "day.csv", hours = 2 }\ncontrols ='
    path.write_text(path.read_text().replace("controls =", schedule))
    site, north = with_workers(path, 1), "/api/v1/feeders/north"
    truth, values = true_values(site.feeders[0], load_scale=1.5)
    await publish(mosquitto.port, tmp_path.name, values)
    async with Daemon(site) as daemon, client(daemon) as http:
        runtime = daemon.context.runtime("north")
        await until(lambda: runtime.dispatcher.pending() and runtime.horizon.latest)
        tables = (await http.get(f"{north}/state")).json()["tables"]
        assert tables["branches"]["amps"] == pytest.approx(truth.branches()["amps"], abs=0.1)
        assert max(tables["branches"]["sigma_amps"]) > 0
        picture = (await http.get(f"{north}/picture")).json()
        assert picture["nodes"]["v_pu"] == pytest.approx(truth.v_pu, abs=1e-3)
        assert max(picture["advice"]["tables"]["violations"]["after"]) <= 35
        assert picture["control"]["proposal"]["steps"][0]["element"] == "load.end"
        assert (await http.get(f"{north}/model-fit")).json()["miss_max_pu"] < 1e-3
        opened = {"changes": [{"element": "line.sw", "quantity": "status", "value": 0}]}
        assert (await http.post(f"{north}/what-if", json=opened)).json()["after"]["dead_buses"] == 2
        assert (await http.get(f"{north}/resonance-warnings")).json() == []
        assert "load.end" in (await http.get(f"{north}/schedule")).json()["schedule"]["element"]

        await publish(
            mosquitto.port, tmp_path.name, true_values(runtime.feeder, open=["line.sw"])[1]
        )
        await until(lambda: runtime.latest_results.read().good.figures["dead_buses"])
        outages = (await http.get(f"{north}/picture")).json()["outages"]
        assert [outage["behind"] for outage in outages] == ["line.sw"]


async def test_workers_with_unequal_work_slow_alike(tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr("feederscope.services.daemon.cycle_clock._JUDGED_S", 1.0)
    monkeypatch.setattr("feederscope.services.daemon.workers.supervisor._SILENCE_S", 1000)
    site, seen = with_workers(write_site(tmp_path, mosquitto.port, MORE), 2), Watcher()
    site = replace(site, config=site.config.model_copy(update={"cycle_s": 0.001}))
    async with Daemon(site, [seen]) as daemon:
        (link,) = daemon.context.links
        await until(lambda: link.connected)
        for seed in range(20):
            await publish(mosquitto.port, tmp_path.name, noisy(site, seed))
        await until(lambda: ("", "slow_cycles") in active(daemon.context))
        await until(lambda: link.readings == 20 * len(METERS) and len(seen.of(CycleResult)) > 60)
    assert len(set(Counter(cycle.feeder for cycle in seen.of(CycleResult)).values())) == 1
    assert [recorded(site, name) for name in NAMES] == [20 * len(METERS)] * 3


@pytest.mark.parametrize(("ending", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 0)])
async def test_workers_count_in_the_metrics_log_through_the_daemon_and_end_with_it(
    tmp_path, mosquitto, ending, status
):
    site = with_workers(path := write_site(tmp_path, mosquitto.port, MORE), 2)
    with closing(Recorder(site.config.recording)) as recorder:
        run, learned = Run("south", START, ()), {"spreads": {"impedance": 1}}
        recorder.write(Frame(run, START, samples({}, 0), is_cycle=False, learned=learned))
    async with daemon_process(path, "daemon") as daemon:
        await daemon.logs("south: what was learned is damaged")
        workers = children_of(daemon.child.pid)
        assert len(workers) == 2
        family = [stat_of(pid) for pid in (daemon.child.pid, *workers)]
        cpu_s = sum(int(stat[11]) + int(stat[12]) for stat in family) / os.sysconf("SC_CLK_TCK")
        resident = sum(int(stat[21]) for stat in family) * os.sysconf("SC_PAGE_SIZE")
        reported = dict(re.findall(r"^process_(\w+) (.*)$", daemon.get("/metrics").text, re.M))
        assert float(reported["cpu_seconds_total"]) >= cpu_s - 0.01
        assert float(reported["resident_memory_bytes"]) == pytest.approx(resident, rel=0.15)
        for pid in workers:  # as a service manager may
            os.kill(int(pid), signal.SIGTERM)
        daemon.child.send_signal(ending)
        assert await daemon.child.wait() == status
        await until(lambda: not any(map(is_running, workers)))
        assert not [line for line in daemon.lines() if "restarted" in line["message"]]


def sized(*nodes):
    return [Sized(range(count), name) for name, count in enumerate(nodes)]


class Sized(NamedTuple):
    nodes: range
    name: int
    cycle_s: float = 1.0

    @property
    def circuit(self):
        return self


@pytest.mark.parametrize(
    ("nodes", "cores", "workers"),
    [
        ([8500], 8, 0),
        ([226] * 3, 64, 2),
        ([226] * 100, 2, 2),
        ([226] * 100, 64, 5),
        ([8500] * 3, 64, 3),
        ([8500] * 3, 1, 1),
    ],
)
def test_the_usual_number_of_workers(nodes, cores, workers):
    assert usual_workers(sized(*nodes), cores) == workers


def test_a_large_feeder_gets_a_worker_to_itself_and_no_worker_is_idle():
    feeders = sized(226, 8500, 226, 226)
    assert [[each.name for each in share] for share in shares_of(feeders, 2)] == [[1], [0, 2, 3]]
    assert len(shares_of(feeders, 9)) == 4

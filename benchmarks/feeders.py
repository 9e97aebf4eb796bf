"""Many feeders: what a whole cycle costs, and how many cycles one daemon completes.

    python -m benchmarks.feeders [--feeders 100 ...] [--workers N ...] [--duration 100]

The first table is the processor time of the demo feeder's cycle, by stage, with no server.

For the second, `feederscope run` is given copies of the demo feeder at one cycle a second, with
its default number of workers or with each that is given. All copies read the same lab, over its
four protocols on loopback, so the protocols cost what they do for one feeder. No limit is broken.
Processor time and memory are those of the daemon and its workers together. The lab runs in this
process, on the same cores. Lost readings are those that the daemon received and did not record,
for its first and its last feeder.
"""

import argparse
import asyncio
import io
import logging
import math
import re
import signal
import tempfile
import time
from collections import defaultdict
from contextlib import AsyncExitStack, closing
from datetime import UTC, datetime, timedelta
from itertools import product
from pathlib import Path
from typing import NamedTuple

from benchmarks.common import machine, table  # isort: skip
import numpy as np
from prometheus_client import ProcessCollector
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.soak import daemon_process, scrape
from feederscope.services.acquisition.latest_values import LatestValues, signals_of
from feederscope.services.acquisition.samples import SAMPLE
from feederscope.services.config.loader import load_site
from feederscope.services.cycle.pipeline import Adviser, Cycle
from feederscope.services.daemon.workers.pipes import receive, send_reports
from feederscope.services.daemon.workers.watch import Watch
from feederscope.services.storage.encoding import Encoder
from feederscope.services.storage.recording import Frame, Recorder, Run, read_frames
from feederscope.services.storage.results import History, read_history
from feederscope.simulators.config import USUAL_SERVERS
from feederscope.simulators.lab import Lab
from feederscope.simulators.servers.base import free_port
from feederscope.simulators.starter import lab_toml, start_from_config

START = datetime(2026, 1, 1, tzinfo=UTC)
CYCLES, WARM_UP_CYCLES = 90, 30
LONGEST_START_S, WARM_UP_ROUNDS = 60, 3
"""For every feeder's first estimates, which are the dearest."""
EARLY_S = 0.05
"""By which a cycle may begin before its second."""
ESTIMATE = "The estimate alone, with the voltages' error bars"


class Load(NamedTuple):
    first_s: int
    took_s: float
    used: dict
    totals: dict
    main_cores: float
    lab_cores: float
    received: float


def write_lab(folder):
    ports = {name: free_port() for name in USUAL_SERVERS}
    (folder / "lab.toml").write_text(lab_toml("demo", None, ports))
    (folder / "scenario.toml").write_text("")
    starter = start_from_config(folder / "lab.toml", folder)
    text = starter.daemon.read_text()
    starter.daemon.write_text(text.replace("use_ratings = false", "use_ratings = true"))
    return starter


def frames_of(bench, feeder):
    lab, run = Lab(bench), Run(feeder.name, START, signals_of(feeder.points))
    signals = [run.signals.index((point.source, point.signal.key)) for point in feeder.points]
    for second in range(CYCLES):
        step, now = lab.advance(), START + timedelta(seconds=second)
        samples = np.zeros(len(signals), SAMPLE)
        samples["signal"], samples["value"] = signals, step.raw
        for name in ("source_s", "arrival_s", "held_s"):
            samples[name] = now.timestamp() - 0.5
        yield Frame(run, now, samples[~step.silent])


def stage_costs(bench, site):
    """Mean milliseconds of the processor for each stage."""
    (feeder,), config, taken_ms = site.feeders, site.config, defaultdict(float)
    latest, cycle, adviser = LatestValues(feeder), Cycle(feeder), Adviser(feeder)
    alone = feeder.settings.estimator.build(feeder.circuit)
    watch, encoder = Watch(feeder, config.alarms, math.inf), Encoder()

    def timed(stage, job, *given):
        started = time.process_time()
        result = job(*given)
        taken_ms[stage] += 1000 * (time.process_time() - started) / (CYCLES - WARM_UP_CYCLES)
        return result

    def scan(frame):
        latest.update(frame.samples)
        return latest.intake(frame.time)

    def store(frame, results):
        recorder.write(frame)
        history.store(encoded := [encoder.encode(each) for each in results])
        return encoded

    def pass_over(results, encoded):
        send_reports(pipe := io.BytesIO(), [latest.snapshot(), *map(watch.keep, results), encoded])
        pipe.seek(0)
        receive(pipe)

    with (
        closing(History(config.history.path, config.history)) as history,
        closing(Recorder(config.recording)) as recorder,
    ):
        for number, frame in enumerate(frames_of(bench, feeder)):
            if number == WARM_UP_CYCLES:
                taken_ms.clear()
            intake = timed("Scan", scan, frame)
            result = timed("Estimate, load flow and tables", cycle.run, intake)
            advice = timed("Corrective OPF", adviser.advise, result)
            timed("Alarms", watch.look, result, None)
            encoded = timed("History and recording", store, frame, (result, advice))
            timed("To and from a worker", pass_over, (result, advice), encoded)
            timed(ESTIMATE, lambda scan: alone.estimate(scan).sigma_pu, intake.scan)
    estimate_ms = taken_ms.pop(ESTIMATE)
    return {**taken_ms, "The whole cycle": sum(taken_ms.values()), ESTIMATE: estimate_ms}


def write_copies(original, folder, names, workers):
    """A configuration in `folder` with one copy of the original's feeder for each name."""
    text = original.read_text()
    first, others = text.index("[[feeders]]"), re.search(r"^\[(?!\[?feeders)", text, re.M).start()
    head, feeder, rest = text[:first], text[first:others], text[others:]
    feeder = feeder.replace('"points.csv"', f"'{original.with_name('points.csv')}'")
    copies = [feeder.replace('name = "demo"', f'name = "{name}"') for name in names]
    folder.mkdir()
    head = head if workers is None else f"workers = {workers}\n{head}"
    rest = re.sub(r"(\[http\][^[]*port = )\d+", r"\g<1>0", rest)
    (folder / "daemon.toml").write_text(f"{head}{''.join(copies)}{rest}")
    return folder / "daemon.toml"


async def counts(http):
    """Each feeder's estimates so far, and some totals."""
    estimates, totals = defaultdict(float), defaultdict(float)
    signs = {"feederscope_cycles_total": 1, "feederscope_cycle_failures_total": -1}
    for family in text_string_to_metric_families((await http.get("/metrics")).text):
        for name, labels, value, *_ in family.samples:
            if name in signs:
                estimates[labels["feeder"]] += signs[name] * value
            totals[name.removeprefix("feederscope_")] += value
    return estimates, totals


def own_cpu_s(pid):
    families = ProcessCollector(pid=lambda: pid, registry=None).collect()
    return next(each.samples[0].value for each in families if each.name == "process_cpu_seconds")


async def load(bench, path, duration_s):
    async with AsyncExitStack() as daemon:
        async with Lab(bench) as lab:
            running = asyncio.create_task(lab.run())
            child, http = await daemon.enter_async_context(daemon_process(path))
            for _ in range(LONGEST_START_S // 2):
                await asyncio.sleep(2)
                if min((await counts(http))[0].values()) >= WARM_UP_ROUNDS:
                    break
            asked_s, before = time.time(), (await counts(http))[1]
            started_s, lab_s = time.time(), time.process_time()
            main_s = own_cpu_s(child.pid)
            await asyncio.sleep(duration_s + 1)
            lab_cores = (time.process_time() - lab_s) / (duration_s + 1)
            main_cores = (own_cpu_s(child.pid) - main_s) / (duration_s + 1)
            took_s, after = time.time() - asked_s, (await counts(http))[1]
            running.cancel()
            await asyncio.wait([running])
        await asyncio.sleep(2)  # for the last readings to arrive
        received = (await scrape(http))["readings_total"]
    used = {name: after[name] - before[name] for name in after}
    return Load(math.ceil(started_s), took_s, used, after, main_cores, lab_cores, received)


def stored(path, names, first_s, duration_s):
    """Each feeder's estimates and advices in the history, among the cycles that were due."""
    span = [datetime.fromtimestamp(first_s + s - EARLY_S, UTC) for s in (0, duration_s)]

    def count(name, kind):
        entries = read_history(path.with_name("history.sqlite"), name, kind, *span)
        return sum(not entry.summary["failure"] for entry in entries)

    return np.array([[count(name, kind) for name in names] for kind in ("cycle", "advice")])


def fleet(starter, folder, feeders, workers, duration_s):
    names = [f"copy{k}" for k in range(feeders)]
    path = write_copies(starter.daemon, folder / f"{feeders}-{workers}", names, workers)
    run = asyncio.run(load(starter.bench, path, duration_s))
    cycles, advices = stored(path, names, run.first_s, duration_s)
    cores = run.used["process_cpu_seconds_total"] / run.took_s
    unrecorded = 0
    for name in (names[0], names[-1]):
        frames = read_frames(path.with_name("recording.sqlite"), name)
        unrecorded += run.received - sum(len(frame.samples) for frame in frames)
    return (
        feeders,
        f"{run.totals['workers']:.0f}",
        f"{cycles.mean() / duration_s:.1%}",
        f"{cycles.min()} to {cycles.max()}",
        f"{advices.sum() / max(cycles.sum(), 1):.0%}",
        f"{1000 * run.used['process_cpu_seconds_total'] / max(run.used['cycles_total'], 1):.1f}",
        f"{cores:.2f}, {run.main_cores:.2f}, {run.lab_cores:.2f}",
        f"{run.totals['process_resident_memory_bytes'] / 2**20:.0f}",
        f"{unrecorded:.0f}, {run.totals['results_lost_total']:.0f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--feeders", type=int, nargs="*", default=[100])
    parser.add_argument("--workers", type=int, nargs="+", default=[None])
    parser.add_argument("--duration", type=int, default=100, help="in seconds, of each run")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemons are stopped
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # it reports each offer of MQTT 5
    machine()
    with tempfile.TemporaryDirectory(prefix="feederscope-feeders-") as scratch:
        starter = write_lab(folder := Path(scratch))
        costs = stage_costs(starter.bench, load_site(starter.daemon))
        rows = [(name, f"{ms:.1f}", f"{ms / costs[ESTIMATE]:.2f}") for name, ms in costs.items()]
        table(("Stage", "Processor time, ms", "Times the estimate"), rows)
        header = ("Feeders", "Workers", "Cycles completed", "Cycles of a feeder", "With advice")
        costs = ("ms a cycle", "Cores: daemon, its main process, lab", "Memory, MB")
        runs = product(arguments.feeders, arguments.workers)
        table(
            (*header, *costs, "Readings and results lost"),
            (fleet(starter, folder, *each, arguments.duration) for each in runs),
        )


if __name__ == "__main__":
    main()

"""The history: the size and processor time of a stored cycle, and the days that 10 GB spans.

    python -m benchmarks.history [--cycles 60] [--week]

The results are the daemon's own, from the lab's readings, with advice on every cycle of the demo.
The 8500-node feeder has the 5,000 points of `benchmarks.soak`. No server is started.

`--week` then writes seven days of one-second cycles into a history that has room for as many as
10 GB holds of the 8500-node feeder's. They are small stand-ins, as the real ones would be 160 GB:
noisy figures, 1 % of them inconsistent, and a tap that moves every five minutes on average.
"""

import argparse
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

from benchmarks.common import machine, table  # isort: skip
import numpy as np

from benchmarks.soak import write_site
from feederscope.adapters.results import CycleResult
from feederscope.network.model.channel import Channel
from feederscope.services.acquisition.latest_values import LatestValues, signals_of
from feederscope.services.acquisition.samples import SAMPLE
from feederscope.services.config.loader import load_site
from feederscope.services.config.storage import Retention
from feederscope.services.cycle.pipeline import Adviser, Cycle
from feederscope.services.storage.results import History, read_history
from feederscope.simulators.demo import write_demo
from feederscope.simulators.lab import Lab

START = datetime(2026, 1, 1, tzinfo=UTC)
WEEK_S = 7 * 86400


def results_of(bench, feeder, cycles, advises):
    """What the daemon would store, and the median processor time of one cycle."""
    lab, latest, cycle, adviser = Lab(bench), LatestValues(feeder), Cycle(feeder), Adviser(feeder)
    lab.play(bench.scenario)
    index = {signal: k for k, signal in enumerate(signals_of(feeder.points))}
    signals = [index[point.source, point.signal.key] for point in feeder.points]
    messages = np.unique([point.address for point in feeder.points], return_inverse=True)[1]
    random, results, taken_s = np.random.default_rng(0), [], []
    for second in range(cycles):
        step, now = lab.advance(), START + timedelta(seconds=second)
        samples = np.zeros(len(signals), SAMPLE)
        samples["signal"], samples["value"] = signals, step.raw
        samples["source_s"] = samples["held_s"] = now.timestamp() - 0.5
        # Each address arrives at an instant of its own, which is the dearest to store.
        samples["arrival_s"] = samples["source_s"] + random.uniform(0, 0.05, len(signals))[messages]
        latest.update(samples[~step.silent])
        started = time.process_time()
        result = cycle.run(latest.intake(now))
        taken_s.append(time.process_time() - started)
        results.append(replace(result, estimate=None, flow=None))
        if advises:
            results.append(replace(adviser.advise(result), advice=None))
    return results, np.median(taken_s)


def demo(folder, cycles):
    bench, site = write_demo(folder, 0)
    return results_of(bench, site.feeders[0], cycles, advises=True)


def ieee8500(folder, cycles):
    bench, path = write_site(folder, SimpleNamespace(port=1883), None)
    return results_of(bench, load_site(path).feeders[0], cycles, advises=False)


def stored(results, path):
    """Bytes and seconds of the processor for each cycle but the first, which holds the names."""
    first = [each for each in results if each.time == START]
    rest = results[len(first) :]
    sizes = []
    for some in (first, rest):
        with closing(History(path)) as history:
            for result in first:
                history.write(result)
            started = time.process_time()
            for result in some:
                history.write(result)
            taken_s = time.process_time() - started
        sizes.append(path.stat().st_size)
    cycles = len({each.time for each in rest})
    return (sizes[1] - sizes[0]) / cycles, taken_s / cycles


def week(path, room):
    """The span and spacing of what is left, in a history with room for so many cycles."""
    random, noise = np.random.default_rng(0), np.random.default_rng(1).normal(size=500)
    tap = ((Channel("transformer.reg", "tap"), 1.0),)

    def cycle(second):
        low, high, kw, loading = random.normal(size=4).tolist()
        figures = {"consistent": random.random() > 0.01, "source_kw": kw}
        figures |= {"v_min_pu": low, "v_max_pu": high}
        tables = {"flows": {"amps": noise, "loading_pct": np.array([loading])}}
        moved, now = tap if random.random() < 1 / 300 else (), START + timedelta(seconds=second)
        return CycleResult("feeder", now, tables, switched=moved, figures=figures)

    size, _ = stored(list(map(cycle, range(1000))), path.with_suffix(".sample"))
    with closing(History(path, Retention(max_gb=room * size / 1e9))) as history:
        for second in range(WEEK_S):
            history.write(cycle(second))
    times_s = np.array([(e.time - START).total_seconds() for e in read_history(path, "feeder")])
    age_h = (WEEK_S - times_s) / 3600
    print(f"\n{len(times_s)} cycles span {np.ptp(times_s) / 86400:.2f} days, ", end="")
    print(f"in {path.stat().st_size / (room * size):.1%} of the limit.")
    edges = (0, 1, 6, 24, 72, 168)
    spacing_s = 3600 * np.diff(edges) / np.histogram(age_h, edges)[0]
    rows = [
        (f"{a} to {b}", f"{s:.0f}") for (a, b), s in zip(pairwise(edges), spacing_s, strict=True)
    ]
    table(("Age, hours", "Mean seconds between cycles"), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cycles", type=int, default=60)
    parser.add_argument("--week", action="store_true")
    arguments, rows = parser.parse_args(), []
    machine()
    for feeder in (demo, ieee8500):
        with tempfile.TemporaryDirectory() as folder:
            results, cycle_s = feeder(Path(folder), arguments.cycles)
            size, store_s = stored(results, Path(folder, "benchmark.sqlite"))
        days = 10e9 / size / 86400
        figures = (f"{size / 1e3:.1f}", f"{days:.1f}", f"{store_s * 1e3:.2f}")
        rows.append((feeder.__name__, *figures, f"{store_s / cycle_s:.2f}"))
    table(("Feeder", "kB a cycle", "Days in 10 GB, unthinned", "ms to store", "Of a cycle"), rows)
    if arguments.week:
        with tempfile.TemporaryDirectory() as folder:
            week(Path(folder, "week.sqlite"), room=10e9 / size)


if __name__ == "__main__":
    main()

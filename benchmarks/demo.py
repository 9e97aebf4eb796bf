"""The demo's verdicts and findings, beside the faults that its plant and its story really have.

python -m benchmarks.demo [--minutes 20] [--seed N] [--keep DIR]

It runs the demo's lab and daemon over their real sockets, and exits 1 if a good meter was set
aside or a true status overruled. `--keep` keeps the configuration and the recording to replay.
"""

import argparse
import logging
import os
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks.common import machine, table  # isort: skip

import numpy as np

from feederscope.adapters.results import CycleResult
from feederscope.network.model.channel import DISCRETE
from feederscope.services.daemon.daemon import Daemon
from feederscope.simulators.demo import SEED, write_demo
from feederscope.simulators.demo_panel import DemoLab
from feederscope.simulators.process import run_until_signal
from feederscope.simulators.servers.base import free_port

SET_ASIDE = ("rejected", "impossible", "quarantined", "ambiguous")
EXPLAINED_BY = {
    "wrong_ratio": "wrong_tap",
    "wrong_phase": "wrong_phase",
    "unrecorded_load": "unrecorded_load",
    "source_unbalance": "source_unbalance",
}
"""The kind of seeded error that makes each finding about the model true."""


class WatchedLab(DemoLab):
    """Remembers the readings that a faulty meter sent, so a rejection is judged by its value."""

    def __init__(self, bench):
        super().__init__(bench, announce=lambda news: None)
        self.falsified = defaultdict(list)

    async def publish(self, step):
        for k in np.flatnonzero(step.faulty):
            self.falsified[k].append(step.raw[k])
        await super().publish(step)


class Score:
    def __init__(self, bench, lab):
        self.bench, self.lab, self.is_playing = bench, lab, False
        self.counts, self.findings = Counter(), Counter()
        self.errors_pu, self.covered = [], []

    def take(self, result):
        if not (self.is_playing and isinstance(result, CycleResult)):
            return
        self.counts["cycles"] += 1
        if result.failure or result.doubt:
            why = result.failure.message if result.failure else result.doubt
            self.note("cycles not fit to act on", result, why)
        if not result.failure:
            self.judge_findings(result, self.judge_verdicts(result))
            self.judge_voltages(result)

    def note(self, what, result, detail):
        self.counts[what] += 1
        print(f"{result.time:%H:%M:%S} {what}: {detail}", file=sys.stderr, flush=True)

    def judge_verdicts(self, result):
        """Returns the elements whose meters are faulty in this scan."""
        readings, faulty = result.readings, set()
        for k, point in enumerate(self.bench.points):
            value, verdict = readings["value"][k], readings["verdict"][k]
            self.counts["readings"] += 1
            if k in self.lab.falsified and np.isclose(value, self.lab.falsified[k], 1e-6).any():
                faulty.add(point.channel.element)
                self.counts["faulty readings"] += 1
                self.counts["faulty readings set aside"] += verdict in SET_ASIDE
            elif verdict in SET_ASIDE:
                is_status = point.channel.quantity in DISCRETE
                what = "true statuses overruled" if is_status else "good readings set aside"
                self.note(what, result, f"{point.channel} = {value:.6g}, {verdict}")
        return faulty

    def judge_findings(self, result, faulty):
        seeded = {(error.kind, error.element) for error in self.bench.model_errors}
        for finding in result.findings:
            for element in (
                finding.elements if finding.kind in EXPLAINED_BY else finding.elements[:1]
            ):
                is_true = element in faulty or (EXPLAINED_BY.get(finding.kind), element) in seeded
                self.findings[finding.kind, element, "yes" if is_true else "no"] += 1

    def judge_voltages(self, result):
        """Against the last step that was published, which a late scan may not have seen yet."""
        truth = np.array(self.lab.truth_at(result.time.timestamp()).v_pu)
        voltages = result.tables["voltages"]
        is_live = (truth > 0) & (voltages["v_pu"] > 0)
        error = (voltages["v_pu"] - truth)[is_live]
        self.errors_pu.append(np.sqrt(np.mean(error**2)))
        self.covered.append(np.mean(np.abs(error) < 1.96 * voltages["sigma_pu"][is_live]))

    def report(self):
        rows = (
            *("cycles", "cycles not fit to act on", "readings"),
            *("good readings set aside", "true statuses overruled"),
            *("faulty readings", "faulty readings set aside"),
        )
        figures = [(name, self.counts[name]) for name in rows]
        figures.append(("median rms voltage error, pu", f"{np.median(self.errors_pu):.4f}"))
        figures.append(("voltages inside their 95 % interval", f"{np.mean(self.covered):.1%}"))
        table(("Figure", "Value"), figures)
        table(("The plant's errors",), [(error.description,) for error in self.bench.model_errors])
        found = [(*key, count) for key, count in self.findings.most_common()]
        table(("Finding", "Element", "Injected at that element", "Cycles"), found)


async def play(folder, minutes, seed, scores):
    bench, site = write_demo(folder, free_port(), seed)
    lab = WatchedLab(bench)
    scores.append(score := Score(bench, lab))
    cycles = []

    def take(result):
        if isinstance(result, CycleResult) and not (result.failure or result.unheard):
            cycles[:] = [result.time]
        score.take(result)

    async with lab, Daemon(site, [take]):
        while not cycles:  # the first cycle compiles the solvers
            await lab.run(1)
        lab.tell_story(True)
        score.is_playing = True
        await lab.run(60 * minutes)
        score.is_playing = False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument(
        "--seed", type=int, default=SEED, help="of the plant's errors and the noise"
    )
    parser.add_argument("--keep", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    machine()
    scores, began = [], time.process_time()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        run_until_signal(play(folder, arguments.minutes, arguments.seed, scores), logging.ERROR)
    used_s = time.process_time() - began
    print(
        f"Load average over 15 minutes {os.getloadavg()[2]:.1f}; {used_s:.0f} s of processor time"
    )
    (score,) = scores
    score.report()
    wrong = score.counts["good readings set aside"] + score.counts["true statuses overruled"]
    return int(wrong > 0 or not score.counts["faulty readings set aside"])


if __name__ == "__main__":
    sys.exit(main())

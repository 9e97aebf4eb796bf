"""The first run after installing: when the first cycle comes, and advice on the first overload.

    python -m benchmarks.first_run [--compiled-only]

Each command is run with an empty cache of compiled solvers, and then again with what it left.
`demo` is the command itself. `run` has two copies of the demo's feeder in worker processes, and
the demo's lab in this process. The exit status is 1 if a first cycle comes more than 5 s after the
URL, or if the bus depot's overload passes with no advice.
"""

import argparse
import asyncio
import logging
import math
import os
import sys
import tempfile
import time
from collections import deque
from contextlib import asynccontextmanager
from pathlib import Path

from benchmarks.common import machine, table  # isort: skip
import httpx

from benchmarks.feeders import write_copies
from feederscope.simulators.demo import write_demo
from feederscope.simulators.demo_panel import DemoLab

FIRST_CYCLE_WITHIN_S = 5
OVERLOAD, OVERLOAD_LASTS_S = "the bus depot starts to charge", 26


class Timeline:
    """When each thing first happened, in seconds after the command began."""

    def __init__(self):
        self.at_s, self._began = {}, time.monotonic()

    def mark(self, event):
        self.at_s.setdefault(event, time.monotonic() - self._began)

    def read(self, line):
        if OVERLOAD in line:
            self.mark("overload")
        elif "overload" in self.at_s and " A is over " in line and "; advice: " in line:
            self.mark("advice")

    def is_over(self):
        since_s = time.monotonic() - self._began - self.at_s.get("overload", math.inf)
        return "advice" in self.at_s or since_s > OVERLOAD_LASTS_S

    def between(self, first, second):
        return self.at_s.get(second, math.inf) - self.at_s[first]


@asynccontextmanager
async def command(arguments, environment):
    child = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "feederscope", *arguments),
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        env=environment,
    )
    try:
        yield child
    finally:
        if child.returncode is None:
            child.terminate()
        await child.communicate()


async def follow(child, timeline, on_first_cycle=lambda: None):
    lines = deque(maxlen=20)

    async def next_line():
        lines.append((await child.stdout.readline()).decode())
        return lines[-1] or sys.exit(f"the command has ended:\n{''.join(lines)}")

    while "http://" not in (line := await next_line()):
        pass
    timeline.mark("url")
    url = next(word for word in line.split() if word.startswith("http://"))
    async with httpx.AsyncClient(base_url=url, timeout=60, trust_env=False) as http:
        while (await http.get("/readyz")).json()["stale"]:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    timeline.mark("cycle")
    on_first_cycle()
    while not timeline.is_over():
        timeline.read(await next_line())
    return timeline


async def demo(_, environment):
    async with command(["demo", "--port", "0"], environment) as child:
        return await follow(child, Timeline())


async def run(folder, environment):
    bench, _ = write_demo(folder, 0)
    path = write_copies(folder / "daemon.toml", folder / "copies", ["north", "south"], 2)
    async with DemoLab(bench, lambda news: timeline.read(news)) as lab:
        timeline, running = Timeline(), asyncio.create_task(lab.run())
        try:
            async with command(["run", path, "--verbose"], environment) as child:
                return await follow(child, timeline, lambda: lab.tell_story(True))
        finally:
            running.cancel()
            await asyncio.wait([running])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--compiled-only", action="store_true", help="use the usual cache")
    is_quick = parser.parse_args().compiled_only
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # it reports each offer of MQTT 5
    machine()
    rows, has_failed = [], False
    for name, play in (("demo", demo), ("run, with two workers", run)):
        with tempfile.TemporaryDirectory(prefix="feederscope-first-") as scratch:
            environment = os.environ | ({} if is_quick else {"NUMBA_CACHE_DIR": f"{scratch}/cache"})
            for solvers in ["compiled"] if is_quick else ["not compiled", "compiled"]:
                (folder := Path(scratch, solvers)).mkdir()
                timeline = asyncio.run(play(folder, environment))
                cycle_s = timeline.between("url", "cycle")
                advice_s = timeline.between("overload", "advice")
                has_failed |= cycle_s > FIRST_CYCLE_WITHIN_S or math.isinf(advice_s)
                figures = timeline.at_s["url"], cycle_s, advice_s
                rows.append((name, solvers, *(f"{each:.1f}" for each in figures)))
    times = ("To the URL, s", "From it to the first cycle, s", "From the overload to advice, s")
    table(("Command", "Solvers", *times), rows)
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())

"""The lab and the daemon in one process, on the built-in network."""

import asyncio
import logging
import tempfile
from collections.abc import Callable
from datetime import datetime
from importlib.resources import files
from pathlib import Path

from feederscope.adapters.results import AdviceResult, CycleResult, Result
from feederscope.files.output import write_text
from feederscope.services.config.loader import Site, load_site
from feederscope.services.cycle.summary import describe, violations
from feederscope.services.daemon import feeder_loop as runner
from feederscope.services.daemon.daemon import Daemon
from feederscope.simulators.bench import Bench
from feederscope.simulators.config import USUAL_SERVERS
from feederscope.simulators.demo_panel import DemoLab, lab_routes
from feederscope.simulators.servers.base import LOOPBACK, check_free, free_port
from feederscope.simulators.starter import daemon_toml, start_from_config

STEP_S = 1.0
SEED = 2
"""With these errors, the plant is inside its voltage limits while the story is calm."""

_LAB = """\
network = "demo"
points = "points.csv"
scenario = "scenario.toml"
step_s = {step_s}
seed = {seed}
noise = 0.5  # with the gain and the dead band, the error is about as stated

[plant]
impedance_spread = 0.15
source_unbalance = 0.005
wrong_tap_share = 0.1
wrong_phase_share = 0.03
unregistered_pv_share = 0.05
unrecorded_load_share = 0.01

[meters]
gain_spread = 0.7
dead_band = 1.0

[servers]
substation = {{ protocol = "opcua", port = {substation} }}
rtus = {{ protocol = "modbus", port = {rtus} }}
meters = {{ protocol = "mqtt", port = {meters}, interval_s = 4, delay_s = 1.5 }}
pmus = {{ protocol = "c37118", port = {pmus} }}
"""

_STUDY = """\
[feeders.limits]
v_min_pu = 0.95
v_max_pu = 1.05
use_ratings = true

[feeders.controls]
taps = false  # the regulators stay under their own control
flexible_loads = ["load.flex_*"]

[feeders.dispatch]
mode = "approve"
delay_s = 1
settle_s = 3
release_after_s = 10

[alarms]
delay_s = 1

[history]
keep_days = 0.05

[recording]
keep_days = 0.05
"""


async def run_demo(port: int, duration_s: float | None, show: Callable[[str], None]) -> None:
    """Run until cancelled, or for `duration_s` once it is up. Its files are temporary."""
    check_free(LOOPBACK, port)
    logging.getLogger(runner.__name__).setLevel(logging.ERROR)  # each cycle's line says as much
    show("Starting. The first run compiles the solvers, which takes about a minute.")
    with tempfile.TemporaryDirectory(prefix="feederscope-demo-") as folder:
        bench, site = write_demo(Path(folder), port)
        lab = DemoLab(bench, announce=lambda news: show(f"--- lab: {news}"))
        narrator = _Narrator(show, on_start=lambda: lab.tell_story(lab.wants_story))
        async with lab, Daemon(site, [narrator.take], [lab_routes(lab)]) as daemon:
            show(f"feederscope is at {daemon.url}  (Ctrl-C stops it)")
            for error in bench.model_errors:
                show(f"--- lab: unlike the model, {error.description}")
            await lab.run(duration_s)


def write_demo(folder: Path, port: int, seed: int = SEED) -> tuple[Bench, Site]:
    """Write and read the demo's files: a lab whose plant differs from the model, and its daemon."""
    ports = {name: free_port() for name in USUAL_SERVERS}
    write_text(folder / "lab.toml", _LAB.format(step_s=STEP_S, seed=seed, **ports))
    scenario = files("feederscope.simulators").joinpath("demo_scenario.toml").read_text("utf-8")
    write_text(folder / "scenario.toml", scenario)
    bench, _, daemon = start_from_config(folder / "lab.toml", folder)
    config = daemon_toml(bench, folder, folder / "points.csv", _STUDY, port)
    write_text(daemon, config.replace("[http]\n", "[http]\nlocal_operator = true\n"))
    return bench, load_site(daemon)


class _Narrator:
    """Shows each cycle, and advice when its worst violation changes.

    It starts, and calls `on_start`, with the first cycle that has heard every meter. By then the
    solvers are compiled, so the story is not played to a daemon that cannot yet follow it.
    """

    def __init__(self, show: Callable[[str], None], on_start: Callable[[], None]) -> None:
        self._show, self._on_start, self._loop = show, on_start, asyncio.get_running_loop()
        self._since: datetime | None = None
        self._subject: object = []

    def take(self, result: Result) -> None:
        self._loop.call_soon_threadsafe(self._tell, result)

    def _tell(self, result: Result) -> None:
        if self._since is None and isinstance(result, CycleResult) and _has_heard_all(result):
            self._since = result.time
            self._on_start()
        if self._since is None or result.time < self._since:
            return
        if isinstance(result, AdviceResult):
            earlier, self._subject = self._subject, _subject_of(result)
            if self._subject == earlier:
                return
        self._show(describe(result))


def _subject_of(result: AdviceResult) -> object:
    if result.failure:
        return result.failure.cause
    return [worst.element for worst in violations(result)[:1]]


def _has_heard_all(result: CycleResult) -> bool:
    return {"no_data", "expired"}.isdisjoint(result.readings["verdict"])

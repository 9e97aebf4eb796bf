"""A feeder's whole command path in simulated time, with devices that misbehave on request.

The estimator, the OPF, the dispatcher and the journal are the real ones. The devices are stand-ins,
as no real server can be made to lag, or the daemon to crash, at a chosen instant.
"""

import asyncio
import math
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np

from feederscope.adapters.results import AdviceResult, Failure
from feederscope.adapters.source import Actuator, PulseActuator, Target
from feederscope.estimator.findings import Finding
from feederscope.network.model.channel import Channel
from feederscope.optimizer import Optimizer
from feederscope.optimizer.common.limits import ResolvedLimits
from feederscope.powerflow import PowerFlow
from feederscope.services.config.loader import load_site
from feederscope.services.config.writable_points import SetPoint
from feederscope.services.control.dispatcher import Dispatcher
from feederscope.services.control.inhibits import Inhibits
from feederscope.services.control.proposals import Proposer
from feederscope.services.cycle.feeder_status import LatestResults
from feederscope.services.storage.event_log import Journal
from tests.services.sites import Bench, at, write_site

LOADS = ("load.end", "load.pumps", "load.fleet")
TAP = "transformer.reg"
CALM, OVERLOADED, SAGGING = (0.6, 1.0), (1.3, 1.0), (1.3, 5.0)
"""The demand of the flexible loads, and of the firm one upstream."""
RETRY_S = 4
DOUBTS = {
    "inconsistent": lambda cycle: replace(cycle, figures={**cycle.figures, "consistent": False}),
    "failed": lambda cycle: replace(cycle, estimate=None, failure=Failure("no_readings", "none")),
    "outage": lambda cycle: replace(cycle, findings=(Finding("suspected_outage", (), "silent"),)),
    "status": lambda cycle: replace(cycle, findings=(Finding("wrong_status", ("line.sw",), "x"),)),
    "switched": lambda cycle: replace(cycle, switched=((Channel("line.sw", "status"), 1.0),)),
    "unheard": lambda cycle: replace(cycle, unheard=("rtu",)),
    "old": lambda cycle: replace(cycle, time=at(-1000)),
}


class Crash(BaseException):
    """The daemon's process has been killed."""


@dataclass
class Device:
    """`fault` is `clamps`, `lags`, `refuses`, `vanishes`, or `falls_silent` after a write."""

    free: float
    held: float
    fault: str | None = None
    on_the_way: list = field(default_factory=list)

    def take(self, value):
        if self.fault == "refuses":
            raise OSError("illegal data value")
        if self.fault == "clamps" and value != self.free:
            value = max(value, 0.9) if self.free == 1 else min(value, 1)
        self.on_the_way.append(value)
        if self.fault != "lags":
            self.catch_up()

    def catch_up(self):
        self.held = [self.held, *self.on_the_way][-1]
        self.on_the_way.clear()


class MortalJournal(Journal):
    def __init__(self, settings, moment):
        super().__init__(settings)
        self._moment = moment

    @contextmanager
    def transaction(self):
        self._moment("journal")
        with super().transaction() as database:
            yield database
        self._moment("journal")


def site_with_three_loads(folder, more_controls=""):
    meters = "".join(f"meters,t,{n},{q},total,3,{n}{q}\n" for n in LOADS[1:] for q in "pq")
    path = write_site(folder, more_points=meters)
    with (folder / "feeder.dss").open("a") as script:
        script.writelines(f"new {name} bus1=end kv=12.47 kw=400 kvar=100\n" for name in LOADS[1:])
    text = path.read_text().replace('tail" = 35', 'tail" = 65\nlimits.v_min_pu = 0.95')
    controls = f"taps = true, flexible_loads = {list(LOADS)}{more_controls}"
    path.write_text(text.replace('taps = false, flexible_loads = ["load.end"]', controls))
    return load_site(path)


def set_points(with_tap=False):
    def point(channel, *limits, **more):
        return SetPoint("field", Target(channel.element, channel.element), channel, *limits, **more)

    tap = {TAP: point(Channel(TAP, "tap"), -16, 16, release=99)} if with_tap else {}
    return tap | {
        "load.end": point(Channel("load.end", "scale"), 0, 1, release=1),
        "load.pumps": point(Channel("load.pumps", "scale"), 0.2, 1),
        "load.fleet": point(Channel("load.fleet", "scale"), 0, 1, max_step=0.4),
    }


def proposer_of(feeder):
    limits = ResolvedLimits(feeder.circuit, feeder.settings.limits)
    return Proposer(feeder, limits, feeder.settings.dispatch.max_age_s + feeder.cycle_s)


def review(dispatcher, proposer, latest_results):
    """What passes between the daemon and a worker in each cycle."""
    request = dispatcher.review_request()
    if answer := request and proposer.answer(request, latest_results.read()):
        dispatcher.offer(answer)


class Rig:
    command_s = 0.001

    def __init__(self, site, folder, mode="automatic", points=None):
        (feeder,) = site.feeders
        waits = {"delay_s": 0, "settle_s": 1, "release_after_s": 1, "retry_s": RETRY_S}
        dispatch = feeder.settings.dispatch.model_copy(update={"mode": mode, **waits})
        settings = feeder.settings.model_copy(update={"dispatch": dispatch})
        self.feeder = replace(
            feeder, settings=settings, set_points=tuple((points or set_points()).values())
        )
        self._journal_settings = site.config.journal.model_copy(update={"path": folder / "j"})
        self._bench, self._flow = Bench(self.feeder), PowerFlow(feeder.circuit)
        self._loop, self._optimizer = (
            asyncio.new_event_loop(),
            Optimizer(feeder.circuit, feeder.study),
        )
        self.devices = {TAP: Device(99, 99)} | {name: Device(1, 1) for name in LOADS}
        self.demand, self.second, self.writes = CALM, 0, []
        self.at_moment = lambda kind: None
        """Called at each `connect`, `write`, `written` and `read`, and around the `journal`."""
        self.is_dead = False
        self.start()

    def start(self):
        self.is_dead, self.latest_results = False, LatestResults("north", math.inf)
        self.journal = MortalJournal(self._journal_settings, self._moment)
        self.journal.clock = lambda: at(self.second)
        self.inhibits = Inhibits(self.journal)
        config = SimpleNamespace(cycle_s=1, sources={"field": self})
        parts = (
            self.latest_results,
            self.journal,
            self.inhibits,
        )
        self.dispatcher = Dispatcher(self.feeder, config, *parts)
        self._proposer = proposer_of(self.feeder)
        self.run(self.dispatcher.recover())

    def restart(self):
        self.journal.close()
        self.start()

    def close(self):
        self.journal.close()
        self._loop.run_until_complete(self._loop.shutdown_default_executor())
        self._loop.close()

    def crash(self):
        self.is_dead = True
        raise Crash

    def run(self, coroutine):
        return self._loop.run_until_complete(coroutine)

    def tick(self, seconds=1):
        for _ in range(seconds):
            self.cycle()
            self.run(self.dispatcher.verify())
            self.run(self.dispatcher.dispatch())

    def cycle(self):
        """One second: the plant is measured, estimated and advised on. Returns the proposal."""
        self.measure()
        if (cycle := self.latest_results.read().last).is_trusted:
            allowed = self.dispatcher.commandable()._asdict()
            advice = self._optimizer.correct(cycle.flow, cycle.estimate, **allowed)
            self.latest_results.write(AdviceResult("north", cycle.time, advice=advice))
        self.review()
        return self.dispatcher.pending()

    def review(self):
        review(self.dispatcher, self._proposer, self.latest_results)

    def measure(self):
        self.second += 1
        values = self.plant().read([point.channel for point in self.feeder.points])
        self.latest_results.write(self._bench.step(self.second, values))

    def doubt(self, kind):
        self.latest_results.write(DOUBTS[kind](self.latest_results.read().good))

    def plant(self):
        circuit, (flexible, firm) = self.feeder.circuit, self.demand
        scale = np.full(len(circuit.nominal.load_kva), firm)
        for name in LOADS:
            scale[circuit.ports.of(name)] = flexible * self.devices[name].held
        point = replace(circuit.nominal, load_kva=circuit.nominal.load_kva * scale)
        tap = self.devices[TAP].held
        return self._flow.solve_at(point.with_tap(TAP, 0 if tap == 99 else tap), controls=False)

    def tail_amps(self):
        branches = self.plant().branches()
        return branches["amps"][branches["element"] == "line.tail"].max()

    def changed(self):
        """The devices that are not under their own control, with what they hold."""
        return {name: each.held for name, each in self.devices.items() if each.held != each.free}

    @asynccontextmanager
    async def actuator(self, target):
        name, device = target.command, self.devices[target.command]

        async def write(value):
            self.writes.append((name, value))
            self._moment("write")
            device.take(value)
            if device.fault == "falls_silent":
                device.fault = "vanishes"
            self._moment("written")
            return value

        async def read(_):
            self._moment("read")
            if device.fault == "vanishes":
                raise OSError("no route to the device")
            return device.held

        async def pulse(is_raise):
            await write(device.held + (1 if is_raise else -1))

        self._moment("connect")
        if device.fault == "vanishes":
            raise OSError("no route to the device")
        yield PulseActuator(pulse, read) if target.is_pulsed else Actuator(write, read)

    def _moment(self, kind):
        if self.is_dead:
            raise Crash
        self.at_moment(kind)

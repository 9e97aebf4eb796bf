"""Compiling the solvers ahead of need, by running them on the built-in feeder.

Numba compiles a kernel at its first call, and later processes load it from a cache on disk.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from functools import cache

from numba.core import event

from feederscope.estimator.estimator import Estimator
from feederscope.estimator.measurements.readings import Reading, Scan
from feederscope.network.compiled.circuit import Circuit
from feederscope.network.model.channel import Channel
from feederscope.optimizer import Optimizer, Study
from feederscope.optimizer.reconfiguration import reconfigure, restore
from feederscope.powerflow import PowerFlow, State
from feederscope.readers import read_network
from feederscope.services.acquisition.latest_values import compile_update

_STUDY = {"limits": {"use_ratings": True}, "controls": {"flexible_loads": ["load.*"]}}
_OVERLOAD_SCALE = 1.5
_METERED_NODES = slice(None, None, 8)

_log = logging.getLogger(__name__)


class _Progress(event.Listener):  # type: ignore[misc]
    """Shows a step's line once the compiler starts on it, so a cached step shows nothing."""

    def __init__(self, show: Callable[[str], None]) -> None:
        self.line, self.has_compiled, self._show = "", False, show

    def on_start(self, _: object) -> None:
        line, self.line, self.has_compiled = self.line, "", True
        if line:
            self._show(line)

    def on_end(self, _: object) -> None:
        pass


def compile_solvers(show: Callable[[str], None], *, studies: bool = True) -> bool:
    """Whether anything had to be compiled. Without `studies`, only what a cycle needs is."""
    progress, count = _Progress(show), 4 if studies else 3
    with event.install_listener("numba:compile", progress):
        for number, name in enumerate(_steps(studies), 1):
            progress.line = f"compiling {name} ({number} of {count})"
    return progress.has_compiled


@cache
def compile_once() -> threading.Event:
    """An event that is set when this process has a cycle's solvers. A thread compiles them."""
    done = threading.Event()

    def work() -> None:
        started = time.monotonic()
        try:
            if compile_solvers(lambda line: _log.warning("%s", line), studies=False):
                _log.warning(
                    "compiled in %.0f s; later starts reuse it", time.monotonic() - started
                )
        except Exception:
            _log.exception("a bug stopped the compilation; the first cycles will be slow")
        finally:
            done.set()

    threading.Thread(target=work, name="compilation", daemon=True).start()
    return done


def _steps(studies: bool) -> Iterator[str]:
    """Each step's name, before its work."""
    yield "the load flow"
    circuit = Circuit(read_network("demo"))
    flow = PowerFlow(circuit)
    state = flow.solve(_OVERLOAD_SCALE)
    for scale in (1.0, 1.1, 1.2):  # the third starts from a prediction
        flow.solve(scale, controls=False)

    yield "the estimator"
    compile_update()
    estimator, now = Estimator(circuit), datetime(2026, 1, 1, tzinfo=UTC)
    for second, first_gain in enumerate((1.0, 1.1)):  # the second scan has a bad meter
        scan = Scan.of(now + timedelta(seconds=second), _voltmeters(state, first_gain))
        estimate = estimator.estimate(scan)
        for table in (estimate.readings, estimate.voltages, estimate.branches, estimate.ders):
            table()

    yield "the optimiser"
    optimizer, held = Optimizer(circuit, Study.model_validate(_STUDY)), estimate.point
    state = flow.solve_at(held, controls=False)
    optimizer.correct(state, estimate, previous=optimizer.correct(state, estimate))

    if studies:
        yield "the switching studies"
        state = flow.solve()
        reconfigure(state)
        restore(state, ["bus.n7"])


def _voltmeters(state: State, first_gain: float) -> list[Reading]:
    nodes = list(state.circuit.nodes)[_METERED_NODES]
    channels = [Channel(f"bus.{bus}", "v", phase) for bus, phase in nodes]
    volts = state.read(channels)
    volts[0] *= first_gain
    return [Reading(each, v, 0.003 * v + 1) for each, v in zip(channels, volts, strict=True)]

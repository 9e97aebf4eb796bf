"""What `/metrics` reports. Each daemon has a registry of its own."""

import os
from collections.abc import Callable, Iterable
from functools import partial

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    Metric,
    ProcessCollector,
)
from prometheus_client.registry import Collector

_SUMMED = ("process_cpu_seconds", "process_resident_memory_bytes", "process_virtual_memory_bytes")


class _Processes(Collector):
    """The usual metrics of a process, with the processor time and the memory of its workers."""

    def __init__(self, worker_ids: Callable[[], Iterable[int]]) -> None:
        self._worker_ids, self._own = worker_ids, ProcessCollector(registry=None)
        self._most_cpu_s = 0.0

    def collect(self) -> Iterable[Metric]:
        times, more = os.times(), dict.fromkeys(_SUMMED, 0.0)
        more["process_cpu_seconds"] = times.children_user + times.children_system  # that ended
        for pid in self._worker_ids():
            for family in ProcessCollector(pid=partial(int, pid), registry=None).collect():
                if family.name in more:
                    more[family.name] += family.samples[0].value
        for family in self._own.collect():
            value = family.samples[0].value + more.get(family.name, 0.0)
            if family.type == "counter":  # a worker may end between the two readings
                value = self._most_cpu_s = max(value, self._most_cpu_s)
            family.samples[0] = family.samples[0]._replace(value=value)
            yield family


class Metrics:
    def __init__(self) -> None:
        self.worker_ids: set[int] = set()
        """Of the worker processes that are running."""
        self.registry = CollectorRegistry()
        self.registry.register(_Processes(self.worker_ids.copy))
        self._gauge("workers", "Worker processes that run").set_function(self.worker_ids.__len__)
        self.restarts = self._counter("worker_restarts", "Worker processes that died or hung")
        self.cycles = self._counter("cycles", "Cycles run, failed ones too", "feeder")
        self.failures = self._counter("cycle_failures", "Failed cycles", "feeder", "cause")
        self.overruns = self._counter("cycle_overruns", "Cycles that ran into the next", "feeder")
        self.readings = self._counter("readings", "Readings received", "protocol")
        self.dropped = self._counter("messages_dropped", "Malformed or refused messages", "source")
        self.lost = self._counter("results_lost", "Results that a sink did not store", "sink")
        self.skipped = self._counter("advice_skipped", "Cycles passed by a busy OPF", "feeder")
        self.missed = self._counter("cycles_missed", "Ticks at which no cycle began", "feeder")
        self.commands = self._counter("commands", "Commands, by outcome", "feeder", "state")
        self.refused = self._counter("influxdb_points_refused", "Points that InfluxDB refused")
        self.reloads = self._counter("reloads", "Reloads of the configuration", "outcome")
        self.connected = self._gauge("source_connected", "1 while connected", "source")
        self.alarms = self._gauge("alarms_active", "Alarms that have not cleared", "severity")
        self.spooled = self._gauge("spooled_results", "Results that InfluxDB has yet to get")
        self.seconds = Histogram(
            "feederscope_stage_seconds",
            "Time that a stage of the cycle took",
            ["feeder", "stage"],
            registry=self.registry,
        )

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"feederscope_{name}", meaning, labels, registry=self.registry)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"feederscope_{name}_total", meaning, labels, registry=self.registry)

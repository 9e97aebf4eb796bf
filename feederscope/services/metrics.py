"""What `/metrics` reports. Each daemon has a registry of its own."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.cycles = self._counter("cycles", "Cycles run, failed ones too", "feeder")
        self.failures = self._counter("cycle_failures", "Failed cycles", "feeder", "cause")
        self.overruns = self._counter("cycle_overruns", "Cycles that outlasted cycle_s", "feeder")
        self.readings = self._counter("readings", "Readings received", "protocol")
        self.dropped = self._counter("messages_dropped", "Malformed or refused messages", "source")
        self.lost = self._counter("results_lost", "Results that a sink did not store", "sink")
        self.skipped = self._counter("advice_skipped", "Cycles passed by a busy OPF", "feeder")
        self.connected = Gauge(
            "feederscope_source_connected", "1 while connected", ["source"], registry=self.registry
        )
        self.seconds = Histogram(
            "feederscope_stage_seconds",
            "Time that a stage of the cycle took",
            ["feeder", "stage"],
            registry=self.registry,
        )

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"feederscope_{name}_total", meaning, labels, registry=self.registry)

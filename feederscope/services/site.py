"""A configuration together with the files that it names, read and checked."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from feederscope.adapters.settings import Secret, Settings
from feederscope.files.problems import Problems
from feederscope.files.toml import read_toml
from feederscope.network.circuit import Circuit
from feederscope.optimizer import Optimizer, Study
from feederscope.services.config import Config, FeederSettings
from feederscope.services.points import Point, read_point_list
from feederscope.services.setpoints import SetPoint


@dataclass(frozen=True, slots=True, eq=False)
class Feeder:
    settings: FeederSettings
    circuit: Circuit
    points: tuple[Point, ...]
    set_points: tuple[SetPoint, ...] = ()

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def study(self) -> Study:
        return _study(self.settings)


@dataclass(frozen=True, slots=True, eq=False)
class Site:
    config: Config
    feeders: tuple[Feeder, ...]


def load_site(path: str | Path, *, secrets: bool = True) -> Site:
    """Raises one InputError with every problem. With `secrets`, a missing one is a problem."""
    config = read_toml(path, Config)
    feeders = []
    with Problems() as problems:
        for number, settings in enumerate(config.feeders, 1):
            with problems.collect():
                feeders.append(_load_feeder(settings, config, f"{path}, key feeders[{number}]"))
        for key, secret in _secrets(config) if secrets else ():
            with problems.collect(f"{path}, key {key}"):
                secret.reveal()
    return Site(config, tuple(feeders))


def _load_feeder(settings: FeederSettings, config: Config, place: str) -> Feeder:
    circuit = None
    with Problems() as problems:
        with problems.collect(f"{place}.network"):
            circuit = Circuit(settings.read_network())
        if circuit is not None:
            with problems.collect(place):
                Optimizer(circuit, _study(settings))  # for its check of names and patterns
        listed = read_point_list(settings.points, circuit, config.sources, settings.max_age_s)
    assert circuit is not None
    return Feeder(settings, circuit, listed.points, listed.set_points)


def _study(settings: FeederSettings) -> Study:
    return Study(limits=settings.limits, controls=settings.controls)


def _secrets(config: Config) -> Iterator[tuple[str, Secret]]:
    tables: dict[str, Settings | None] = {"influxdb": config.influxdb}
    tables |= {f"sources.{name}": source for name, source in config.sources.items()}
    for name, table in tables.items():
        for key, value in table or ():
            if isinstance(value, Secret):
                yield f"{name}.{key}", value

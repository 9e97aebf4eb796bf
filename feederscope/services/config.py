"""The daemon's configuration file."""

import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from feederscope.adapters.influxdb import InfluxSettings
from feederscope.adapters.modbus.source import ModbusSettings
from feederscope.adapters.mqtt import MqttSettings
from feederscope.adapters.opcua import OpcUaSettings
from feederscope.adapters.recording import RecordingSettings
from feederscope.adapters.settings import FilePath, Host, Seconds, Settings, beside_file
from feederscope.network.model import Network
from feederscope.network.readers import read_network
from feederscope.network.readers.builtin import BUILTIN
from feederscope.optimizer import Controls, Limits
from feederscope.services.history import HistorySettings

SourceSettings = Annotated[
    MqttSettings | ModbusSettings | OpcUaSettings, Field(discriminator="protocol")
]


class EstimatorSettings(Settings):
    pseudo_sigma: float = Field(default=0.3, gt=0)


class FeederSettings(Settings):
    name: str
    network: str
    ders: FilePath | None = None
    points: FilePath
    max_age_s: Seconds = 60.0
    switching_skew_s: float = Field(default=0.5, ge=0)
    der_tolerance_pct: float = Field(default=10.0, gt=0)
    advice_within_s: Seconds = 30.0
    estimator: EstimatorSettings = EstimatorSettings()
    limits: Limits = Limits()
    controls: Controls = Controls()

    @field_validator("name")
    @classmethod
    def _fits_url_and_folder(cls, name: str) -> str:
        if not re.fullmatch(r"\w[\w.-]{0,63}", name):
            raise ValueError(f"{name!r} should be up to 64 letters, digits, '_', '.' and '-'")
        return name

    @field_validator("network")
    @classmethod
    def _locate(cls, network: str, info: ValidationInfo) -> str:
        if network.lower() in BUILTIN:
            return network
        return str(beside_file(Path(network), info).absolute())

    def read_network(self) -> Network:
        return read_network(self.network, self.ders)


class HttpSettings(Settings):
    host: Host = "127.0.0.1"
    port: int = Field(default=8750, ge=0, le=65535)
    """Zero takes any free port."""


class Config(Settings):
    format: Literal[1] = 1
    cycle_s: Seconds = 1.0
    feeders: list[FeederSettings] = Field(min_length=1)
    sources: dict[str, SourceSettings]
    # Empty tables, and not instances, so that the default paths too lie beside the file.
    history: HistorySettings = Field(default_factory=dict)  # type: ignore[assignment]
    recording: RecordingSettings = Field(default_factory=dict)  # type: ignore[assignment]
    influxdb: InfluxSettings | None = None
    http: HttpSettings = HttpSettings()

    @model_validator(mode="after")
    def _nothing_twice(self) -> Self:
        feeders = [feeder.name for feeder in self.feeders]
        for what, names in (("feeders", feeders), ("sources", self.sources)):
            for name, count in Counter(name.lower() for name in names).items():
                if count > 1:
                    raise ValueError(f"{count} {what} are named {name!r}")
        if self.history.path.resolve() == self.recording.path.resolve():
            raise ValueError("history.path and recording.path name the same file")
        return self

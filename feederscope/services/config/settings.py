"""The daemon's configuration file."""

import ipaddress
import re
from collections import Counter
from itertools import combinations
from pathlib import Path
from typing import Literal, Self, TypeAlias

from pydantic import AliasChoices, Field, ValidationInfo, field_validator, model_validator

from feederscope.adapters.influxdb import InfluxSettings
from feederscope.adapters.protocols import SourceSettings
from feederscope.adapters.settings import FilePath, Host, Seconds, Secret, Settings, beside_file
from feederscope.errors import InputError
from feederscope.files.conventions import Conventions, DateOrder, DecimalMark, Pass, QualityCodes
from feederscope.files.times import parse_zone
from feederscope.network.model.network import Network
from feederscope.optimizer import Controls, Limits
from feederscope.readers import read_network
from feederscope.readers.builtin import BUILTIN
from feederscope.services.config.alarms import AlarmSettings
from feederscope.services.config.estimator import EstimatorSettings
from feederscope.services.config.schedule import HorizonSettings
from feederscope.services.config.storage import HistorySettings, JournalSettings, RecordingSettings
from feederscope.services.config.zone import Zone

Mode: TypeAlias = Literal["advice", "approve", "automatic"]

SHARED_OPERATOR = "operator"
"""The journal's name for whoever uses `operator_token` or `local_operator`."""


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class DispatchSettings(Settings):
    """The table `[feeders.dispatch]`: whether, and when, advice is sent as commands."""

    mode: Mode = "advice"
    delay_s: float = Field(default=3.0, ge=0)
    settle_s: float = Field(default=5.0, ge=0)
    release_after_s: float = Field(default=60.0, ge=0)
    dead_band_pu: float = Field(default=0.003, ge=0, le=0.1)
    dead_band_pct: float = Field(default=3.0, ge=0, le=50)
    max_age_s: Seconds = 10.0
    retry_s: Seconds = 60.0


class FeederSettings(Settings):
    """One entry of `[[feeders]]`."""

    name: str
    network: str
    ders: FilePath | None = None
    spectra: FilePath | None = None
    corrections: FilePath | None = None
    points: FilePath
    max_age_s: Seconds = 60.0
    switching_skew_s: float = Field(default=0.5, ge=0)
    der_tolerance_pct: float = Field(default=10.0, gt=0)
    advice_within_s: Seconds = 30.0
    startup_s: float = Field(default=30.0, ge=0)
    estimator: EstimatorSettings = EstimatorSettings()
    limits: Limits = Limits()
    controls: Controls = Controls()
    dispatch: DispatchSettings = Field(
        default=DispatchSettings(), validation_alias=AliasChoices("dispatch", "control")
    )
    schedule: HorizonSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_one_dispatch_table(cls, given: object) -> object:
        if isinstance(given, dict) and given.keys() >= {"dispatch", "control"}:
            raise ValueError("control is the earlier name of dispatch, so give only dispatch")
        return given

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
        return read_network(self.network, self.ders, self.spectra, corrections=self.corrections)


class HttpSettings(Settings):
    """The table `[http]`: where the API listens, and who may use it."""

    host: Host = "127.0.0.1"
    port: int = Field(default=8750, ge=0, le=65535)
    """Zero takes any free port."""
    token: Secret | None = None
    operator_token: Secret | None = None
    operators: dict[str, Secret] = Field(default_factory=dict)
    """Each operator's own token, by the name under which the journal records their actions."""
    local_operator: bool = False
    """A browser on this machine is handed the operator's token."""
    names: list[Host] = Field(default_factory=list)
    """By which browsers reach the daemon through a proxy."""
    certificate: FilePath | None = None
    key: FilePath | None = None

    @property
    def has_operator(self) -> bool:
        return bool(self.operators or self.operator_token or self.local_operator)

    @field_validator("operators")
    @classmethod
    def _have_plain_names(cls, operators: dict[str, Secret]) -> dict[str, Secret]:
        for name in operators:
            if not re.fullmatch(r"\w[\w .@'-]{0,63}", name):
                raise ValueError(f"{name!r} should be up to 64 letters, digits, spaces and ._@'-")
            if name.lower() in (SHARED_OPERATOR, "automatic"):
                raise ValueError(f"the journal uses the name {name!r} itself; choose another")
        return operators

    def check_tokens_differ(self) -> None:
        """Raises InputError if an operator's own token could be taken for another's."""
        shared = {"token": self.token, "operator_token": self.operator_token}
        keys = {secret.reveal(): key for key, secret in shared.items() if secret}
        for name, secret in self.operators.items():
            key = f"operators.{name}"
            if (other := keys.setdefault(secret.reveal(), key)) != key:
                raise InputError(f"http.{key} and http.{other} are the same token")

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        if not is_loopback(self.host) and self.token is None:
            raise ValueError(f"host {self.host!r} is beyond loopback, which needs a token")
        if self.local_operator and (self.names or not is_loopback(self.host)):
            raise ValueError("local_operator needs a loopback host, and no names")
        if (self.certificate is None) != (self.key is None):
            raise ValueError("certificate and key go together")
        return self


class ConsoleSettings(Settings):
    """The table `[console]`."""

    timezone: Zone = "UTC"

    @property
    def zone_name(self) -> str:
        """The zone as a browser spells it: an IANA name, or an offset such as `-05:00`."""
        return str(parse_zone(self.timezone)).removeprefix("UTC") or "UTC"


class FileSettings(Settings):
    """The table `[files]`: how the files that the configuration names are read."""

    timezone: Zone | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    repeated_hour: Pass | None = None
    quality_codes: QualityCodes | None = None

    @property
    def conventions(self) -> Conventions:
        return Conventions(**self.model_dump())

    @field_validator("encoding")
    @classmethod
    def _is_code_page(cls, name: str | None) -> str | None:
        try:
            return Conventions(encoding=name).encoding
        except InputError as error:
            raise ValueError(str(error)) from None


class Config(Settings):
    """The whole configuration file."""

    format: Literal[1] = 1
    cycle_s: Seconds = 1.0
    workers: int | None = Field(default=None, ge=0, le=1024)
    """The processes that run the feeders. With 0 they run in the daemon's own."""
    hung_after_s: Seconds = 60.0
    """A worker process is restarted when one of its cycles has taken this long."""
    feeders: list[FeederSettings] = Field(min_length=1)
    sources: dict[str, SourceSettings]
    # Empty tables, and not instances, so that the default paths too lie beside the file.
    history: HistorySettings = Field(default_factory=dict)  # type: ignore[assignment]
    recording: RecordingSettings = Field(default_factory=dict)  # type: ignore[assignment]
    journal: JournalSettings = Field(default_factory=dict)  # type: ignore[assignment]
    alarms: AlarmSettings = AlarmSettings()
    influxdb: InfluxSettings | None = None
    http: HttpSettings = HttpSettings()
    console: ConsoleSettings = ConsoleSettings()
    files: FileSettings = FileSettings()

    @model_validator(mode="after")
    def _nothing_twice(self) -> Self:
        feeders = [feeder.name for feeder in self.feeders]
        for what, names in (("feeders", feeders), ("sources", self.sources)):
            for name, count in Counter(name.lower() for name in names).items():
                if count > 1:
                    raise ValueError(f"{count} {what} are named {name!r}")
        stores = {key: getattr(self, key).path for key in ("history", "recording", "journal")}
        for one, other in combinations(stores, 2):
            if stores[one].resolve() == stores[other].resolve():
                raise ValueError(f"{one}.path and {other}.path name the same file")
        return self

    @model_validator(mode="after")
    def _someone_can_approve(self) -> Self:
        for feeder in self.feeders:
            if feeder.dispatch.mode == "approve" and not self.http.has_operator:
                raise ValueError(
                    f"{feeder.name} is in approve mode: set http.operators or http.operator_token"
                )
        return self

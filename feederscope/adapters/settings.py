"""What every table of the configuration is built from."""

import os
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from feederscope.errors import InputError
from feederscope.files.text import read_text


def beside_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a zero byte")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path


def _host(name: str) -> str:
    if not name or name.count(":") == 1 or any(mark in name for mark in "/@ "):
        raise ValueError("should be a host name or an IP address alone, with no scheme or port")
    try:
        name.encode("idna")
    except UnicodeError:
        raise ValueError(f"{name!r} is not a host name") from None
    return name


def url_with(*schemes: str) -> AfterValidator:
    """Accepts a URL of these schemes. One with a login is refused, as URLs reach the log."""

    def check(url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in schemes or not parts.hostname or parts.port == 0:
            raise ValueError(f"should look like {schemes[0]}://host:port")
        if "@" in parts.netloc:
            raise ValueError("should hold no user name or password")
        return url

    return AfterValidator(check)


FilePath = Annotated[Path, Field(strict=False), AfterValidator(beside_file)]
Host = Annotated[str, AfterValidator(_host)]
Port = Annotated[int, Field(ge=1, le=65535)]
Seconds = Annotated[float, Field(ge=0.01, le=1e8)]


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, validate_default=True
    )


class Secret(Settings):
    """Where a password or token is kept. The configuration never holds the value."""

    env: str | None = None
    file: FilePath | None = None

    @model_validator(mode="before")
    @classmethod
    def _not_literal(cls, given: object) -> object:
        if not isinstance(given, dict):
            raise ValueError('write a secret as { env = "VARIABLE" } or { file = "path" }')
        return given

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.env is None) == (self.file is None):
            raise ValueError("needs either env or file")
        return self

    def reveal(self) -> str:
        if self.file is not None:
            secret, place = read_text(self.file).rstrip("\n"), str(self.file)
        else:
            secret, place = os.environ.get(self.env or "", ""), f"the variable {self.env}"
        if not secret or "\n" in secret:
            raise InputError(f"{place} should hold a secret on one line, and does not")
        return secret

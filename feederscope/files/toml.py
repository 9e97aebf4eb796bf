"""TOML files, validated by a pydantic model, with errors that name the key."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from feederscope.errors import InputError, unknown
from feederscope.files.text import read_text

Model = TypeVar("Model", bound=BaseModel)

LONGEST_TOML = 8_000_000
DEEPEST_TOML = 32
# The parser's time grows with the square of a dotted key's length, so it must not see one.
_DEEP_KEY = re.compile(
    rf"""(?:^|[{{,])[ \t\[]*+(?:[\w"' \t-]++\.){{{DEEPEST_TOML}}}""", re.MULTILINE
)


def read_toml(
    path: str | Path, model: type[Model], context: Mapping[str, object] | None = None
) -> Model:
    """Validate a file, or raise one InputError with all its problems.

    `context` reaches the model's validators, with the file's own folder under `folder`.
    """
    path = Path(path)
    document = _parse(path)
    try:
        return model.model_validate(document, context={"folder": path.parent, **(context or {})})
    except ValidationError as error:
        problems = [_problem(path, document, model, fault) for fault in error.errors()]
        raise InputError(*dict.fromkeys(problems)) from None


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, longest=LONGEST_TOML)
    too_deep = InputError(f"{path}: is nested too deeply; the limit is {DEEPEST_TOML} levels")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except ValueError as error:
        escape = "\\" in str(error) or "hex value" in str(error)
        hint = "; put a Windows path in 'single quotes'" if escape else ""
        raise InputError(f"{path}: is not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise too_deep from None
    if _is_deeper(document, DEEPEST_TOML):
        raise too_deep
    return document


def _is_deeper(value: object, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(item, levels - 1) for item in items)


def _problem(path: Path, document: object, model: type[BaseModel], fault: Mapping[str, Any]) -> str:
    location, kind = fault["loc"], fault["type"]
    if kind == "extra_forbidden":
        message = str(unknown("key", str(location[-1]), _keys_at(model, location[:-1])))
        location = location[:-1]
    elif kind == "missing":
        message = f"the key {location[-1]!r} is missing"
        location = location[:-1]
    else:
        message = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
        # A validator's own message says what it must, and its value may be a secret.
        if kind != "value_error" and isinstance(fault["input"], str | int | float):
            secret = any(word in str(location).lower() for word in ("password", "token", "secret"))
            message += "" if secret else f", not {fault['input']!r}"
    key = _key(document, location)
    return f"{path}, key {key}: {message}" if key else f"{path}: {message}"


def _key(document: Any, location: Sequence[str | int]) -> str:
    """The key as the file spells it, with entries counted from 1 and no labels of unions."""
    key = ""
    for step in location:
        if isinstance(document, list) and isinstance(step, int):
            key, document = f"{key}[{step + 1}]", document[step]
        elif isinstance(document, dict) and step in document:
            key, document = f"{key}.{step}", document[step]
    return key.removeprefix(".")


def _keys_at(model: type[BaseModel], location: Sequence[str | int]) -> list[str]:
    """The keys that are valid in the table at a location."""
    models = [model]
    for step in location:
        inner = [
            found
            for outer in models
            for name, field in outer.model_fields.items()
            if step == (field.alias or name)
            for found in _models_in(field.annotation)
        ]
        models = inner or [member for member in models if _is_labelled(member, step)] or models
    return [field.alias or name for each in models for name, field in each.model_fields.items()]


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    for argument in get_args(annotation):
        yield from _models_in(argument)
    if not get_args(annotation) and isinstance(annotation, type):
        yield from [annotation] if issubclass(annotation, BaseModel) else []


def _is_labelled(member: type[BaseModel], label: str | int) -> bool:
    """Whether pydantic names this member of a union by the label: its class, or its tag."""
    tags = (tag for field in member.model_fields.values() for tag in get_args(field.annotation))
    return label == member.__name__ or label in tags

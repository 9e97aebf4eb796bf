"""MQTT: plain numbers and JSON objects on subscribed topics."""

import json
import math
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import ClassVar, Literal, NamedTuple, Self

import aiomqtt
from pydantic import model_validator

from feederscope.adapters.settings import Host, Port, Seconds, Secret, Settings
from feederscope.adapters.source import UNKNOWN_AGE, Actuator, Batch, Dropped, Sample, Target
from feederscope.errors import InputError
from feederscope.estimator.readings import QUALITIES, Quality
from feederscope.files.table import Row
from feederscope.files.times import parse_time

LARGEST_PAYLOAD_BYTES = 1 << 20
FURTHEST_AHEAD_S = 300.0
_KEEPALIVE_S = 15
_TOPICS_A_REQUEST = 500
_GRANTED = (0, 1, 2)
_ABSENT = object()


class Topic(NamedTuple):
    name: str
    field: str = "value"
    """A dotted path into a JSON object. A plain number stands for `{"value": number}`."""

    @property
    def key(self) -> str:
        return f"{self.name}#{self.field}"  # no topic name can hold a '#'


class MqttSettings(Settings):
    protocol: Literal["mqtt"]
    host: Host
    port: Port = 1883
    username: str | None = None
    password: Secret | None = None
    timeout_s: Seconds = 10.0
    time_field: str = "time"
    quality_field: str = "quality"

    columns: ClassVar[tuple[str, ...]] = ("field",)

    @model_validator(mode="after")
    def _login(self) -> Self:
        if self.password and not self.username:
            raise ValueError("a password needs a username")
        return self

    def signal(self, row: Row) -> Topic:
        name = row.text("address")
        if "+" in name or "#" in name:
            raise row.error(f"{name!r} has a wildcard; a point names one topic", "address")
        return Topic(name, row.text("field", "value"))

    def target(self, row: Row, raws: Sequence[float]) -> Target[Topic]:
        command, name = self.signal(row), row.text("readback")
        if name == command.name:
            raise row.error("must be another topic, or the broker would confirm", "readback")
        return Target(command._replace(field=row.text("field", "")), command._replace(name=name))

    @asynccontextmanager
    async def actuator(self, target: Target[Topic]) -> AsyncIterator[Actuator]:
        async def write(raw: float) -> float:
            await client.publish(target.command.name, payload_of(target.command, raw), qos=1)
            return raw

        async def read(live: bool) -> float:
            while True:
                message = await anext(client.messages)
                (item,) = self.decode(message.payload, [target.readback], time.time())
                if isinstance(item, Sample) and not (live and message.retain):
                    return item.value

        async with self._client() as client:
            await client.subscribe(target.readback.name, 1)
            yield Actuator(write, read)

    def _client(self) -> aiomqtt.Client:
        return aiomqtt.Client(
            self.host,
            self.port,
            username=self.username,
            password=self.password.reveal() if self.password else None,
            timeout=self.timeout_s,
            keepalive=_KEEPALIVE_S,
        )

    @asynccontextmanager
    async def connect(self, signals: Sequence[Topic]) -> AsyncIterator[AsyncIterator[Batch]]:
        by_name: dict[str, list[Topic]] = {}
        for topic in signals:
            by_name.setdefault(topic.name, []).append(topic)
        async with self._client() as client:
            refused = await _subscribe(client, list(by_name))
            yield self._batches(client, by_name, refused)

    async def _batches(
        self, client: aiomqtt.Client, by_name: Mapping[str, Sequence[Topic]], refused: Batch
    ) -> AsyncIterator[Batch]:
        yield refused
        async for message in client.messages:
            if topics := by_name.get(message.topic.value):
                yield self.decode(message.payload, topics, time.time(), retained=message.retain)

    def decode(
        self, payload: bytes, topics: Sequence[Topic], arrival_s: float, *, retained: bool = False
    ) -> Batch:
        """The samples of one message, for the fields of its topic that are wanted."""
        name = topics[0].name
        try:
            document = _document(payload)
            source_s = _source_time(_find(document, self.time_field), arrival_s)
            quality = _quality(_find(document, self.quality_field))
        except InputError as error:
            return [Dropped(f"{name}: {error}")]
        if math.isnan(source_s):
            held_s = UNKNOWN_AGE if retained else arrival_s
        else:
            held_s = min(source_s, arrival_s)

        batch: list[Sample | Dropped] = []
        for topic in topics:
            if (found := _find(document, topic.field)) is _ABSENT:
                continue  # a meter may send only what has changed
            if (value := _number(found)) is None:
                batch.append(Dropped(f"{name}: the field {topic.field} is not a number"))
            else:
                own_quality = quality if math.isfinite(value) else "bad"
                batch.append(Sample(topic.key, value, own_quality, source_s, arrival_s, held_s))
        return batch or [Dropped(f"{name}: the message has no field {topics[0].field}")]


def payload_of(topic: Topic, raw: float) -> str:
    """A plain number, or with a field an object that holds it there."""
    document: object = int(raw) if float(raw).is_integer() else raw
    for key in reversed(topic.field.split(".") if topic.field else []):
        document = {key: document}
    return json.dumps(document)


async def _subscribe(client: aiomqtt.Client, names: Sequence[str]) -> Batch:
    """Subscribe at QoS 1, and return the broker's refusals."""
    refused = []
    for start in range(0, len(names), _TOPICS_A_REQUEST):
        some = names[start : start + _TOPICS_A_REQUEST]
        codes = await client.subscribe([(name, 1) for name in some])
        refused += [
            Dropped(f"{name}: the broker refused the subscription")
            for name, code in zip(some, codes, strict=True)
            if code not in _GRANTED
        ]
    return refused


def _document(payload: bytes) -> object:
    if len(payload) > LARGEST_PAYLOAD_BYTES:
        raise InputError(f"the message is over {LARGEST_PAYLOAD_BYTES:,} bytes")
    try:
        document = json.loads(payload)
    except (ValueError, RecursionError):
        document = payload.decode(errors="replace")  # such as +230.0, which is not JSON
    return document if isinstance(document, dict | list) else {"value": document}


def _find(document: object, path: str) -> object:
    if isinstance(document, dict) and path in document:
        return document[path]
    for step in path.split("."):
        if isinstance(document, dict) and step in document:
            document = document[step]
        elif isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        else:
            return _ABSENT
    return document


def _number(found: object) -> float | None:
    """A meter's null says that it has no value, which is a reading of bad quality."""
    if found is None:
        return math.nan
    try:
        return float(found) if isinstance(found, int | float | str) else None
    except (ValueError, OverflowError):
        return None


def _source_time(stamp: object, arrival_s: float) -> float:
    if stamp is _ABSENT or stamp is None:
        return math.nan
    source_s = parse_time(str(stamp)[:64]).timestamp()
    if source_s > arrival_s + FURTHEST_AHEAD_S:
        raise InputError(f"its time is {source_s - arrival_s:.0f} s ahead of this machine's clock")
    return source_s


def _quality(word: object) -> Quality:
    if word is _ABSENT:
        return "good"
    for quality in QUALITIES:
        if isinstance(word, str) and word.lower() == quality:
            return quality
    raise InputError(f"its quality is not one of {', '.join(QUALITIES)}")

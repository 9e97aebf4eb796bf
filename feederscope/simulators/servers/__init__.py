"""Real protocol servers that carry the lab's readings: one module a protocol."""

from typing import Annotated, TypeAlias

from pydantic import Field

from feederscope.simulators.servers.c37118 import C37118ServerSettings
from feederscope.simulators.servers.modbus import ModbusServerSettings
from feederscope.simulators.servers.mqtt import MqttServerSettings
from feederscope.simulators.servers.opcua import OpcUaServerSettings

ServerSettings: TypeAlias = Annotated[
    C37118ServerSettings | ModbusServerSettings | MqttServerSettings | OpcUaServerSettings,
    Field(discriminator="protocol"),
]

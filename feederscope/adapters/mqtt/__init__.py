"""MQTT: the broker connection, JSON and Sparkplug B payloads, and the source over them."""

from feederscope.adapters.mqtt.payload import Topic, payload_of
from feederscope.adapters.mqtt.source import MqttSettings

__all__ = ["MqttSettings", "Topic", "payload_of"]

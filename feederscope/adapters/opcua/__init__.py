"""OPC UA: the secured session, and the subscription and writes over it."""

from feederscope.adapters.opcua.source import Node, OpcUaSettings

__all__ = ["Node", "OpcUaSettings"]

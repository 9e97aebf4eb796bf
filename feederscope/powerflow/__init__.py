"""The three-phase load flow, with its devices and local controls."""

from feederscope.powerflow.flow import PowerFlow
from feederscope.powerflow.state import State

__all__ = ["PowerFlow", "State"]

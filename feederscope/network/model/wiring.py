"""How elements attach to buses. A node is one conductor of a bus; node 0 is ground."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from feederscope.errors import InputError

GROUND = 0
PHASES = (1, 2, 3)
NEUTRAL = 4

Port: TypeAlias = tuple[int, int]
"""Two nodes of one bus. Current enters at the first and returns by the second."""

_LETTERS = {1: "a", 2: "b", 3: "c", NEUTRAL: "n"}
_NUMBERS = {letter: number for number, letter in _LETTERS.items()}


class Terminal(NamedTuple):
    """One end of a branch: the bus, and the node that each conductor lands on."""

    bus: str
    nodes: tuple[int, ...]


def wye(nodes: Sequence[int], neutral: int = GROUND) -> tuple[Port, ...]:
    return tuple([(node, neutral) for node in nodes])


def delta(nodes: Sequence[int]) -> tuple[Port, ...]:
    """Ports ab, bc and ca of three nodes, or the one port between two."""
    if len(nodes) == 2:
        return ((nodes[0], nodes[1]),)
    return tuple(zip(nodes, [*nodes[1:], nodes[0]], strict=True))


def phase_name(node: int) -> str:
    return _LETTERS.get(node, str(node))


def node_number(phase: str) -> int:
    if phase in _NUMBERS:
        return _NUMBERS[phase]
    if phase.isdecimal() and int(phase) > NEUTRAL:
        return int(phase)
    raise InputError(f"{phase!r} is not a phase; use a, b, c, n or a node number above 4")

"""IndMach012, the induction machine."""

from collections.abc import Iterator
from dataclasses import replace

from feederscope.network.generation import InductionMachine
from feederscope.network.readers.opendss.connections import terminal
from feederscope.network.readers.opendss.parsed import Parsed, Record
from feederscope.network.readers.opendss.shapes import shape_name


def machines(parsed: Parsed) -> Iterator[InductionMachine]:
    for record in parsed.connected("indmach012"):
        machine = _machine(parsed, record)
        if record["slipoption"].startswith("f"):
            yield replace(machine, slip=record["slip"])
        else:
            parsed.remark(record, "its shaft power is held, which draws its kW at rated voltage")
            yield replace(machine, shaft_kw=-record["kw"] + _loss_kw(machine, record["kw"]))


def _machine(parsed: Parsed, record: Record) -> InductionMachine:
    bus, nodes = terminal(record)
    if record["phases"] != 3 or nodes[:3] not in ((1, 2, 3), (2, 3, 1), (3, 1, 2)):
        parsed.refuse(record, "it must have three phases, on nodes 1, 2 and 3 in that order")
    return InductionMachine(
        record["name"],
        bus,
        kv=record["kv"],
        kva=record["kva"],
        stator_pu=complex(record["purs"], record["puxs"]),
        rotor_pu=complex(record["purr"], record["puxr"]),
        magnetizing_pu=record["puxm"],
        shape=shape_name(parsed, record),
    )


def _loss_kw(machine: InductionMachine, drawn_kw: float) -> float:
    """The copper loss at rated voltage. Power is nearly proportional to slip, so this converges."""
    stator, rotor = machine.stator_pu, machine.rotor_pu
    slip, loss_pu = 0.0, 0.0
    if not (rotor.real > 0 and machine.magnetizing_pu > 0 and machine.kva > 0):
        return 0.0
    for _ in range(100):
        rotor_admittance = slip / complex(rotor.real, slip * rotor.imag)
        current = 1 / (stator + 1 / (rotor_admittance - 1j / machine.magnetizing_pu))
        rotor_current = (1 - stator * current) * rotor_admittance
        loss_pu = stator.real * abs(current) ** 2 + rotor.real * abs(rotor_current) ** 2
        slip += rotor.real * (drawn_kw / machine.kva - current.real)
    return loss_pu * machine.kva

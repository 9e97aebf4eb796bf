"""Transformers and their tap changers."""

from collections.abc import Iterator

from feederscope.network.branches import TapChanger, Transformer, Winding
from feederscope.network.readers.opendss.connections import grounding_ohm, port_kv, terminal
from feederscope.network.readers.opendss.parsed import Parsed, Record
from feederscope.network.wiring import Port, wye


def transformers(parsed: Parsed) -> Iterator[Transformer]:
    tapped = {
        f"transformer.{control['transformer']}": control["tapwinding"] - 1
        for control in parsed.records["regcontrol"]
    }
    for record in parsed.enabled("transformer"):
        name = record["name"]
        yield Transformer(
            name,
            tuple(_winding(record, index) for index in range(len(record["buses"]))),
            kva=record["kvas"][0],
            x_pct=tuple(record["xscarray"]),
            no_load_loss_pct=record["%noloadloss"],
            magnetizing_pct=record["%imag"],
            antifloat_ppm=record["ppm_antifloat"],
            tap_changer=_tap_changer(record, tapped[name]) if name in tapped else None,
            rated_kva=record["normhkva"],
            is_open=bool(record["open"]),
        )


def _winding(record: Record, index: int) -> Winding:
    is_delta = bool(record["conns"][index])
    bus, nodes = terminal(record, index)
    return Winding(
        bus,
        _coils(record, nodes, is_delta),
        kv=port_kv(record["kvs"][index], record["phases"], is_delta),
        r_pct=record["%rs"][index],
        ratio=record["taps"][index],
        neutral_ohm=None if is_delta else grounding_ohm(record["windings"][index]),
    )


def _coils(record: Record, nodes: tuple[int, ...], is_delta: bool) -> tuple[Port, ...]:
    phases = record["phases"]
    if phases == 1 or not is_delta:
        return wye(nodes[:phases], nodes[-1])
    corners, turn = max(phases, 3), delta_direction(record)
    return tuple((nodes[i], nodes[(i + turn) % corners]) for i in range(phases))


def delta_direction(record: Record) -> int:
    """+1 for coils ab, bc, ca and -1 for ac, ba, cb: whichever makes the low side lag or lead."""
    conns, kvs = record["conns"], record["kvs"]
    if conns[0] == conns[1]:
        return 1
    high_is_delta = bool(conns[0] if kvs[0] >= kvs[1] else conns[1])
    return -1 if high_is_delta == (record["leadlag"] in ("lag", "ansi")) else 1


def _tap_changer(record: Record, index: int) -> TapChanger:
    winding = record["windings"][index]
    neutral = (winding["maxtap"] + winding["mintap"]) / 2
    step = (winding["maxtap"] - winding["mintap"]) / winding["numtaps"]
    position = round((record["taps"][index] - neutral) / step, 9) + 0.0
    reach = winding["numtaps"] // 2
    return TapChanger(index, position, step, -reach, reach, neutral)

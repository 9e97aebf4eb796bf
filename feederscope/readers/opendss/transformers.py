"""Transformers and their tap changers."""

from collections.abc import Iterator

from feederscope.network.model.branches import TapChanger, Transformer, Winding
from feederscope.network.model.wiring import Port, wye
from feederscope.readers.opendss.connections import parse_terminal, port_kv, terminal
from feederscope.readers.opendss.parsed import Parsed, Record, open_terminals

_SERIES = 2


def transformers(parsed: Parsed) -> Iterator[Transformer]:
    tapped = _tapped_windings(parsed)
    for record in parsed.enabled("transformer", "autotrans"):
        name, x_scale = record["name"], parsed.frequency_hz / record["basefreq"]
        if name.startswith("autotrans."):
            _as_separate_windings(parsed, record)
            tapped.pop(name, None)
        if record["xrconst"]:
            record["%rs"] = [r_pct * x_scale for r_pct in record["%rs"]]
        yield Transformer(
            name,
            tuple(_winding(record, index) for index in range(len(record["buses"]))),
            kva=record["kvas"][0],
            x_pct=tuple(x_pct * x_scale for x_pct in record["xscarray"]),
            no_load_loss_pct=record["%noloadloss"],
            magnetizing_pct=record["%imag"] / x_scale,
            antifloat_ppm=record["ppm_antifloat"],
            tap_changer=_tap_changer(parsed, record, tapped[name]) if name in tapped else None,
            rated_kva=record["normhkva"] or None,
            is_open=_is_open(parsed, record),
            constant_x_to_r=bool(record["xrconst"]),
        )


def regulated(parsed: Parsed, control: Record) -> Record:
    """The transformer or autotransformer of a RegControl."""
    name = control["transformer"]
    return parsed.named(next(filter(parsed.has, (f"transformer.{name}", f"autotrans.{name}"))))


def _tapped_windings(parsed: Parsed) -> dict[str, int]:
    tapped: dict[str, int] = {}
    for control in parsed.enabled("regcontrol"):
        unit, index = regulated(parsed, control), control["tapwinding"] - 1
        unit["is_moved"] = parsed.controls_on and control["maxtapchange"] > 0
        if not 0 <= index < len(unit["buses"]):
            parsed.refuse(control, f"{unit['name']} has no winding {index + 1}")
        elif unit["windings"][index]["numtaps"] < 1 or not _tap_range(unit["windings"][index]) > 0:
            parsed.refuse(unit, "a regulator needs NumTaps above 0 and MaxTap above MinTap")
        elif tapped.setdefault(unit["name"], index) != index:
            parsed.refuse(control, f"{unit['name']} already has a tap changer on another winding")
    return tapped


def _is_open(parsed: Parsed, record: Record) -> bool:
    if not record["open"]:
        return False
    opened = open_terminals(record)
    closed = {terminal(record, k).bus for k in range(len(record["buses"])) if k not in opened}
    if len(closed) > 1 or not opened:
        parsed.refuse(record, "it is open in part; open a switch in series with it instead")
    elif closed and (record["%noloadloss"] or record["%imag"]):
        parsed.remark(record, "it is open on every side, so it draws no magnetizing current")
    return True


def _as_separate_windings(parsed: Parsed, record: Record) -> None:
    """Seen from its terminals, a grounded autotransformer is a wye-wye transformer."""
    phases, windings = record["phases"], len(record["buses"])
    returns = parse_terminal(record["buses"][1], phases, 2 * phases).nodes[phases:]
    is_usual = record["conns"][:2] == [_SERIES, 0] and record["kvs"][0] > record["kvs"][1]
    if any(returns) or not is_usual or windings > 3:
        needs = "series-wye and solidly grounded, with one tertiary at most"
        parsed.refuse(record, f"an AutoTrans must be {needs}")
        return
    _refer_to_terminals(record)
    record["conns"] = [0, *record["conns"][1:]]
    record["buses"] = [".".join(bus.split(".")[: phases + 1]) for bus in record["buses"]]
    record["conductors"] = phases + 1


def _refer_to_terminals(record: Record) -> None:
    """Turn the taps and impedances of the series and common coils into those of H and X.

    With `a` the series coil's share of the turns, `z_hx = a^2 z_sc` and
    `z_ht = a z_st + (1 - a) z_ct - a (1 - a) z_sc`.
    """
    r, x, taps = record["%rs"], record["xscarray"], record["taps"]
    rated = 1 - record["kvs"][1] / record["kvs"][0]
    ratio = rated * taps[0] + (1 - rated) * taps[1]
    a = rated * taps[0] / ratio
    z_sc = complex(r[0] + r[1], x[0]) / rated**2
    z_hx = a**2 * z_sc
    record["taps"] = [ratio, *taps[1:]]
    if len(r) == 2:
        record["%rs"], record["xscarray"] = [z_hx.real / 2] * 2, [z_hx.imag]
        return
    z_ct = complex(r[1] + r[2], x[2])
    x_st = (x[1] - (1 - rated) * x[2]) / rated + (1 - rated) * z_sc.imag
    z_ht = a * complex(r[0] + r[2], x_st) + (1 - a) * z_ct - a * (1 - a) * z_sc
    half = (z_hx + z_ht + z_ct).real / 2
    record["%rs"] = [half - z.real for z in (z_ct, z_ht, z_hx)]
    record["xscarray"] = [z_hx.imag, z_ht.imag, z_ct.imag]


def _winding(record: Record, index: int) -> Winding:
    is_delta = bool(record["conns"][index])
    bus, nodes = terminal(record, index)
    return Winding(
        bus,
        _coils(record, nodes, is_delta),
        kv=port_kv(record["kvs"][index], record["phases"], is_delta),
        r_pct=record["%rs"][index],
        ratio=record["taps"][index],
        neutral_ohm=None if is_delta else _grounding_ohm(record["windings"][index]),
    )


def _coils(record: Record, nodes: tuple[int, ...], is_delta: bool) -> tuple[Port, ...]:
    phases = record["phases"]
    if phases == 1 or not is_delta:
        return wye(nodes[:phases], nodes[-1])
    corners, turn = max(phases, 3), _delta_direction(record)
    return tuple((nodes[i], nodes[(i + turn) % corners]) for i in range(phases))


def _delta_direction(record: Record) -> int:
    """+1 for coils ab, bc, ca and -1 for ac, ba, cb: whichever makes the low side lag or lead."""
    conns, kvs = record["conns"], record["kvs"]
    if conns[0] == conns[1]:
        return 1
    high_is_delta = bool(conns[0] if kvs[0] >= kvs[1] else conns[1])
    return -1 if high_is_delta == (record["leadlag"] in ("lag", "ansi")) else 1


def _tap_changer(parsed: Parsed, record: Record, index: int) -> TapChanger:
    winding = record["windings"][index]
    neutral = (winding["maxtap"] + winding["mintap"]) / 2
    step = _tap_range(winding) / winding["numtaps"]
    position = round((record["taps"][index] - neutral) / step)
    if abs(excess := record["taps"][index] - neutral - position * step) > 1e-9:
        if record["is_moved"]:
            parsed.remark(record, "its tap is between two positions, and starts at the nearer")
        else:
            neutral += excess  # a ratio that nothing moves stays exactly as it is given
    reach = winding["numtaps"] // 2
    return TapChanger(index, position, step, min(-reach, position), max(reach, position), neutral)


def _tap_range(winding: Record) -> float:
    return float(winding["maxtap"] - winding["mintap"])


def _grounding_ohm(winding: Record) -> complex | None:
    """Rneut and Xneut. A negative resistance means none, and zero stands for a microhm."""
    if winding.get("rneut", -1) < 0:
        return None
    return complex(winding["rneut"], winding["xneut"]) or 1e-6 + 0j

"""Copies the engine's objects into plain tables, in full precision."""

from array import array
from collections.abc import Callable, Sequence
from typing import Any

from . import engine
from .engine import Handle, ffi, lib

Table = dict[str, list[Any]]
"""The objects of one class: a column for each property, and a row for each object."""

_SHAPES = "daily:word yearly:word duty:word"
_SWITCHING = "switchedobj:word switchedterm:int"
_TRANSFORMER = """
    conns:ints kvs:floats kvas:floats taps:floats %rs:floats xscarray:floats %noloadloss %imag
    ppm_antifloat normhkva leadlag:word xrconst:int basefreq"""
_INVERTER = f"""
    conn:int kv kva pf kvar %cutin %cutout effcurve:word model:int vminpu vmaxpu balanced:int
    limitcurrent:int varfollowinverter:int wattpriority:int pfpriority:int %pminnovars
    %pminkvarmax kvarmax kvarmaxabs controlmode:word amplimit %r %x spectrum:word
    {_SHAPES}"""

_PROPERTIES = {
    "vsource": f"basekv pu angle frequency sequence:word scantype:word spectrum:word {_SHAPES}",
    "isource": f"amps angle frequency sequence:word scantype:word spectrum:word {_SHAPES}",
    "gicsource": "frequency",
    "line": "length units:word linecode:word switch:int normamps geometry:word spacing:word",
    "reactor": "conn:int normamps r x rp parallel:int rcurve:word lcurve:word basefreq",
    "transformer": _TRANSFORMER,
    "autotrans": _TRANSFORMER,
    "capacitor": "conn:int kv kvar:floats cuf:floats r:floats xl:floats states:ints basefreq",
    "load": f"""
        conn:int kv kw kvar model:int status:word vminpu vmaxpu vlowpu cvrwatts cvrvars
        cvrcurve:word zipv:floats rneut xneut growth:word %seriesrl puxharm xrharm
        spectrum:word {_SHAPES}""",
    "generator": f"""
        conn:int kv kw kvar kva model:int status:word vminpu vmaxpu vpu maxkvar minkvar
        balanced:int dispmode:word dispvalue forceon:int xdpp spectrum:word {_SHAPES}""",
    "pvsystem": f"""
        {_INVERTER} irradiance pmpp %pmpp temperature p-tcurve:word tdaily:word tyearly:word
        tduty:word""",
    "storage": f"""
        {_INVERTER} kw kwrated %kwrated state:word
        dispmode:word dischargetrigger chargetrigger""",
    "indmach012": f"""
        conn:int kv kw kva purs puxs purr puxr puxm slip slipoption:word {_SHAPES}""",
    "regcontrol": """
        transformer:word winding:int tapwinding:int vreg band ptratio ctprim r x ldc_z bus:word
        delay reversible:int revvreg revband revr revx rev_z revthreshold revneutral:int cogen:int
        maxtapchange:int vlimit ptphase:word remoteptratio""",
    "capcontrol": """
        element:word terminal:int capacitor:word type:word ptratio ctratio onsetting offsetting
        delay delayoff voltoverride:int vmax vmin ctphase:word ptphase:word vbus:word pctminkvar""",
    "invcontrol": """
        derlist:words mode:word combimode:word vvc_curve1:word hysteresis_offset
        voltage_curvex_ref:word voltwatt_curve:word voltwattyaxis:word refreactivepower:word
        monvoltagecalc:word monbus:words voltwattch_curve:word
        monbusesvbase:floats vsetpoint wattpf_curve:word wattvar_curve:word
        rateofchangemode:word""",
    "expcontrol": """
        pvsystemlist:words vreg vregmin vregmax slope vregtau qbias qmaxlead qmaxlag
        preferq:int""",
    "swtcontrol": f"{_SWITCHING} state:word lock:int",
    "fuse": _SWITCHING,
    "recloser": _SWITCHING,
    "relay": _SWITCHING,
    "linecode": "units:word",
    "loadshape": "interval hour:floats mult:floats qmult:floats useactual:int",
    "growthshape": "year:floats mult:floats",
    "xycurve": "xarray:floats yarray:floats",
    "spectrum": "harmonic:floats %mag:floats angle:floats",
}
_WINDING_PROPERTIES = "rneut xneut maxtap mintap numtaps:int"
_WITH_ADMITTANCE = ("vsource", "line", "reactor", "fault", "capacitor")
_WITH_HISTORY: tuple[str, ...] = ("capacitor", "reactor", "pvsystem", "storage")
_WITH_HISTORY += ("swtcontrol", "invcontrol", "expcontrol", "line", "linecode")
_LIBRARY = ("linecode", "loadshape", "growthshape", "xycurve", "spectrum")

_PROBE_ORDER = 5.0
_GEOMETRY_ORDERS = (1.5, 2.0, 3.0, _PROBE_ORDER, 8.0, 12.0, 25.0, 35.0, 50.0, 100.0)
_SKIN_EFFECT_HZ = 1000.0
"""From here on, the engine takes a wire's radius and internal inductance in place of its GMR."""


def tables() -> dict[str, Table]:
    """Every object that may matter, by class. It leaves the engine's circuit changed."""
    found = {kind: _state(kind) for kind in (*engine.circuit_classes(), *_LIBRARY)}
    _add_admittances(found)  # which also brings each device's output up to date
    for kind, table in found.items():
        if kind in _PROPERTIES and table["name"]:
            _add_properties(kind, table)
    found["pvsystem"] |= pv_outputs()
    _add_forming_admittances(found)
    _add_harmonic_admittances(found)
    _add_requested_kvar(found["pvsystem"])
    return found


def names(kind: str) -> list[str]:
    return [f"{kind}.{engine.name(handle)}" for handle in engine.objects(kind)]


def rows(table: Table) -> list[dict[str, Any]]:
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def _state(kind: str) -> Table:
    table: Table = {"name": names(kind)}
    if kind not in _LIBRARY and table["name"]:
        table |= read(kind, "enabled:int")
        if {"bus1", "buses"} & {*engine.properties(kind)}:
            table |= _connections(engine.objects(kind))
    return table


def _add_properties(kind: str, table: Table) -> None:
    table |= read(kind, _PROPERTIES[kind])
    if "taps" in table:
        table["windings"] = _windings(kind, [*map(len, table["buses"])])
    if kind in _WITH_HISTORY:
        table["given"] = _given(kind)


def read(kind: str, wanted: str) -> Table:
    """The properties in a list of `name:form`, as far as the class has them."""
    if not (handles := engine.objects(kind)):
        return {}
    index = {name: k for k, name in enumerate(engine.properties(kind), start=1)}
    fields = (field.partition(":") for field in wanted.split())
    batch = ffi.new("void*[]", handles), len(handles)
    return {name: _column(form, *batch, index[name]) for name, _, form in fields if name in index}


def _column(form: str, handles: Sequence[Handle], count: int, index: int) -> list[Any]:
    match form:
        case "":
            return array("d", engine.doubles(lib.Batch_GetFloat64, handles, count, index)).tolist()
        case "int":
            return engine.integers(lib.Batch_GetInt32, handles, count, index)
        case "word":
            return engine.words(lib.Batch_GetAsString, handles, count, index)
        case "floats":
            found = [engine.doubles(lib.Obj_GetFloat64Array, each, index) for each in handles]
            return _shared(found, lambda values: array("d", values))
        case "ints":
            return [engine.integers(lib.Obj_GetInt32Array, each, index) for each in handles]
    return [engine.words(lib.Obj_GetStringArray, each, index) for each in handles]


def _shared(column: list[Any], convert: Callable[[Any], Any]) -> list[Any]:
    """A converted column in which equal values are one object, so that it is quick to send."""
    converted = {value: convert(value) for value in set(column)}
    return [converted[value] for value in column]


def _connections(handles: list[Handle]) -> Table:
    buses = [engine.words(lib.Alt_CE_Get_BusNames, handle) for handle in handles]
    conductors = [*map(lib.Alt_CE_Get_NumConductors, handles)]
    return {
        "buses": buses,
        "phases": [*map(lib.Alt_CE_Get_NumPhases, handles)],
        "conductors": conductors,
        "open": [*map(_open_conductors, handles, map(len, buses), conductors)],
    }


def _open_conductors(handle: Handle, terminals: int, conductors: int) -> list[tuple[int, int]]:
    return [
        (terminal, conductor)
        for terminal in range(terminals)
        for conductor in range(conductors)
        if lib.Alt_CE_IsOpen(handle, terminal + 1, conductor + 1)
    ]


def _windings(kind: str, counts: list[int]) -> list[tuple[dict[str, Any], ...]]:
    """Each transformer's windings. The engine tells these properties only of the chosen one."""
    handles, selector = engine.objects(kind), engine.properties(kind).index("wdg") + 1
    lib.Batch_BeginEdit(handles, len(handles))
    by_number = []
    for number in range(1, max(counts) + 1):
        for handle, count in zip(handles, counts, strict=True):
            lib.Obj_SetInt32(handle, selector, min(number, count), 0)
        table = read(kind, _WINDING_PROPERTIES)
        by_number.append(rows(table))
    lib.Batch_EndEdit(handles, len(handles), 1)
    return [each[:count] for each, count in zip(zip(*by_number, strict=True), counts, strict=True)]


def _given(kind: str) -> list[tuple[str, ...]]:
    """The properties of each object that the script set, the latest last."""
    properties = engine.properties(kind)

    def in_order(turns: bytes) -> tuple[str, ...]:
        order = sorted(zip(array("i", turns), properties, strict=True))
        return tuple(name for turn, name in order if turn)

    pointers = map(lib.Obj_GetPropSeqPtr, engine.objects(kind))
    return _shared([ffi.buffer(each + 1, 4 * len(properties))[:] for each in pointers], in_order)


def pv_outputs() -> Table:
    table: Table = {"output_kw": [], "output_kvar": []}
    for handle in engine.objects("pvsystem"):
        lib.PVSystems_Set_Name(engine.name(handle).encode())
        table["output_kw"].append(lib.PVSystems_Get_kW())
        table["output_kvar"].append(lib.PVSystems_Get_kvar())
    return table


def _add_requested_kvar(pv_systems: Table) -> None:
    """The engine tells a PV system's kvar only after its limits, so we lift them."""
    lifted = "kva=1e12 kvarmax=1e12 kvarmaxabs=1e12 %pminnovars=-1 %pminkvarmax=-1"
    for k, handle in enumerate(engine.objects("pvsystem")):
        if pv_systems["enabled"][k] and "kvar" in pv_systems["given"][k]:
            engine.run(f'edit "{pv_systems["name"][k]}" {lifted} varfollowinverter=no')
            index = engine.properties("pvsystem").index("kvar") + 1
            pv_systems["kvar"][k] = lib.Obj_GetFloat64(handle, index)


def _primitive(handle: Handle) -> bytes:
    """An element's primitive admittance matrix, by columns."""
    return engine.doubles(lib.Alt_CE_Get_YPrim, handle)


def _add_admittances(found: dict[str, Table]) -> None:
    """Each element's primitive matrix when it is in service. A disabled line has one too."""
    wanted = []
    for kind in _WITH_ADMITTANCE:
        table = found[kind]
        table["admittance"] = [None] * len(table["name"])
        for k, handle in enumerate(engine.objects(kind)):
            if not table["enabled"][k]:
                if kind != "line":
                    continue
                lib.Obj_SetInt32(handle, engine.properties("line").index("enabled") + 1, 1, 0)
            for terminal, conductor in table["open"][k]:
                engine.run(f'close "{table["name"][k]}" {terminal + 1} {conductor + 1}')
            wanted.append((table["admittance"], k, handle))
    engine.build_admittances()
    for column, k, handle in wanted:
        column[k] = _primitive(handle)


def _add_forming_admittances(found: dict[str, Table]) -> None:
    """The same for inverters that form a grid."""
    for kind in ("pvsystem", "storage"):
        table = found[kind]
        table["admittance"] = [
            _primitive(handle) if table["enabled"][k] and table["controlmode"][k] == "gfm" else None
            for k, handle in enumerate(engine.objects(kind))
        ]


def _add_harmonic_admittances(found: dict[str, Table]) -> None:
    """The same at other orders: at one, or at many for a line that has a geometry."""
    branches, shaped = [], []
    for kind in ("vsource", "line"):
        table = found[kind]
        table["by_order"] = [[] for _ in table["name"]]
        for k, handle in enumerate(engine.objects(kind)):
            if table["admittance"][k] is not None:
                branches.append((handle, table["by_order"][k]))
            if kind == "line" and (table["geometry"][k] or table["spacing"][k]):
                shaped.append(branches[-1])
    base_hz = lib.Solution_Get_Frequency()
    step = _SKIN_EFFECT_HZ / base_hz
    samples = [(order, order * base_hz) for order in _GEOMETRY_ORDERS if order != step]
    samples += [(step, _SKIN_EFFECT_HZ - 1e-6), (step, _SKIN_EFFECT_HZ)]
    for order, hz in sorted(samples):
        if wanted := branches if order == _PROBE_ORDER else shaped:
            lib.Solution_Set_Frequency(hz)
            engine.build_admittances()
            for handle, by_order in wanted:
                by_order.append((order, _primitive(handle)))
    lib.Solution_Set_Frequency(base_hz)

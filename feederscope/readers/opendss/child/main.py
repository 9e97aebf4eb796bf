"""The child's entry point."""

import mmap
import pickle
from pathlib import Path
from typing import Any

from feederscope.errors import InputError

from . import engine, extract, replay
from .engine import lib
from .script import Script

_BOOKMARK_BYTES = 4096


def main(path: str, scratch: str, output: str, bookmark: str) -> None:
    """Pickle the script's circuit to `output`, or else the InputError that says what is wrong.

    `bookmark` always holds the place that is being read, so it outlives a crash of the engine.
    """
    engine.start(scratch)
    result: dict[str, Any] | InputError
    with Path(bookmark).open("w+b") as file:
        file.truncate(_BOOKMARK_BYTES)
        page = mmap.mmap(file.fileno(), _BOOKMARK_BYTES)

    def mark(place: str) -> None:
        written = place.encode(errors="replace")[-_BOOKMARK_BYTES + 1 :] + b"\0"
        page[: len(written)] = written

    try:
        script = Script(Path(scratch), mark)
        script.read(Path(path))
        mark(path)
        result = _result(path, script)
    except InputError as error:
        result = error
    Path(output).write_bytes(pickle.dumps(result))


def _result(path: str, script: Script) -> dict[str, Any]:
    if script.problems:
        raise InputError(*script.problems)
    if not engine.has_circuit():
        raise InputError(f"{path}: the script defines no circuit; it needs 'New Circuit.NAME'")
    try:
        return _circuit(script)
    except InputError as error:
        raise error.at(path) from None


def _circuit(script: Script) -> dict[str, Any]:
    """The fields of `Parsed`, with tables in place of its records."""
    _choose_frequency(script)
    engine.run("makebuslist")
    history = list(engine.history)
    fields: dict[str, Any] = {
        "name": engine.text(lib.Circuit_Get_Name()),
        "buses": [engine.describe_bus(bus) for bus in engine.buses()],
        "tables": extract.tables(),
        "frequency_hz": lib.Solution_Get_Frequency(),
        "load_multiplier": lib.Solution_Get_LoadMult(),
        "generator_multiplier": lib.Solution_Get_GenMult(),
        "year": lib.Solution_Get_Year(),
        "growth_pct": lib.Solution_Get_pctGrowth(),
        "price": lib.Settings_Get_PriceSignal(),
        "loads_are_impedances": engine.option("loadmodel") == "admittance",
        "neglects_load_admittance": engine.option("neglectloady") == "yes",
        "is_positive_sequence": bool(lib.Settings_Get_CktModel()),
        "controls_on": engine.controls_on(),
        "solves_with_controls": script.solves_with_controls,
        "shape_kind": script.shape_kind,
        "solved_hours": script.clock.solved,
        "places": script.places,
        "notes": script.notes,
    }
    if replay.is_needed(fields["tables"], fields["controls_on"], script.solves_with_controls):
        fields["settled"] = replay.settled(history)
    return fields


def _choose_frequency(script: Script) -> None:
    """Make the circuit's frequency its source's, which OpenDSS needs to give any voltage.

    OpenDSS remembers its default frequency from one run to the next. So many scripts set it too
    late, or only on their source, and still work for their authors.
    """
    base_hz, source_hz = _frequencies_hz()
    last_hz = lib.Solution_Get_Frequency()
    if source_hz == last_hz:
        return
    named_hz = source_hz if base_hz == engine.DEFAULT_HZ else base_hz
    if source_hz != base_hz and engine.DEFAULT_HZ in (source_hz, base_hz) and named_hz > 0:
        engine.rebuild([f"set defaultbasefrequency={named_hz}", *engine.history])
        script.notes.append(
            f"the script names {named_hz:g} Hz only after its circuit begins; "
            f"it is read as if it began with Set DefaultBaseFrequency={named_hz:g}"
        )
        base_hz, source_hz = _frequencies_hz()
    if source_hz == base_hz != lib.Solution_Get_Frequency():
        engine.run(f"set frequency={base_hz}")
        script.notes.append(f"the script ends at {last_hz:g} Hz; it is read at {base_hz:g} Hz")


def _frequencies_hz() -> tuple[float, float]:
    """The circuit's base frequency, and its first source's."""
    return float(engine.option("basefrequency")), float(engine.ask("? vsource.source.frequency"))

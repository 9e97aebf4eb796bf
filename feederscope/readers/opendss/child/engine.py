"""The few calls that we need of the DSS-Extensions engine, through its C interface."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeAlias

import dss_python_backend

from feederscope.errors import InputError

ffi: Any = dss_python_backend.ffi
lib: Any = dss_python_backend.lib

Handle: TypeAlias = Any
"""A pointer to one of the engine's objects."""

DEFAULT_HZ = 60.0

history: list[str] = []
"""Every command that the engine has taken."""

_CONTEXT = lib.ctx_Get_Prime()
# Where the engine puts an array and its dimensions. It reuses or frees the one before.
_DOUBLES, _INTEGERS, _WORDS = (
    (ffi.new(kind), ffi.new("int32_t[4]")) for kind in ("double**", "int32_t**", "char***")
)


def start(scratch: str) -> None:
    """Shut the engine's ways out, and send whatever it still writes to a scratch folder."""
    lib.DSS_Set_AllowForms(False)
    lib.DSS_Set_AllowEditor(False)
    lib.DSS_Set_AllowDOScmd(False)
    lib.DSS_Set_AllowChangeDir(False)
    lib.DSS_Set_COMErrorResults(False)
    lib.DSS_Set_DataPath(scratch.encode())


def run(command: str) -> None:
    lib.Text_Set_Command(command.encode(errors="replace"))
    _check()
    history.append(command)


def ask(command: str) -> str:
    run(command)
    return text(lib.Text_Get_Result())


def rebuild(earlier: list[str]) -> None:
    """Start again, and return to an earlier point of the history."""
    run("clear")
    run(f"set defaultbasefrequency={DEFAULT_HZ}")  # it outlives Clear
    history.clear()
    for command in earlier:
        run(command)


def build_admittances() -> None:
    whole_matrix, allocate_voltages = 2, 1
    lib.YMatrix_BuildYMatrixD(whole_matrix, allocate_voltages)
    _check()


def _check() -> None:
    if lib.Error_Get_Number():
        raise InputError(" ".join(text(lib.Error_Get_Description()).split()))


def option(name: str) -> str:
    return ask(f"get {name}").strip().lower()


def controls_on() -> bool:
    return option("controlmode") != "off"


def has_circuit() -> bool:
    return bool(lib.DSS_Get_NumCircuits())


def text(pointer: Any) -> str:
    return str(ffi.string(pointer).decode(errors="replace")) if pointer else ""


def doubles(getter: Callable[..., None], *arguments: Any) -> bytes:
    """An array of doubles, as it lies in memory."""
    values, count = _fetch(_DOUBLES, getter, arguments)
    return ffi.buffer(values, 8 * count)[:] if count else b""


def integers(getter: Callable[..., None], *arguments: Any) -> list[int]:
    values, count = _fetch(_INTEGERS, getter, arguments)
    return ffi.unpack(values, count) if count else []


def words(getter: Callable[..., None], *arguments: Any) -> list[str]:
    """An array of names, in lower case."""
    values, count = _fetch(_WORDS, getter, arguments)
    if not count:
        return []
    found = [ffi.string(each) if each else b"" for each in ffi.unpack(values, count)]
    return b"\0".join(found).decode(errors="replace").lower().split("\0")


def _fetch(buffer: tuple[Any, Any], getter: Callable[..., None], arguments: Any) -> tuple[Any, int]:
    result, dimensions = buffer
    dimensions[0] = 0  # a getter with nothing to give may leave it as it is
    getter(result, dimensions, *arguments)
    return result[0], dimensions[0]


@cache
def commands() -> tuple[str, ...]:
    numbers = range(1, lib.DSS_Executive_Get_NumCommands() + 1)
    return tuple(text(lib.DSS_Executive_Get_Command(i)).lower() for i in numbers)


@cache
def options() -> tuple[str, ...]:
    numbers = range(1, lib.DSS_Executive_Get_NumOptions() + 1)
    return tuple(text(lib.DSS_Executive_Get_Option(i)).lower() for i in numbers)


@cache
def classes() -> tuple[str, ...]:
    return tuple(words(lib.DSS_Get_Classes))


@cache
def circuit_classes() -> tuple[str, ...]:
    """The classes of things that are connected, as opposed to codes, curves and shapes."""
    return tuple(kind for kind in classes()[classes().index("line") :] if kind != "dynamicexp")


def active_class() -> str:
    """The class of the object that `More` would edit."""
    kind = text(lib.ActiveClass_Get_ActiveClassName()).lower()
    lib.Error_Get_Number()  # clears the error of having none
    return kind


def exists(full_name: str) -> bool:
    kind, _, short = full_name.partition(".")
    if kind not in classes():
        return False
    return bool(lib.Obj_GetHandleByName(_CONTEXT, classes().index(kind) + 1, short.encode()))


def objects(kind: str) -> list[Handle]:
    """Every object of a class, enabled or not, in order of definition."""
    index = classes().index(kind) + 1
    handles = lib.Obj_GetListPointer(_CONTEXT, index)
    count = lib.Obj_GetCount(_CONTEXT, index)
    return ffi.unpack(handles, count) if count else []


def name(handle: Handle) -> str:
    return text(lib.Obj_GetName(handle)).lower()


@cache
def properties(kind: str) -> tuple[str, ...]:
    """A class's property names, in the order in which unnamed values fill them.

    The engine tells them only of an object, so we make one in a second, throw-away engine.
    """
    spare = _sample_engine().context
    lib.Obj_New(spare, classes().index(kind) + 1, b"sample", True, True)
    return tuple(words(partial(lib.ctx_DSSElement_Get_AllPropertyNames, spare)))


class Spare:
    """Another engine, with an empty circuit of its own."""

    def __init__(self) -> None:
        self.context = lib.ctx_New()
        self.run("new circuit.spare")

    def run(self, command: str) -> None:
        """Errors are passed over."""
        lib.ctx_Text_Set_Command(self.context, command.encode(errors="replace"))
        lib.ctx_Error_Get_Number(self.context)

    def time(self) -> tuple[float, float, int]:
        """The hour, the step in hours, and the steps of one solution."""
        return (
            lib.ctx_Solution_Get_dblHour(self.context),
            lib.ctx_Solution_Get_StepSize(self.context) / 3600,
            lib.ctx_Solution_Get_Number(self.context),
        )

    def set_hour(self, hour: float) -> None:
        lib.ctx_Solution_Set_dblHour(self.context, hour)


@cache
def _sample_engine() -> Spare:
    return Spare()


def buses() -> list[Handle]:
    handles = lib.Alt_Bus_GetListPtr(_CONTEXT)
    return [handles[i] for i in range(lib.Circuit_Get_NumBuses())]


def describe_bus(bus: Handle) -> tuple[str, float, tuple[float, float] | None]:
    """Name, line-to-neutral base in kV (0 if it has none) and coordinates."""
    placed = lib.Alt_Bus_Get_CoordDefined(_CONTEXT, bus)
    return (
        text(lib.Alt_Bus_Get_Name(_CONTEXT, bus)).lower(),
        lib.Alt_Bus_Get_kVBase(_CONTEXT, bus),
        (lib.Alt_Bus_Get_X(_CONTEXT, bus), lib.Alt_Bus_Get_Y(_CONTEXT, bus)) if placed else None,
    )

"""Feeds a script to the engine a statement at a time, keeping only what defines the circuit.

Commands and options pass by a list of what is allowed, under their full names, so no abbreviation
can reach the engine as something else.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from feederscope.errors import InputError, unknown

from . import clock, engine, replay, versions, vocabulary
from .files import Files, names_a_file, read_script
from .properties import confined, needs_a_look
from .syntax import Parameter, expand, named, parameters, statements
from .variables import Variables

MAX_PROBLEMS = 25
MAX_REDIRECT_DEPTH = 50
_NEW_OBJECT = re.compile(r"new[ \t]+(\w+\.[\w.-]+)(?:[ \t]+[\w%]|$)", re.ASCII | re.IGNORECASE)


class Script:
    def __init__(self, scratch: Path, mark: Callable[[str], None]) -> None:
        """`mark` is told the place of each statement, before it runs."""
        self.problems: list[str] = []
        self.notes: list[str] = []
        self.places: dict[str, str] = {}
        """Where each object was defined."""
        self.shape_kind: str | None = None
        """`daily`, `yearly` or `duty`, if the script solves in such a mode."""
        self.solves_with_controls = False
        self.clock = clock.Clock()
        self._mark = mark
        self._has_voltage_bases = False
        self._noted: set[str] = set()
        self._files = Files(scratch)
        self._open_files: list[Path] = []
        self._variables = Variables()
        self._place = ""
        self._skipping = False
        """Whether the object that `More` would edit is one that we leave out."""
        self._given_up = False
        special = vocabulary.IGNORED_CLASSES | vocabulary.CLASSES_TO_CONFINE | versions.CLASSES
        self._plain_classes = {*engine.classes()} - special

    def read(self, path: Path) -> None:
        if path.resolve() in self._open_files or len(self._open_files) > MAX_REDIRECT_DEPTH:
            raise InputError(f"{path} redirects to itself")
        text = read_script(path)
        self._files.folder = path.parent
        self._open_files.append(path.resolve())
        for number, statement in statements(text):
            if self._given_up or len(self.problems) >= MAX_PROBLEMS:
                break
            place = self._place = f"{path}, line {number}"
            self._mark(place)
            try:
                self._execute(statement)
            except InputError as error:
                self.problems += error.at(place).problems
                self._given_up |= not engine.has_circuit()
        self._open_files.pop()

    def _execute(self, statement: str) -> None:
        statement = self._variables.spelt_out(statement)
        if name := self._plainly_defined(statement):
            self.places[name], self._skipping = self._place, False
            engine.run(statement)
            return
        given = parameters(statement)
        if (first := next(given, None)) is None:
            return
        word = first.value.lower()
        if first.name:
            self._assign(first, given)
        elif (command := expand(word, engine.commands())) is None:
            if not expand(word, versions.COMMANDS):
                raise unknown("command", first.value, engine.commands())
        elif command in ("new", "edit", "batchedit"):
            self._define(command, given, statement if word == command else None)
        elif command in ("more", "m", "~"):
            self._more(given, statement)
        else:
            self._command(command, list(given))

    def _plainly_defined(self, statement: str) -> str | None:
        """The new object of a statement that needs no closer look, as nearly all do not."""
        if (found := _NEW_OBJECT.match(statement)) and not names_a_file(statement):
            name = found[1].lower()
            if _kind(name) in self._plain_classes and name not in self.places:
                return name
        return None

    def _command(self, command: str, given: list[Parameter]) -> None:
        if command in ("redirect", "compile"):
            self._include(given, stay=command == "compile")
        elif command in ("set", "solve"):
            self._set(given)
            if command == "solve" and engine.has_circuit():
                self._solve()
        elif command == "cd":
            self._change_folder(given[0].value if given else ".")
        elif command == "var":
            self._variables.define(given)
        elif command in ("clear", "clearall"):
            self._clear()
        elif command in ("allocateloads", "estimate"):
            replay.allocate_loads()
            self._note("the loads are as OpenDSS's own load flow allocates them to the meters")
        else:
            self._pass_on(command, given)

    def _solve(self) -> None:
        engine.run("makebuslist")  # later statements may count on the buses being known
        engine.history.append(replay.SOLVE_MARK)
        self.solves_with_controls |= engine.controls_on()
        self.clock.solve()

    def _clear(self) -> None:
        engine.run("clear")
        self.places.clear()
        self.clock.clear()
        self.shape_kind, self.solves_with_controls, self._has_voltage_bases = None, False, False

    def _pass_on(self, command: str, given: list[Parameter]) -> None:
        if command in vocabulary.DRAWING_COMMANDS:
            self._draw(command, given)
        elif command in vocabulary.CIRCUIT_COMMANDS:
            self._change_circuit(command, given)
        elif command in vocabulary.SKIPPED_WITH_A_NOTE:
            self._note(f"{command} is skipped: {vocabulary.SKIPPED_WITH_A_NOTE[command]}")

    def _change_circuit(self, command: str, given: list[Parameter]) -> None:
        target = given[0].value.lower() if given else ""
        self._skipping = _kind(target) in vocabulary.IGNORED_CLASSES
        if self._skipping:
            return
        if _keeps_a_solved_load(command, given):
            engine.run("solve")
            self._note(f"{command} keeps the load that OpenDSS's own load flow finds there")
        if command == "calcvoltagebases" and not self._has_voltage_bases:
            command = "makebuslist"  # the engine would choose among North American voltages
        if command in ("enable", "disable") and target[-1:] != "*" and not engine.exists(target):
            self._note(f"there is no {target} to {command}")
        if command in vocabulary.COMMANDS_THAT_NEED_BUSES:
            engine.run("makebuslist")
        engine.run(_joined(command, given))

    def _include(self, given: list[Parameter], stay: bool) -> None:
        folder = self._files.folder
        try:
            self.read(self._files.find(given[0].value if given else "", ".dss"))
        except InputError:
            self._given_up = True  # whatever follows would fail for want of this file
            raise
        if not stay:
            self._files.folder = folder

    def _change_folder(self, written: str) -> None:
        try:
            self._files.folder = self._files.find_folder(written)
        except InputError:
            self._note(f"there is no folder {written!r}; files are sought in {self._files.folder}")

    def _set(self, given: list[Parameter]) -> None:
        for option in named(given, engine.options()):
            self._has_voltage_bases |= option.name == "voltagebases"
            if option.name in clock.OPTIONS:
                self.clock.set(option)
            if option.name == "mode":
                self._set_mode(option.value.lower())
            elif option.name == "datapath":
                self._change_folder(option.value)
            elif option.name in vocabulary.CIRCUIT_OPTIONS:
                engine.run(f"set {self._files.with_readable_array(option)}")
            elif expand(option.name, versions.OPTIONS) and option.name not in engine.options():
                self._note(f"{option.name} is skipped: it is an option of EPRI's own program")
            elif option.name not in engine.options():
                raise unknown("option", option.name or option.value, engine.options())

    def _set_mode(self, mode: str) -> None:
        engine.run("set mode=snapshot")  # any change of mode puts switches in their normal state
        self.shape_kind = vocabulary.shape_kind(mode) or self.shape_kind
        if mode.startswith("au"):
            self._note("mode=autoadd is skipped: it would add a generator or a capacitor")

    def _draw(self, command: str, given: list[Parameter]) -> None:
        """Coordinates change no result, so trouble with them is only noted."""
        try:
            if command in ("buscoords", "latlongcoords") and given:
                given = [Parameter("", self._files.readable(given[0].value))]
            engine.run("makebuslist")
            engine.run(_joined(command, given))
        except InputError as error:
            self._note(f"{command} is skipped: {error}")

    def _define(self, command: str, given: Iterator[Parameter], statement: str | None) -> None:
        if (target := next(given, None)) is None:
            raise InputError(f"{command} names no object")
        if target.name and not "object".startswith(target.name):
            raise InputError(f"{command} must name its object first, as in '{command} Line.L1'")
        name = target.value
        if "." not in name:
            name, statement = f"{engine.active_class()}.{name}", None
        if present := versions.OLD_CLASSES.get(_kind(name)):
            name, statement = f"{present}.{name.partition('.')[2]}", None
        kind, key = _kind(name), name.lower()
        if kind in versions.MISSING_CLASSES:
            raise InputError(f"the class {kind} is in EPRI's own program alone, and is not read")
        if kind not in ("circuit", *vocabulary.IGNORED_CLASSES) and kind not in engine.classes():
            raise unknown("class", kind, engine.classes())
        if command == "new" and key in self.places and kind in engine.circuit_classes():
            self._note(f"{key} is defined again; this edits the one of {self.places[key]}")
            command, statement = "edit", None
        elif command == "new":
            self.places["vsource.source" if kind == "circuit" else key] = self._place
        elif (
            command == "edit" and kind not in vocabulary.IGNORED_CLASSES and not engine.exists(key)
        ):
            self._note(f"there is no {key} to edit")  # the engine would pass over it in silence
            self._skipping = True
            return
        self._edit(f'{command} "{name}"', kind, given, statement)

    def _assign(self, first: Parameter, given: Iterator[Parameter]) -> None:
        """`class.name.property=value`, or `property=value` of the object last named."""
        target, _, name = first.name.rpartition(".")
        changes = [Parameter(name, first.raw), *given]
        if target:
            self._define("edit", iter([Parameter("", f'"{target}"'), *changes]), None)
        else:
            self._more(iter(changes), None)

    def _more(self, given: Iterator[Parameter], statement: str | None) -> None:
        if not self._skipping:
            self._edit("more", engine.active_class(), given, statement)

    def _edit(
        self, head: str, kind: str, given: Iterator[Parameter], statement: str | None
    ) -> None:
        """Pass the statement on as it stands if that is safe, as it is for nearly all of them."""
        self._skipping = kind in vocabulary.IGNORED_CLASSES
        if self._skipping:
            return
        if kind in versions.CLASSES:
            given, statement = versions.translated(kind, list(given), self._note_once), None
        if statement is None or needs_a_look(kind, statement):
            statement = _joined(head, list(confined(kind, list(given), self._files)))
        engine.run(statement)

    def _note_once(self, note: str) -> None:
        if note not in self._noted:
            self._noted.add(note)
            self._note(f"here and wherever it recurs, {note}")

    def _note(self, note: str) -> None:
        self.notes.append(f"{self._place}: {note}")


def _keeps_a_solved_load(command: str, given: list[Parameter]) -> bool:
    """Whether a command would replace what it cuts off by the load that a solution found there."""
    if command == "remove":
        options = dict(named(given, ("elementname", "keepload", "editstring")))
        return Parameter("", options.get("keepload", "yes")).value.lower()[:1] in ("y", "t")
    if command == "reduce" and engine.option("reduceoption").startswith("l"):
        return engine.option("keepload")[:1] in ("y", "t")
    return False


def _kind(name: str) -> str:
    return name.partition(".")[0].lower()


def _joined(head: str, given: list[Parameter]) -> str:
    return " ".join([head, *map(str, given)])

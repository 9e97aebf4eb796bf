"""Feeds a script to the engine a statement at a time, keeping only what defines the circuit.

Commands and options pass by a list of what is allowed, under their full names, so no abbreviation
can reach the engine as something else. Files reach it as copies in a scratch folder.
"""

import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from feederscope.errors import InputError, unknown

from . import engine, paths, vocabulary
from .syntax import Parameter, expand, named, parameters, statements

_MOST_PROBLEMS = 25
_ARRAY_FILE = re.compile(r"file\s*=", re.IGNORECASE)
_VARIABLE = re.compile(r"@\w+")


class Script:
    def __init__(self, scratch: Path) -> None:
        self.problems: list[str] = []
        self.notes: list[str] = []
        self.places: dict[str, str] = {}
        """Where each object was defined."""
        self.shape_kind: str | None = None
        """`daily`, `yearly` or `duty`, if the script solves in such a mode."""
        self._scratch = scratch
        self._copies = count()
        self._folder = Path()
        self._open_files: list[Path] = []
        self._variables: dict[str, str] = {}
        self._place = ""
        self._kind = ""
        """The class of the object that `More` would edit."""

    def read(self, path: Path) -> None:
        if path.resolve() in self._open_files:
            raise InputError(f"{path} redirects to itself")
        text = paths.read_script(path)
        self._folder = path.parent
        self._open_files.append(path.resolve())
        for number, statement in statements(text):
            if len(self.problems) >= _MOST_PROBLEMS:
                break
            place = self._place = f"{path}, line {number}"
            try:
                self._execute(statement)
            except InputError as error:
                self.problems += error.at(place).problems
            except OSError as error:
                self.problems.append(f"{place}: {error.filename}: {error.strerror}")
        self._open_files.pop()

    def _execute(self, statement: str) -> None:
        if self._variables and "@" in statement and not statement.lower().startswith("var"):
            statement = _VARIABLE.sub(lambda m: self._variables.get(m[0].lower(), m[0]), statement)
        given = parameters(statement)
        if (first := next(given, None)) is None:
            return
        if first.name:
            self._assign(first, given, statement)
            return
        word = first.value.lower()
        command = expand(word, engine.commands())
        if command in ("new", "edit", "batchedit"):
            self._define(command, given, statement)
        elif command in ("more", "m", "~"):
            self._edit("more", given, statement)
        elif command:
            self._command(command, list(given))
        elif word not in vocabulary.DISPLAY_COMMANDS_OF_OTHER_VERSIONS:
            raise unknown("command", first.value, engine.commands())

    def _command(self, command: str, given: list[Parameter]) -> None:
        if command in ("redirect", "compile"):
            self._include(given, stay=command == "compile")
        elif command in ("set", "solve"):
            self._set(given)
        elif command == "cd":
            self._change_folder(given[0].value if given else ".")
        elif command == "var":
            self._variables |= {parameter.name: parameter.value for parameter in given}
        elif command in ("clear", "clearall"):
            engine.run("clear")
            self.places.clear()
        elif command in vocabulary.DRAWING_COMMANDS:
            self._draw(command, given)
        elif command in vocabulary.CIRCUIT_COMMANDS:
            engine.run(" ".join([command, *map(str, given)]))
        elif command in vocabulary.REFUSED_COMMANDS:
            raise InputError(f"{command} {vocabulary.REFUSED_COMMANDS[command]}")

    def _include(self, given: list[Parameter], stay: bool) -> None:
        if not given:
            raise InputError("no file is named")
        folder = self._folder
        self.read(paths.find(given[0].value, folder, ".dss"))
        if not stay:
            self._folder = folder

    def _change_folder(self, written: str) -> None:
        try:
            self._folder = paths.find(written, self._folder)
        except InputError:
            self._note(f"there is no folder {written!r}; files are sought in {self._folder}")

    def _set(self, given: list[Parameter]) -> None:
        for option in named(given, engine.options()):
            if option.name == "mode":
                self.shape_kind = vocabulary.shape_kind(option.value) or self.shape_kind
            elif option.name == "datapath":
                self._change_folder(option.value)
            elif option.name in vocabulary.CIRCUIT_OPTIONS:
                engine.run(f"set {self._with_copied_array(option)}")
            elif option.name not in engine.options():
                raise unknown("option", option.name or option.value, engine.options())

    def _draw(self, command: str, given: list[Parameter]) -> None:
        """Coordinates change no result, so trouble with them is only noted."""
        try:
            if command in ("buscoords", "latlongcoords") and given:
                given = [Parameter("", self._copy(given[0].value))]
            engine.run(" ".join([command, *map(str, given)]))
        except InputError as error:
            self._note(f"{command} is skipped: {error}")

    def _define(self, command: str, given: Iterator[Parameter], statement: str) -> None:
        if (target := next(given, None)) is None:
            raise InputError(f"{command} names no object")
        self._aim_at(target.value)
        if command == "new":
            self.places[target.value.lower()] = self._place
        self._edit(f"{command} {target}", given, statement)

    def _assign(self, first: Parameter, given: Iterator[Parameter], statement: str) -> None:
        """`class.name.property=value`, or `property=value` of the object last named."""
        target, _, name = first.name.rpartition(".")
        if target:
            self._aim_at(target)
        head = f'edit "{target}"' if target else "more"
        self._edit(head, iter([Parameter(name, first.raw), *given]), statement)

    def _aim_at(self, target: str) -> None:
        if "." in target:
            self._kind = target.partition(".")[0].lower()

    def _edit(self, head: str, given: Iterator[Parameter], statement: str) -> None:
        if self._kind in vocabulary.IGNORED_CLASSES:
            return
        if self._kind in vocabulary.CLASSES_THAT_REACH_OUT:
            given = self._confined(list(given))
        elif _ARRAY_FILE.search(statement):
            given = map(self._with_copied_array, given)
        else:
            engine.run(statement)
            return
        engine.run(" ".join([head, *map(str, given)]))

    def _confined(self, given: list[Parameter]) -> Iterator[Parameter]:
        """The parameters, less those that write a file; one that loads a program is refused."""
        for parameter in named(given, engine.properties(self._kind)):
            name, value = parameter.name, parameter.value
            if name in vocabulary.PROGRAM_PROPERTIES:
                if value.lower() not in ("", "none"):
                    raise InputError(f"{self._kind} {name}={value}: a user's DLL is never run")
            elif name in vocabulary.FILE_PROPERTIES:
                yield Parameter(name, self._copy(value, binary=not name.endswith("csvfile")))
            elif not vocabulary.writes_a_file(self._kind, name, value):
                yield self._with_copied_array(parameter)

    def _with_copied_array(self, parameter: Parameter) -> Parameter:
        """The same parameter, but that an array such as `(file=a.csv col=2)` names a copy."""
        if not _ARRAY_FILE.search(parameter.raw):
            return parameter
        source, *rest = parameters(parameter.value)
        copy = Parameter(source.name, self._copy(source.value, binary=source.name != "file"))
        return Parameter(parameter.name, f"[{' '.join(map(str, [copy, *rest]))}]")

    def _copy(self, written: str, binary: bool = False) -> str:
        """The name of a copy in the scratch folder, in the one encoding that the engine reads."""
        path = paths.find(written, self._folder)
        copy = self._scratch / f"data{next(self._copies)}"
        copy.write_bytes(path.read_bytes() if binary else paths.read_script(path).encode())
        return copy.name

    def _note(self, note: str) -> None:
        self.notes.append(f"{self._place}: {note}")

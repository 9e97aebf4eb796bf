"""Finds the files that a script names, as Windows would, and makes them fit for the engine."""

import codecs
import re
from itertools import count
from pathlib import Path, PureWindowsPath

from feederscope.errors import InputError, unknown
from feederscope.files.text import read_text

from .syntax import Parameter, parameters

_FILE = re.compile(r"file\s*=", re.IGNORECASE)
_ARRAY_FILE = re.compile(r"\s*(sng|dbl)?file\s*=", re.IGNORECASE)
_PLAIN_PATH = re.compile(r"[\w /\\:.+#&-]+", re.ASCII)


def names_a_file(statement: str) -> bool:
    return "file" in statement.lower() and bool(_FILE.search(statement))


def read_script(path: Path) -> str:
    """A file's text. Unlike a table, a script may have zero bytes and any code page in comments."""
    try:
        return read_text(path)
    except InputError:
        data = _bytes(path) if path.is_file() else b""
        if not data or data.count(0) > len(data) / 100:
            raise
    return data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"").decode("latin-1")


class Files:
    def __init__(self, scratch: Path) -> None:
        self.folder = Path()
        """Where relative names start."""
        self._scratch = scratch
        self._copies = count()

    def find(self, written: str, suffix: str = "") -> Path:
        """A file, whatever its slashes and letter case. Its `suffix` may be left off."""
        readings = _readings(written)
        for *folders, name in readings:
            for ending in dict.fromkeys(("", suffix)):
                found = _walk(self.folder, (*folders, name + ending))
                if found and not found.is_dir():
                    return found
        parent = _walk(self.folder, readings[0][:-1])
        if parent and (beside := [entry.name for entry in _entries(parent)]):
            raise unknown("file", written, beside)
        raise InputError(f"there is no file {written!r}, looking from {self.folder}")

    def find_folder(self, written: str) -> Path:
        for parts in _readings(written):
            if (found := _walk(self.folder, parts)) and found.is_dir():
                return found
        raise InputError(f"there is no folder {written!r}")

    def readable(self, written: str, binary: bool = False) -> str:
        """A quoted name by which the engine can read a file: its own, or that of a plain copy."""
        path = self.find(written).absolute()
        data = _bytes(path)
        is_plain = binary or (data.isascii() and b"\0" not in data)
        if is_plain and _PLAIN_PATH.fullmatch(str(path)):
            return f'"{path}"'
        copy = self._scratch / f"copy{next(self._copies)}"
        copy.write_bytes(data if is_plain else read_script(path).encode())
        return copy.name

    def with_readable_array(self, parameter: Parameter) -> Parameter:
        """The same parameter, with the file of an array such as `(file=a.csv col=2)` found."""
        if not _ARRAY_FILE.match(parameter.value):
            return parameter
        source, *rest = [*parameters(parameter.value)] or [Parameter("file", "")]
        source = Parameter(source.name, self.readable(source.value, binary=source.name != "file"))
        return Parameter(parameter.name, f"[{' '.join(map(str, [source, *rest]))}]")


def _readings(written: str) -> list[tuple[str, ...]]:
    """A path on a drive of another machine is tried from our folder, by ever shorter tails."""
    path = PureWindowsPath(written.strip())
    if path.drive and not Path(path.anchor).is_absolute():
        return [path.parts[start:] for start in range(1, len(path.parts))] or [(".",)]
    return [tuple(part.replace("\\", "/") for part in path.parts) or (".",)]


def _walk(folder: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        if _exists(folder / part):
            folder /= part
            continue
        matches = sorted(entry for entry in _entries(folder) if entry.name.lower() == part.lower())
        if len(matches) > 1:
            raise InputError(f"{part!r} could be {matches[0]} or {matches[1]}")
        if not matches:
            return None
        folder = matches[0]
    return folder


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []


def _bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error

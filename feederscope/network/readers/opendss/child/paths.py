"""Finds the files that a script names, as Windows would have found them."""

import codecs
from pathlib import Path, PureWindowsPath

from feederscope.errors import InputError, unknown
from feederscope.files.text import read_text


def find(written: str, folder: Path, suffix: str = "") -> Path:
    """The file or folder, whatever its slashes and letter case. `suffix` may be left off."""
    path = PureWindowsPath(written.strip())
    for parts in _readings(path):
        for ending in dict.fromkeys(("", suffix)):
            if found := _walk(folder, (*parts[:-1], parts[-1] + ending), want_file=bool(suffix)):
                return found
    parent = _walk(folder, _readings(path)[0][:-1], want_file=False)
    beside = [entry.name for entry in parent.iterdir()] if parent and parent.is_dir() else []
    if not beside:
        raise InputError(f"cannot find {written!r} from {folder}")
    raise unknown("file", written, beside)


def read_script(path: Path) -> str:
    """A file's text. Unlike a table, a script may have zero bytes and any code page in comments."""
    try:
        return read_text(path)
    except InputError:
        data = path.read_bytes() if path.is_file() else b""
        if not data or data.count(0) > len(data) / 100:
            raise
    return data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"").decode("latin-1")


def _readings(path: PureWindowsPath) -> list[tuple[str, ...]]:
    """A path on a drive of another machine is tried from our folder, by ever shorter tails."""
    if not path.parts:
        return [(".",)]
    if not path.drive or Path(path.anchor).exists():
        return [tuple(part.replace("\\", "/") for part in path.parts)]
    return [path.parts[start:] for start in range(1, len(path.parts))] or [(".",)]


def _walk(folder: Path, parts: tuple[str, ...], want_file: bool) -> Path | None:
    for part in parts:
        if (folder / part).exists():
            folder /= part
            continue
        entries = folder.iterdir() if folder.is_dir() else ()
        matches = sorted(entry for entry in entries if entry.name.lower() == part.lower())
        if len(matches) > 1:
            raise InputError(f"{part!r} could be {matches[0]} or {matches[1]}")
        if not matches:
            return None
        folder = matches[0]
    return None if want_file and folder.is_dir() else folder

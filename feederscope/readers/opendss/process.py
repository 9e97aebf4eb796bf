"""Runs the engine in a child process, where a crash or an endless script can do no harm."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from feederscope.errors import InputError

# `python -c` rather than multiprocessing, which would run the caller's main module again.
# Importing the engine waits idle for 0.1 s, so a thread imports our own modules meanwhile.
_BOOTSTRAP = """
import gc, os, sys
gc.disable()
folder, *arguments = sys.argv[1:6]
sys.path[:] = [folder, *sys.argv[6:]]
from threading import Thread
own = Thread(target=exec, args=["import mmap, pickle, child.files", {}])
own.start()
import dss_python_backend
own.join()
from child.main import main
del sys.path[0]
main(*arguments)
os._exit(0)
"""


class Child:
    """A process that is reading one script."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with ExitStack() as resources:
            scratch = resources.enter_context(tempfile.TemporaryDirectory(prefix="feederscope-"))
            self._output = Path(scratch, "circuit.pickle")
            self._bookmark = Path(scratch, "bookmark")
            here = Path(__file__).resolve()
            arguments = [here.parent, path, scratch, self._output, self._bookmark]
            search_path = [here.parents[3], *(Path(entry).resolve() for entry in sys.path)]
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-S", "-c", _BOOTSTRAP, *map(str, arguments + search_path)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
            )
            resources.enter_context(self._process)
            resources.callback(self._process.kill)
            self._resources = resources.pop_all()

    def close(self) -> None:
        """End the process, and remove its files."""
        self._resources.close()

    def result(self, time_limit_s: float) -> dict[str, Any]:
        """The circuit as the engine parsed it: the arguments of `Parsed.of`."""
        failure = self._wait(time_limit_s)
        if failure or not self._output.exists():
            marked = self._bookmark.read_bytes() if self._bookmark.exists() else b""
            place = marked.partition(b"\0")[0].decode(errors="replace") or self.path
            raise InputError(f"{place}: {failure or 'the OpenDSS engine stopped'}")
        result: dict[str, Any] | InputError = pickle.loads(self._output.read_bytes())
        if isinstance(result, InputError):
            raise result
        return result

    def _wait(self, time_limit_s: float) -> str | None:
        """Why the child failed, if it did."""
        try:
            _, errors = self._process.communicate(timeout=time_limit_s)
        except subprocess.TimeoutExpired:
            return f"the script was not read within {time_limit_s:g} s"
        if not (status := self._process.returncode):
            return None
        said = errors.decode(errors="replace").strip().rpartition("\n")[2]
        return f"the OpenDSS engine crashed ({said or f'exit status {status}'})"


_AHEAD: ContextVar[Child | None] = ContextVar("ahead", default=None)


def reading(path: Path) -> "closing[Child]":
    """A process that reads a script: the one that was started ahead, or else a new one."""
    if (child := _AHEAD.get()) and child.path == path:
        _AHEAD.set(None)
        return closing(child)
    return closing(Child(path))


@contextmanager
def reading_ahead(path: Path) -> Iterator[None]:
    """Start to read a `.dss` file now, so that `reading` it within the block waits less."""
    if path.suffix.lower() != ".dss" or not os.path.isfile(path):  # noqa: PTH113 - never raises
        yield
        return
    with closing(Child(path)) as child:
        token = _AHEAD.set(child)
        try:
            yield
        finally:
            _AHEAD.reset(token)

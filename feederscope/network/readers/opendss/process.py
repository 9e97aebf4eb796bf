"""Runs the engine in a child process, where a crash or an endless script can do no harm."""

import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from feederscope.errors import InputError
from feederscope.network.readers.opendss.parsed import Parsed

# `python -c` rather than multiprocessing, which would run the caller's main module again.
_BOOTSTRAP = """
import sys
folder, *arguments = sys.argv[1:5]
sys.path[:] = [folder, *sys.argv[5:]]
from child.main import main
del sys.path[0]
main(*arguments)
"""


def parse(path: Path, time_limit_s: float) -> Parsed:
    here = Path(__file__).resolve()
    search_path = [str(here.parents[4]), *(str(Path(entry).resolve()) for entry in sys.path)]
    with tempfile.TemporaryDirectory(prefix="feederscope-") as scratch:
        output = Path(scratch, "circuit.pickle")
        arguments = [str(here.parent), str(path), scratch, str(output), *search_path]
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-c", _BOOTSTRAP, *arguments],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=time_limit_s,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"{path}: not read within {time_limit_s:g} s") from None
        if child.returncode or not output.exists():
            said = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            cause = said or f"exit status {child.returncode}"
            raise InputError(f"{path}: the OpenDSS engine failed on this script ({cause})")
        result = pickle.loads(output.read_bytes())
    if isinstance(result, InputError):
        raise result
    return Parsed(**result)

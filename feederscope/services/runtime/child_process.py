"""A module of ours as a child process, which its parent talks to over two pipes.

It is a new interpreter and never a fork, which is unsafe beside threads, and absent on Windows.
"""

import os
import signal
import subprocess
import sys
from typing import BinaryIO


def start_child(module: str) -> subprocess.Popen[bytes]:
    """Run a module, with pipes for its standard input and output."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,  # Ctrl-C is the daemon's
    )


def pipes_to_parent() -> tuple[BinaryIO, BinaryIO]:
    """In the child: its requests and its replies. The first ends when the parent does.

    A service manager may signal every process at once, but the parent stops its children itself.
    """
    for name in signal.Signals.__members__.keys() & {"SIGINT", "SIGTERM", "SIGHUP"}:
        signal.signal(signal.Signals[name], signal.SIG_IGN)
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that no library prints into a reply
    return sys.stdin.buffer, replies


def ending(status: int) -> str:
    """A child's exit status, in words."""
    if status >= 0:
        return f"ended with status {status}"
    return f"was ended by signal {-status} ({signal.strsignal(-status)})"

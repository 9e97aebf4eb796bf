"""The daemon's log."""

import logging
import math
import time

_LIBRARIES = ("asyncua", "mqtt", "pymodbus", "urllib3")
"""Each logs every failed attempt, often with a traceback. We report their failures ourselves."""


def start_logging() -> None:
    """Log to standard error, with times in UTC."""
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("feederscope").setLevel(logging.INFO)
    for library in _LIBRARIES:
        logging.getLogger(library).setLevel(logging.CRITICAL)


class Throttle:
    """Warns at most once a minute, so that a fault that repeats cannot flood the log."""

    def __init__(self, log: logging.Logger, every_s: float = 60.0) -> None:
        self._log, self._every_s = log, every_s
        self._last = -math.inf
        self._unlogged = 0

    def warn(self, message: str, *, traceback: bool = False) -> None:
        if time.monotonic() - self._last < self._every_s:
            self._unlogged += 1
            return
        more = f" (and {self._unlogged} more since the last report)" if self._unlogged else ""
        self._log.warning("%s%s", one_line(message), more, exc_info=traceback)
        self._last, self._unlogged = time.monotonic(), 0


def one_line(text: str) -> str:
    """Text from a file or a peer, with nothing in it that a terminal would obey."""
    return "".join(each if each.isprintable() else " " for each in text)

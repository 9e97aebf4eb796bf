"""The daemon's log."""

import json
import logging
import time
from collections.abc import Callable
from datetime import UTC, datetime

_LIBRARIES = ("asyncua", "hat", "mqtt", "pymodbus", "urllib3")
"""Each logs every failed attempt, often with a traceback. We report their failures ourselves."""
_SHORTEST_HIDDEN = 4
"""Hiding a shorter secret would garble the words around it, and so give it away."""
_MAX_CAUSES = 10
_secrets: tuple[str, ...] = ()


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC)
        return _hidden(f"{time:%Y-%m-%dT%H:%M:%SZ} {record.levelname} {super().format(record)}")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": _hidden(record.getMessage()),
            **getattr(record, "facts", {}),
        }
        if text := self.formatException(record.exc_info) if record.exc_info else record.exc_text:
            line["traceback"] = _hidden(text)
        return json.dumps(line)


class _Forwarder(logging.Handler):
    def __init__(self, send: Callable[[logging.LogRecord], None]) -> None:
        super().__init__()
        self._send = send

    def emit(self, record: logging.LogRecord) -> None:
        self.format(record)  # which leaves the message and the traceback in it, as text
        record.msg, record.args, record.exc_info = record.message, None, None
        self._send(record)


def forward_logs(send: Callable[[logging.LogRecord], None]) -> None:
    """In a child process. Only its parent writes the log, as that knows the format and secrets."""
    logging.basicConfig(level=logging.WARNING, handlers=[_Forwarder(send)])
    logging.getLogger("feederscope").setLevel(logging.INFO)
    logging.captureWarnings(True)


def log_forwarded(record: logging.LogRecord) -> None:
    if (log := logging.getLogger(record.name)).isEnabledFor(record.levelno):
        log.handle(record)


def start_logging(*, as_json: bool = False) -> None:
    """Log to standard error, with times in UTC."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if as_json else _Text())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("feederscope").setLevel(logging.INFO)
    for library in _LIBRARIES:
        logging.getLogger(library).setLevel(logging.CRITICAL)


class Throttle:
    """Warns at most once a minute of each cause, so that a lasting fault cannot flood the log."""

    def __init__(self, log: logging.Logger, every_s: float = 60.0) -> None:
        self._log, self._every_s = log, every_s
        self._logged_at: dict[str, float] = {}
        self._unlogged = 0

    def warn(self, message: str, *, cause: str = "", traceback: bool = False) -> None:
        now = time.monotonic()
        recent = {key: at for key, at in self._logged_at.items() if now - at < self._every_s}
        if cause in recent or len(recent) >= _MAX_CAUSES:
            self._unlogged += 1
            return
        more = f" (and {self._unlogged} more since the last report)" if self._unlogged else ""
        self._log.warning("%s%s", one_line(message), more, exc_info=traceback)
        self._logged_at, self._unlogged = recent | {cause: now}, 0


def one_line(text: str) -> str:
    """Text from a file or a peer, with nothing in it that a terminal would obey, and no secret."""
    return "".join(each if each.isprintable() else " " for each in _hidden(text))


def hide(secret: str) -> None:
    """Keep a secret out of the log and the API, even where a peer's error message repeats it."""
    global _secrets
    if len(secret) >= _SHORTEST_HIDDEN:
        _secrets = tuple(sorted({*_secrets, secret}, key=len, reverse=True))


def _hidden(text: str) -> str:
    for secret in _secrets:
        text = text.replace(secret, "[secret]")
    return text

"""Serving the API from the daemon's own event loop."""

import asyncio
import errno
import ipaddress
import logging
import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn
from fastapi import FastAPI

from feederscope.errors import InputError
from feederscope.services.config import HttpSettings

_log = logging.getLogger(__name__)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to whoever runs the daemon."""
        yield


def listen(settings: HttpSettings) -> socket.socket:
    """Bind here, because uvicorn ends the process when it cannot."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        known = error.errno in errno.errorcode
        cause = os.strerror(error.errno or 0) if known else "the host name is not known"
        raise InputError(
            f"cannot listen on {settings.host}:{settings.port}: {cause}; "
            "choose another port or host under [http]"
        ) from error
    if not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
        _log.warning("anyone who can reach %s can read the feeders' state", url_of(listener))
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@asynccontextmanager
async def serving(app: FastAPI, listener: socket.socket) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=1,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await task

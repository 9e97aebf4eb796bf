"""The standard's four ways to reach a stream: TCP, UDP, TCP with UDP data, and spontaneous UDP."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from feederscope.adapters.settings import Host, Port, Settings

_MOST_WAITING_READS = 1000


class Wire(NamedTuple):
    send: Callable[[bytes], None]
    receive: Callable[[], Awaitable[bytes]]


class StreamSettings(Settings):
    """A PMU, or a concentrator of many."""

    host: Host
    port: Port = 4712
    idcode: int = Field(ge=0, le=0xFFFF)
    transport: Literal["tcp", "udp", "tcp_udp", "spontaneous"] = "tcp"
    data_port: Port | None = None
    """The UDP port of this machine to which the device has been told to send."""

    @model_validator(mode="after")
    def _data_port(self) -> Self:
        if self.transport in ("tcp_udp", "spontaneous") and self.data_port is None:
            raise ValueError(f"the transport {self.transport} needs a data_port")
        if self.transport == "tcp" and self.data_port is not None:
            raise ValueError('a data_port goes with UDP; did you mean transport = "tcp_udp"?')
        return self

    def __str__(self) -> str:
        return f"stream {self.idcode} at {self.host}:{self.port}"

    @asynccontextmanager
    async def open(self, timeout_s: float) -> AsyncIterator[Wire]:
        loop, inlet = asyncio.get_running_loop(), _Inlet()
        with ExitStack() as transports:
            async with asyncio.timeout(timeout_s):
                if self.transport != "tcp":
                    udp, peer = await self._listen(inlet)
                    transports.callback(udp.close)
                if self.transport in ("tcp", "tcp_udp"):
                    tcp, _ = await loop.create_connection(lambda: inlet, self.host, self.port)
                    transports.callback(tcp.close)

            def send(frame: bytes) -> None:
                if self.transport == "udp":
                    udp.sendto(frame, peer)
                elif self.transport != "spontaneous":
                    tcp.write(frame)

            yield Wire(send, inlet.receive)

    async def _listen(self, inlet: "_Inlet") -> tuple[asyncio.DatagramTransport, Any]:
        """On the one interface that leads to the device, and for its datagrams alone."""
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(self.host, self.port, type=socket.SOCK_DGRAM)
        family, _, _, _, peer = found[0]
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(peer)  # sends nothing
            local = probe.getsockname()[0], self.data_port or 0
        inlet.sender = peer[0]
        udp, _ = await loop.create_datagram_endpoint(lambda: inlet, local, family=family)
        return udp, peer


class _Inlet(asyncio.Protocol, asyncio.DatagramProtocol):
    def __init__(self) -> None:
        self.sender: object = None
        self._reads: asyncio.Queue[bytes | Exception] = asyncio.Queue()

    async def receive(self) -> bytes:
        if isinstance(read := await self._reads.get(), Exception):
            raise read
        return read

    def data_received(self, data: bytes) -> None:
        if self._reads.qsize() < _MOST_WAITING_READS:
            self._reads.put_nowait(data)

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if addr[0] == self.sender:
            self.data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._reads.put_nowait(exc or ConnectionError("the device closed the connection"))

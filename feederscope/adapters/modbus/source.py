"""Polling a Modbus TCP device, or the units behind a gateway."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing
from typing import ClassVar, Literal

from pydantic import Field
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusIOException

from feederscope.adapters.modbus.registers import Block, Register, parse_register, plan_reads
from feederscope.adapters.settings import Host, Port, Seconds, Settings
from feederscope.adapters.source import Batch, Dropped, Sample
from feederscope.estimator.readings import Quality
from feederscope.files.table import Row

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    6: "device busy",
    10: "gateway path unavailable",
    11: "no response behind the gateway",
}


class ModbusSettings(Settings):
    protocol: Literal["modbus"]
    host: Host
    port: Port = 502
    unit: int = Field(default=1, ge=0, le=255)
    poll_s: Seconds = 1.0
    timeout_s: Seconds = 2.0

    columns: ClassVar[tuple[str, ...]] = ("unit", "type", "order")

    def signal(self, row: Row) -> Register:
        return parse_register(row, self.unit)

    @asynccontextmanager
    async def connect(self, signals: Sequence[Register]) -> AsyncIterator[AsyncIterator[Batch]]:
        blocks = plan_reads(signals)
        client = AsyncModbusTcpClient(
            self.host, port=self.port, timeout=self.timeout_s, retries=0, reconnect_delay=0
        )
        client.set_max_no_responses(2 * len(blocks))  # `_poll` judges when the link is dead
        with closing(client):
            if not await client.connect():
                raise ConnectionError(f"cannot connect to {self.host}:{self.port}")
            yield self._batches(client, blocks)

    async def _batches(
        self, client: AsyncModbusTcpClient, blocks: Sequence[Block]
    ) -> AsyncIterator[Batch]:
        silent: list[int] = []
        while True:
            due = time.monotonic() + self.poll_s
            async for batch in self._poll(client, blocks, silent):
                yield batch
            await asyncio.sleep(due - time.monotonic())

    async def _poll(
        self, client: AsyncModbusTcpClient, blocks: Sequence[Block], silent: list[int]
    ) -> AsyncIterator[Batch]:
        """Read every block once. `silent` units take turns, so that all cost a poll one timeout."""
        del silent[:1]
        answered = False
        for block in blocks:
            if block.unit in silent:
                continue
            try:
                batch = await _read(client, block)
                answered = True
            except ModbusIOException:
                silent.append(block.unit)
                batch = [Dropped(f"{block}: no answer in {self.timeout_s:g} s")]
            yield batch
        if not answered:
            raise TimeoutError(f"no answer from {self.host}:{self.port} in {self.timeout_s:g} s")


async def _read(client: AsyncModbusTcpClient, block: Block) -> Batch:
    request = {
        "holding": client.read_holding_registers,
        "input": client.read_input_registers,
        "coil": client.read_coils,
        "discrete": client.read_discrete_inputs,
    }[block.table]
    count = block.stop - block.start
    reply = await request(block.start, count=count, device_id=block.unit)
    arrival_s = time.time()
    if reply.isError():
        cause = _EXCEPTIONS.get(reply.exception_code, "refused")
        return [Dropped(f"{block}: {cause} (exception {reply.exception_code})")]
    words = reply.registers or reply.bits[:count]  # bits are padded to whole bytes
    if len(words) != count:
        return [Dropped(f"{block}: the reply has {len(words)} values, not {count}")]
    samples = []
    for register in block.registers:
        value = register.value(words[register.start - block.start : register.stop - block.start])
        quality: Quality = "good" if math.isfinite(value) else "bad"
        samples.append(Sample(register.key, value, quality, math.nan, arrival_s, arrival_s))
    return samples

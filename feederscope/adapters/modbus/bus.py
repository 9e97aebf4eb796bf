"""One connection to a device, gateway or serial line, shared by all who use it.

A serial port opens only once, and many devices take only one TCP connection.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Hashable, Sequence
from contextlib import asynccontextmanager

from pymodbus.client import ModbusBaseClient
from pymodbus.exceptions import ModbusIOException
from pymodbus.pdu import ModbusPDU

from feederscope.adapters.modbus.registers import Block, Register

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    6: "device busy",
    10: "gateway path unavailable",
    11: "no response behind the gateway",
}
_NEVER = 1 << 30


class RefusedError(Exception):
    """The unit answered, but not with what was asked for."""


class Bus:
    """One request at a time. A unit that does not answer raises TimeoutError."""

    def __init__(self, client: ModbusBaseClient, timeout_s: float, *, numbered: bool) -> None:
        client.set_max_no_responses(_NEVER)  # the poll judges when the link is dead
        self.client, self.users, self.turn = client, 0, asyncio.Lock()
        self._timeout_s, self._numbered = timeout_s, numbered
        self._owing: set[int] = set()

    async def read(self, block: Block) -> Sequence[int]:
        async with self.turn:
            await self._resynchronise(block)
            reply = _accepted(await self._ask(block))
        count = block.stop - block.start
        words = reply.registers or reply.bits[:count]  # bits are padded to whole bytes
        if len(words) != count:
            raise RefusedError(f"the reply has {len(words)} values, not {count}")
        return words

    async def write(self, register: Register, words: list[int]) -> None:
        """With function 5 for a coil, 6 for one register and 16 for more."""
        client, start, unit = self.client, register.start, register.unit
        async with self.turn:
            await self._resynchronise(Block.of(register))
            async with self._expecting(unit):
                if register.table == "coil":
                    reply = await client.write_coil(start, bool(words[0]), device_id=unit)
                elif len(words) == 1:
                    reply = await client.write_register(start, words[0], device_id=unit)
                else:
                    reply = await client.write_registers(start, words, device_id=unit)
        _accepted(reply)

    async def _resynchronise(self, block: Block) -> None:
        """An RTU frame has no transaction id, so a late reply looks like the next one.

        After a timeout, the unit's first reply is thrown away, and so is any that follows it.
        """
        if block.unit in self._owing:
            await self._ask(block)
            await asyncio.sleep(self._timeout_s)
            self._owing.discard(block.unit)

    async def _ask(self, block: Block) -> ModbusPDU:
        request = {
            "holding": self.client.read_holding_registers,
            "input": self.client.read_input_registers,
            "coil": self.client.read_coils,
            "discrete": self.client.read_discrete_inputs,
        }[block.table]
        async with self._expecting(block.unit):
            return await request(block.start, count=block.stop - block.start, device_id=block.unit)

    @asynccontextmanager
    async def _expecting(self, unit: int) -> AsyncIterator[None]:
        try:
            yield
        except ModbusIOException:
            if not self._numbered:
                self._owing.add(unit)
            raise TimeoutError(f"no answer in {self._timeout_s:g} s") from None


_open: dict[Hashable, Bus] = {}


@asynccontextmanager
async def shared(place: str, identity: Hashable, make: Callable[[], Bus]) -> AsyncIterator[Bus]:
    """The bus of this identity, which closes when its last user leaves."""
    key = asyncio.get_running_loop(), identity
    if key not in _open:
        _open[key] = make()
    bus = _open[key]
    bus.users += 1
    try:
        async with bus.turn:
            if not (bus.client.connected or await bus.client.connect()):
                raise ConnectionError(f"cannot connect to {place}")
        yield bus
    finally:
        bus.users -= 1
        if not bus.users:
            _open.pop(key).client.close()


def _accepted(reply: ModbusPDU) -> ModbusPDU:
    if reply.isError():
        cause = _EXCEPTIONS.get(reply.exception_code, "refused")
        raise RefusedError(f"{cause} (exception {reply.exception_code})")
    return reply

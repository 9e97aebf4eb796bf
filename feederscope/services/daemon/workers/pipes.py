"""Messages between two processes, as pickles on a pipe."""

import copyreg
import io
import pickle
from collections.abc import Callable
from typing import IO, Any

from feederscope.network.compiled.circuit import Circuit

_Reduced = tuple[Callable[..., Any], tuple[Any, ...]]


def send_request(pipe: IO[bytes], message: object) -> None:
    """A circuit's caches cannot travel, so the worker compiles its network again."""
    _send(pipe, message, lambda circuit: (Circuit, (circuit.network,)))


def send_reports(pipe: IO[bytes], message: object) -> None:
    """An operating point leaves its circuit behind, as the daemon has its own."""
    _send(pipe, message, lambda _: (type(None), ()))


def receive(pipe: IO[bytes]) -> Any:
    """Raises EOFError once the other process has ended, even within a message."""
    size = int.from_bytes(pipe.read(8), "little")
    if not size or len(data := pipe.read(size)) < size:
        raise EOFError
    return pickle.loads(data)


def _send(pipe: IO[bytes], message: object, of_circuit: Callable[[Circuit], _Reduced]) -> None:
    pickler = pickle.Pickler(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = {**copyreg.dispatch_table, Circuit: of_circuit}
    pickler.dump(message)
    pipe.write(buffer.tell().to_bytes(8, "little"))
    pipe.write(buffer.getbuffer())
    pipe.flush()

"""Pausing the garbage collector while a command starts."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Modules and a model are a million objects that all stay in use, so searching them is idle."""
    atexit.register(gc.freeze)  # Nor need they be searched when the process ends.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # With the next line, this moves them to the oldest generation.
        gc.unfreeze()
        gc.enable()

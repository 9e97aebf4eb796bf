"""Reads OpenDSS scripts. The DSS-Extensions engine parses them, and we solve them."""

from pathlib import Path
from typing import TYPE_CHECKING

from feederscope.readers.opendss import process

if TYPE_CHECKING:
    from feederscope.network.model.network import Network

__all__ = ["read_opendss"]


def read_opendss(path: str | Path, time_limit_s: float = 300.0) -> "Network":
    """The circuit that a script defines, with taps and switches as the script set them."""
    with process.reading(Path(path)) as child:
        # Imported while the child is at work.
        from feederscope.readers.opendss.conversion import convert

        return convert(child.result(time_limit_s))

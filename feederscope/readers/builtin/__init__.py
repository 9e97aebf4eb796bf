"""Networks that need no file.

The IEEE feeders are folders of tables beside this file. Their data are those of the IEEE PES
Test Feeder Working Group (W. H. Kersting, Radial distribution test feeders, 1991 and 2001).
"""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from feederscope.network.model.network import Network


def _demo() -> "Network":
    from feederscope.readers.builtin.demo import demo_network

    return demo_network()


def _ieee_feeder(name: str) -> "Network":
    from feederscope.readers.tables import read_tables

    return read_tables(Path(__file__).parent / name)


BUILTIN: Mapping[str, Callable[[], "Network"]] = {
    "demo": _demo,
    **{name: partial(_ieee_feeder, name) for name in ("ieee13", "ieee34", "ieee123")},
}

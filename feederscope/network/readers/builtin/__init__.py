"""Networks that need no file."""

from collections.abc import Callable, Mapping

from feederscope.network.model import Network
from feederscope.network.readers.builtin.demo import demo_network

BUILTIN: Mapping[str, Callable[[], Network]] = {"demo": demo_network}

"""Programs that share no code with us. Without one, its tests are skipped."""

import asyncio
import os
import shutil
from pathlib import Path

import pytest

NODE_MODULES = Path(__file__).parents[2] / ".tools/node/node_modules"


def program(name, package=None):
    return shutil.which(name) or pytest.skip(f"needs Debian's {package or name} package")


async def start(*command, **environment):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
    return await asyncio.create_subprocess_exec(
        *map(str, command), env=os.environ | environment, **pipes
    )


async def run(*command, feed=b"", **environment):
    process = await start(*command, **environment)
    output, errors = await process.communicate(feed)
    assert process.returncode == 0, (output + errors).decode()
    return output.decode()


def node(package):
    """The command, and the environment in which it finds the package."""
    if not (NODE_MODULES / package).is_dir():
        pytest.skip(f"needs npm's {package} in .tools/node, where .ci/run installs it")
    return program("node", "nodejs"), {"NODE_PATH": str(NODE_MODULES)}

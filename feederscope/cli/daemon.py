"""The command that runs the control-room daemon."""

import argparse
import os
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from feederscope.adapters.results import Result


def add_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add each command, with its function as the default of `run`."""
    about = "run the control-room daemon until SIGTERM or Ctrl-C"
    run = commands.add_parser("run", help=about, description=about)
    run.add_argument("config", metavar="CONFIG", type=Path, help="the daemon's TOML file")
    run.add_argument("--verbose", action="store_true", help="print a line for every result")
    run.add_argument("--log", choices=("text", "json"), default="text", help="the log's format")
    run.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    import asyncio

    from feederscope.services.logs import start_logging
    from feederscope.services.serve import serve

    start_logging(as_json=arguments.log == "json")
    asyncio.run(serve(arguments.config, [_show] if arguments.verbose else [], _show_url))
    if any(thread.daemon for thread in threading.enumerate()):
        # A solve or a sink outlasted the stop. Our files are closed, and tearing the interpreter
        # down under it could crash.
        sys.stderr.flush()
        os._exit(0)
    return 0


def _show_url(url: str) -> None:
    print(f"feederscope is serving {url}", flush=True)


def _show(result: "Result") -> None:
    from feederscope.services.summary import describe

    print(describe(result), flush=True)

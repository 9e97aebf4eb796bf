"""The command line. Only the chosen command's module is imported, so `--help` is quick."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from feederscope.cli import options
from feederscope.cli.garbage import collector_paused
from feederscope.errors import InputError, SolveError
from feederscope.readers.opendss.process import reading_ahead

_COMMANDS = {
    "demo": "run the lab and the daemon together on a built-in network",
    "lab": "emulate the SCADA system of any network",
    "run": "run the control-room daemon until SIGTERM or Ctrl-C",
    "replay": "run recorded readings through the daemon's cycle",
    "probe": "show each point's live raw and scaled value, quality and age",
    "check": "list every problem in a network or a configuration",
    "powerflow": "solve the three-phase load flow",
    "estimate": "estimate the state at each time in a file of readings",
    "calibrate": "find the errors in the model, from many scans",
    "harmonics": "solve the harmonics, and screen them by IEEE 519",
    "meters": "rank the next meters by the uncertainty that each removes",
    "optimize": "find the least action that clears all violations",
    "schedule": "schedule taps, DERs and demand through a day",
    "reconfigure": "switch for the least losses, or restore load",
    "grafana": "install the Grafana dashboards",
    "compile": "compile the solvers now, so that no later run waits for it",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 when done, 1 with no valid answer, 2 for bad input."""
    # The matrices are small, and BLAS threads would only wait for each other and for ours.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if logging.lastResort:
        logging.lastResort.setFormatter(logging.Formatter("feederscope: warning: %(message)s"))
    words = sys.argv[1:] if argv is None else argv
    try:
        # A network is a command's first argument. Its reader runs while the command is imported.
        with reading_ahead(Path(*words[1:2])):
            with collector_paused():
                arguments = _parse(words)
            with options.conventions(arguments).applied():
                status: int = arguments.run(arguments)
    except InputError as error:
        for problem in error.problems:
            print(f"feederscope: {problem}", file=sys.stderr)
        return 2
    except SolveError as error:
        print(f"feederscope: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return status


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="feederscope", description="An open distribution management service."
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, job in _COMMANDS.items():
        command = commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.")
        if name in argv[:1]:
            module = import_module(f"feederscope.cli.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
            if name not in ("demo", "grafana", "compile"):
                options.add_convention_flags(command)
    return parser.parse_args(argv)

"""The commands that study a network from files. Each one's module loads when it runs."""

import argparse
import math
from importlib import import_module
from pathlib import Path
from typing import TypeAlias

_Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_NETWORK = "an OpenDSS script, a folder of CSV tables, a MATPOWER case, or 'demo'"


def add_commands(commands: _Commands) -> None:
    """Add each command, with its function as the default of `run`."""
    check = _study(commands, "check", "list every problem in a network or a configuration")
    check.add_argument(
        "network", metavar="CONFIG_OR_NETWORK", help=f"a daemon's .toml file, or {_NETWORK}"
    )

    powerflow = _study(commands, "powerflow", "solve the three-phase load flow")
    powerflow.add_argument("network", metavar="NETWORK", help=_NETWORK)
    powerflow.add_argument(
        "--load-scale", type=_not_negative, default=1.0, metavar="X", help="multiply the loads"
    )
    for verb in ("open", "close"):
        powerflow.add_argument(
            f"--{verb}",
            action="append",
            default=[],
            metavar="ELEMENT",
            help=f"{verb} a switch, line, transformer or capacitor; may be repeated",
        )

    estimate = _study(commands, "estimate", "estimate the state at each time in a file of readings")
    estimate.add_argument("network", metavar="NETWORK", help=_NETWORK)
    estimate.add_argument("readings", metavar="READINGS", type=Path, help="a CSV table")
    estimate.add_argument(
        "--pseudo-sigma",
        type=_positive,
        default=0.3,
        metavar="X",
        help="relative deviation of the loads that have no reading (default 0.3)",
    )
    estimate.add_argument(
        "--timezone", metavar="ZONE", help="of times with no offset, such as UTC or Europe/Madrid"
    )

    optimize = _study(commands, "optimize", "find the least action that clears all violations")
    optimize.add_argument("network", metavar="NETWORK", help=_NETWORK)
    optimize.add_argument("study", metavar="STUDY.toml", type=Path, help="limits and controls")


def _study(commands: _Commands, name: str, job: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the results in this folder")
    parser.add_argument("--ders", type=Path, metavar="FILE", help="add the DERs of this table")
    parser.set_defaults(run=lambda given: import_module(f"feederscope.cli.{name}").run(given))
    return parser


def _not_negative(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of 0 or more")
    return value


def _positive(text: str) -> float:
    if (value := _not_negative(text)) == 0:
        raise argparse.ArgumentTypeError("must be above 0")
    return value

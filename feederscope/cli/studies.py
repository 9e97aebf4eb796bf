"""The commands that study a network from files. Each one's module loads when it runs."""

import argparse
from importlib import import_module
from pathlib import Path
from typing import TypeAlias

from feederscope.cli.numbers import count, not_negative, positive

_Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_NETWORK = "an OpenDSS script, a folder of CSV tables, a MATPOWER case, or 'demo'"
_ZONE = "of times with no offset, such as UTC or Europe/Madrid"


def add_commands(commands: _Commands) -> None:
    """Add each command, with its function as the default of `run`."""
    check = _study(commands, "check", "list every problem in a network or a configuration")
    check.add_argument(
        "network", metavar="CONFIG_OR_NETWORK", help=f"a daemon's .toml file, or {_NETWORK}"
    )

    powerflow = _study(commands, "powerflow", "solve the three-phase load flow")
    powerflow.add_argument("network", metavar="NETWORK", help=_NETWORK)
    powerflow.add_argument(
        "--load-scale", type=not_negative, default=1.0, metavar="X", help="multiply the loads"
    )
    for verb in ("open", "close"):
        powerflow.add_argument(
            f"--{verb}",
            action="append",
            default=[],
            metavar="ELEMENT",
            help=f"{verb} a switch, line, transformer or capacitor; may be repeated",
        )
    _add_time_series(powerflow)

    estimate = _study(commands, "estimate", "estimate the state at each time in a file of readings")
    estimate.add_argument("network", metavar="NETWORK", help=_NETWORK)
    estimate.add_argument("readings", metavar="READINGS", type=Path, help="a CSV table")
    estimate.add_argument(
        "--pseudo-sigma",
        type=positive,
        default=0.3,
        metavar="X",
        help="relative deviation of the loads that have no reading (default 0.3)",
    )
    estimate.add_argument(
        "--no-pseudo", action="store_true", help="use meters alone, and name what is unobservable"
    )
    estimate.add_argument(
        "--shapes", action="store_true", help="expect the model's load shapes at each scan's time"
    )
    estimate.add_argument(
        "--details", action="store_true", help="also write observability.csv and statuses.csv"
    )
    estimate.add_argument("--timezone", metavar="ZONE", help=_ZONE)

    _add_harmonics(commands)

    meters = _study(commands, "meters", "rank the next meters by the uncertainty that each removes")
    meters.add_argument("network", metavar="NETWORK", help=_NETWORK)
    meters.add_argument(
        "--readings", metavar="FILE", type=Path, help="readings from the meters already installed"
    )
    meters.add_argument("--count", type=count, default=10, help="how many to choose (default 10)")
    meters.add_argument("--pseudo-sigma", type=positive, default=0.3, metavar="X")
    meters.add_argument("--timezone", metavar="ZONE", help=_ZONE)

    optimize = _study(commands, "optimize", "find the least action that clears all violations")
    optimize.add_argument("network", metavar="NETWORK", help=_NETWORK)
    optimize.add_argument("study", metavar="STUDY.toml", type=Path, help="limits and controls")
    _add_schedule(commands)

    reconfigure = _study(commands, "reconfigure", "switch for the least losses, or restore load")
    reconfigure.add_argument("network", metavar="NETWORK", help=_NETWORK)
    reconfigure.add_argument("study", metavar="STUDY.toml", type=Path, nargs="?", help="optional")
    reconfigure.add_argument(
        "--fault",
        action="append",
        default=[],
        metavar="ELEMENT",
        help="isolate this bus or element and restore the rest; may be repeated",
    )


def _add_harmonics(commands: _Commands) -> None:
    parser = _study(commands, "harmonics", "solve the harmonics, and screen them by IEEE 519")
    parser.add_argument("network", metavar="NETWORK", help=_NETWORK)
    parser.add_argument("--spectra", type=Path, metavar="FILE", help="what each device emits")
    parser.add_argument("--max-order", type=positive, default=50, metavar="H", help="default 50")
    parser.add_argument("--load-scale", type=not_negative, default=1.0, metavar="X")
    parser.add_argument("--scan-step", type=positive, default=0.2, metavar="H", help="default 0.2")
    for flag, metavar, job in (
        ("--pcc", "ELEMENT[:TERMINAL][=AMPS]", "screen the current here, for this maximum demand"),
        ("--scan", "BUS", "scan the impedance here"),
        ("--open", "ELEMENT", "open this first"),
        ("--close", "ELEMENT", "close this first"),
    ):
        job += "; may be repeated"
        parser.add_argument(flag, action="append", default=[], metavar=metavar, help=job)


def _add_schedule(commands: _Commands) -> None:
    parser = _study(commands, "schedule", "schedule taps, DERs and demand through a day")
    add = parser.add_argument
    add("network", metavar="NETWORK", help=_NETWORK)
    add("study", metavar="STUDY.toml", type=Path, help="limits, controls and the horizon")
    add("--hosting-capacity", action="store_true", help="find how much PV each control lets in")
    add("--profile", type=Path, metavar="FILE", help="in place of the study's")
    add("--time-limit", type=positive, metavar="S", help="then give the best schedule so far")
    add("--timezone", metavar="ZONE", help=_ZONE)
    past = parser.add_argument_group("a day that has passed")
    source = past.add_mutually_exclusive_group()
    source.add_argument("--history", type=Path, metavar="FILE", help="the daemon's history")
    source.add_argument("--recording", type=Path, metavar="FILE", help="or a table of readings")
    past.add_argument("--config", type=Path, help="the daemon's file, which a recording needs")
    past.add_argument("--feeder", metavar="NAME", help="where the file holds several")
    past.add_argument("--start", metavar="TIME", help="default: the first estimate")


def _add_time_series(powerflow: argparse.ArgumentParser) -> None:
    group = powerflow.add_argument_group("time series")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--profile", type=Path, metavar="FILE", help="solve each row of this table")
    source.add_argument("--shapes", action="store_true", help="follow the model's load shapes")
    group.add_argument("--step-s", type=positive, metavar="S", help="default: the shapes' own")
    group.add_argument("--hours", type=positive, metavar="H", help="default: the shapes' period")
    group.add_argument("--start-hour", type=not_negative, default=0.0, metavar="H")
    group.add_argument("--timezone", metavar="ZONE", help=_ZONE)
    group.add_argument("--series-only", action="store_true", help="write one row a step, no more")


def _study(commands: _Commands, name: str, job: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the results in this folder")
    parser.add_argument("--ders", type=Path, metavar="FILE", help="add the DERs of this table")
    parser.set_defaults(run=lambda given: import_module(f"feederscope.cli.{name}").run(given))
    return parser

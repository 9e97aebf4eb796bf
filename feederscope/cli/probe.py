"""The probe command: what each point reads now, for commissioning."""

import argparse
from pathlib import Path

from feederscope.cli.numbers import not_negative


def add_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    about = "show each point's live raw and scaled value, quality and age"
    probe = commands.add_parser("probe", help=about, description=about)
    add = probe.add_argument
    add("config", metavar="CONFIG", type=Path, help="the daemon's TOML file")
    add("--source", metavar="NAME", help="only the points of this source")
    add("--element", metavar="PATTERN", default="*", help="only the points of these elements")
    add(
        "--wait",
        metavar="S",
        type=not_negative,
        default=5.0,
        help="how long to wait for all (default 5)",
    )
    add("--watch", action="store_true", help="show them again every --wait seconds, until Ctrl-C")
    add("--decode", action="store_true", help="add every decoding of each Modbus point's registers")
    add("--register", metavar="ADDRESS", help="instead, decode one register, such as holding:100")
    add("--unit", metavar="N", type=int, help="of --register; by default its source's")
    probe.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from feederscope.cli.probe_view import run

    return run(arguments)

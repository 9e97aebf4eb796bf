"""The commands that emulate a SCADA system: demo and lab."""

import argparse
import logging
import os
import shlex
import sys
from pathlib import Path

from feederscope.cli.numbers import not_negative, port
from feederscope.errors import InputError


def add_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add each command, with its function as the default of `run`."""
    about = "run the lab and the daemon together on a built-in network"
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument(
        "--port", type=port, metavar="P", help="of the web page (default: 8750, or a free one)"
    )
    demo.set_defaults(run=_demo)

    about = "emulate the SCADA system of any network"
    lab = commands.add_parser("lab", help=about, description=about)
    lab.add_argument("config", metavar="CONFIG", help="a lab's TOML file; with --write, a network")
    lab.add_argument(
        "--write",
        type=Path,
        metavar="DIR",
        help="first write the files that DIR lacks: lab.toml, daemon.toml and the point list",
    )
    lab.add_argument("--ders", type=Path, metavar="FILE", help="a DER table to add to the network")
    lab.set_defaults(run=_lab)

    for command in (demo, lab):
        command.add_argument(
            "--duration",
            type=not_negative,
            metavar="S",
            help="stop this many seconds after starting",
        )


def _demo(arguments: argparse.Namespace) -> int:
    from feederscope.services.config import HttpSettings
    from feederscope.simulators.demo import run_demo
    from feederscope.simulators.process import run_until_signal
    from feederscope.simulators.servers.base import free_port

    port = free_port(HttpSettings().port) if arguments.port is None else arguments.port
    run_until_signal(run_demo(port, arguments.duration, _show), logging.WARNING)
    return 0


def _lab(arguments: argparse.Namespace) -> int:
    from feederscope.simulators.bench import load_bench
    from feederscope.simulators.process import run_lab, run_until_signal
    from feederscope.simulators.starter import start_from_config, start_from_network

    given, folder = arguments.config, arguments.write
    is_config = given.lower().endswith(".toml")
    if is_config and arguments.ders:
        raise InputError(f"--ders goes with a network; in {given}, set the key ders")
    if folder is None and not is_config:
        raise InputError(f"{given}: is not a .toml file; for a network, add --write DIR")
    if folder is None:
        bench = load_bench(Path(given))
    else:
        if is_config:
            bench, files, daemon = start_from_config(Path(given), folder)
        else:
            bench, files, daemon = start_from_network(given, arguments.ders, folder)
        for path, is_new in files.items():
            _show(f"wrote {path}" if is_new else f"kept {path}, which was there already")
        _show(f"In another terminal: feederscope run {shlex.quote(str(daemon))}")
    for note in bench.circuit.network.notes:
        _show(f"note: {note}")
    if arguments.duration != 0:
        run_until_signal(run_lab(bench, arguments.duration, _show))
    return 0


def _show(line: str) -> None:
    """The servers go on if whatever reads our output has gone."""
    from feederscope.services.logs import one_line

    try:
        print(one_line(line), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

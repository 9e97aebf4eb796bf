"""The `powerflow` command: solve the three-phase load flow."""

import argparse
from pathlib import Path

from feederscope.cli import options
from feederscope.cli.commands import snapshot
from feederscope.cli.garbage import collector_paused
from feederscope.cli.study import read_study_network
from feederscope.errors import InputError
from feederscope.powerflow import PowerFlow


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_study_arguments(parser)
    parser.add_argument(
        "--load-scale",
        type=options.not_negative,
        default=1.0,
        metavar="X",
        help="multiply the loads",
    )
    for verb in ("open", "close"):
        parser.add_argument(
            f"--{verb}",
            action="append",
            default=[],
            metavar="ELEMENT",
            help=f"{verb} a switch, line, transformer or capacitor; may be repeated",
        )
    _add_time_series(parser)


def _add_time_series(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("time series")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--profile", type=Path, metavar="FILE", help="solve each row of this table")
    source.add_argument("--shapes", action="store_true", help="follow the model's load shapes")
    group.add_argument(
        "--step-s", type=options.positive, metavar="S", help="default: the shapes' own"
    )
    group.add_argument(
        "--hours", type=options.positive, metavar="H", help="default: the shapes' period"
    )
    group.add_argument(
        "--start-hour",
        type=options.not_negative,
        default=0.0,
        metavar="H",
        help="the first hour (default 0)",
    )
    group.add_argument("--series-only", action="store_true", help="write one row a step, no more")


def run(arguments: argparse.Namespace) -> int:
    if not arguments.shapes and (arguments.step_s or arguments.hours or arguments.start_hour):
        raise InputError("--step-s, --hours and --start-hour go with --shapes")
    with collector_paused():
        flow = PowerFlow(read_study_network(arguments))
        point = snapshot.operating_point(flow.circuit, arguments)
        if not (arguments.profile or arguments.shapes):
            return snapshot.run(arguments, flow, point)
    from feederscope.cli.commands import timeseries

    return timeseries.run(arguments, flow, point)

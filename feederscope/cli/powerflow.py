"""feederscope powerflow"""

import argparse

from feederscope.cli import timeseries
from feederscope.cli.report import STATE_TABLES, Report, describe, figures, say
from feederscope.errors import InputError, listed
from feederscope.files.problems import Problems
from feederscope.network.circuit import Circuit
from feederscope.network.point import OperatingPoint
from feederscope.network.readers import read_network
from feederscope.powerflow import PowerFlow, State


def run(arguments: argparse.Namespace) -> int:
    flow = PowerFlow(read_network(arguments.network, arguments.ders))
    point = operating_point(flow.circuit, arguments)
    if not arguments.shapes and (arguments.step_s or arguments.hours or arguments.start_hour):
        raise InputError("--step-s, --hours and --start-hour go with --shapes")
    if arguments.profile or arguments.shapes:
        return timeseries.run(arguments, flow, point)
    with Report(arguments, "powerflow", ("series.csv", *STATE_TABLES)) as report:
        report.introduce(flow.circuit.network)
        state = flow.solve_at(point)
        report.summary |= {"load_scale": arguments.load_scale} | figures(state)
        describe(report.summary)
        _describe_devices(state)
        report.state_tables(state)
    return 0


def operating_point(circuit: Circuit, arguments: argparse.Namespace) -> OperatingPoint:
    point = circuit.nominal.with_load_scale(arguments.load_scale)
    with Problems() as problems:
        for name in {*map(str.lower, arguments.open)} & {*map(str.lower, arguments.close)}:
            problems.add(InputError(f"{name} is given to both --open and --close"))
        for flag, names in (("--open", arguments.open), ("--close", arguments.close)):
            for name in names:
                with problems.collect(flag):
                    point = point.with_status(name, flag == "--close")
    return point


def _describe_devices(state: State) -> None:
    regulators = zip(state.circuit.regulators, state.point.taps, strict=True)
    if taps := [f"{unit.name.partition('.')[2]} {tap:g}" for unit, tap in regulators]:
        say(f"  taps       {listed(taps, 12)}")
    ders = state.ders()
    limits = zip(ders["element"], ders["limit"], strict=True)
    if held := [f"{name} ({limit})" for name, limit in limits if limit]:
        say(f"  at a limit {listed(held, 4)}")

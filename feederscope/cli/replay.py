"""The replay command."""

import argparse
from contextlib import ExitStack, closing
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

from feederscope.errors import InputError

if TYPE_CHECKING:
    from feederscope.adapters.results import Result, Sink
    from feederscope.services.config import Config


def add_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add each command, with its function as the default of `run`."""
    about = "run recorded readings through the daemon's cycle"
    replay = commands.add_parser("replay", help=about, description=about)
    add = replay.add_argument
    add("config", metavar="CONFIG", type=Path, help="the daemon's TOML file")
    add("recording", metavar="RECORDING", type=Path, help="a recording, or a table of readings")
    add("--out", metavar="DIR", type=Path, help="write the results as CSV tables")
    add("--feeder", metavar="NAME", help="replay this feeder alone")
    add("--history", metavar="FILE", type=Path, help="the replay's own history file")
    add("--no-influxdb", action="store_true", help="write nothing to the configured InfluxDB")
    add("--timezone", metavar="ZONE", help="of a table's times that state none")
    add("--verbose", action="store_true", help="print a line for every result")
    replay.set_defaults(run=_replay)


def _replay(arguments: argparse.Namespace) -> int:
    from feederscope.files.times import parse_zone
    from feederscope.services.export import Export, Tally
    from feederscope.services.logs import start_logging
    from feederscope.services.replay import feeders_in, replay
    from feederscope.services.site import load_site

    start_logging()
    zone = parse_zone(arguments.timezone) if arguments.timezone else None
    site = load_site(arguments.config, secrets=False)
    feeders = feeders_in(site, arguments.recording, arguments.feeder)
    every_feeder_estimated = True
    for feeder in feeders:
        results, tally = replay(feeder, arguments.recording, zone), Tally(feeder.name)
        first = list(islice(results, 1))  # so that bad input is refused before any file is opened
        with ExitStack() as stack:
            sinks = [tally.write, *_replay_sinks(site.config, arguments, stack)]
            if arguments.out is not None:
                folder = arguments.out / feeder.name if len(feeders) > 1 else arguments.out
                export = Export(folder, tally, spare=arguments.recording)
                sinks.append(stack.enter_context(closing(export)).write)
            for result in chain(first, results):
                for sink in sinks:
                    sink(result)
        print(tally)
        every_feeder_estimated &= tally.counts["estimates"] > 0
    return 0 if every_feeder_estimated else 1


def _replay_sinks(
    config: "Config", arguments: argparse.Namespace, stack: ExitStack
) -> list["Sink"]:
    """The daemon's sinks, each kept apart from what it holds of the live results."""
    from feederscope.adapters.influxdb import Influx, InfluxError
    from feederscope.services.history import History

    live = config.history.path
    path = arguments.history or (arguments.out or live.parent) / f"{live.stem}.replay{live.suffix}"
    if path.resolve() == live.resolve():
        raise InputError(f"{path}: is the live history; give the replay a file of its own")
    sinks: list[Sink] = [stack.enter_context(closing(History(path))).write]
    if arguments.verbose:
        sinks.append(_show)
    if config.influxdb is None or arguments.no_influxdb:
        return sinks
    influx = stack.enter_context(closing(Influx(config.influxdb, "replay")))

    def write_or_stop(result: "Result") -> None:
        try:
            influx.write(result)
        except InfluxError as error:
            raise InputError(f"{error}; --no-influxdb replays without it") from None

    return [*sinks, write_or_stop]


def _show(result: "Result") -> None:
    from feederscope.services.summary import describe

    print(describe(result), flush=True)

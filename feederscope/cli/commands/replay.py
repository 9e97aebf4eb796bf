"""The `replay` command: run recorded readings through the daemon's cycle."""

import argparse
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, tzinfo
from pathlib import Path

from feederscope.cli.options import count, number, port
from feederscope.cli.progress import Bar, progress_bar
from feederscope.errors import InputError
from feederscope.files.conventions import Conventions
from feederscope.files.times import parse_time, parse_zone
from feederscope.services.config.loader import load_site
from feederscope.services.cycle.summary import describe
from feederscope.services.daemon.paced_replay import PacedReplay
from feederscope.services.replay import report
from feederscope.services.replay.jobs import Request, prepare, shared_folder
from feederscope.services.replay.output import Job
from feederscope.services.replay.playing import Turn
from feederscope.services.replay.scan_source import Window
from feederscope.services.replay.serial import run_serially
from feederscope.services.replay.spread import run_spread
from feederscope.services.replay.workers import dask_workers, local_workers
from feederscope.services.runtime import event_loop
from feederscope.services.runtime.logs import start_logging
from feederscope.services.runtime.signals import stop_on_signals


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", metavar="CONFIG", type=Path, help="the daemon's TOML file")
    add("recording", metavar="RECORDING", type=Path, help="a recording, or a table of readings")
    add("--out", metavar="DIR", type=Path, help="write the results as CSV tables, and a report")
    add("--feeder", metavar="NAME", help="replay this feeder alone")
    add("--from", dest="start", metavar="TIME", help="leave out the cycles before this time")
    add("--to", dest="stop", metavar="TIME", help="leave out the cycles from this time on")
    add("--resume", action="store_true", help="go on where the same replay was interrupted")
    add("--warm-up", metavar="S", type=_warm_up, help="seconds before a start in mid-run, or all")
    add("--history", metavar="FILE", type=Path, help="the replay's own history file")
    add("--summary-only", action="store_true", help="keep no history, and no table of cycles")
    add("--no-influxdb", action="store_true", help="write nothing to the configured InfluxDB")
    add("--verbose", action="store_true", help="print a line for every result")

    way = parser.add_mutually_exclusive_group().add_argument
    way("--speed", metavar="X", type=_speed, help="show it in the console, X times as fast as life")
    way("--jobs", metavar="N", type=count, help="spread it over N local processes")
    way("--scheduler", metavar="ADDRESS", help="spread it over the workers of a Dask scheduler")
    add("--port", metavar="P", type=port, help="of the console (default: a free one)")
    add("--stay", action="store_true", help="keep the console up at the end, until Ctrl-C")
    add("--stretch", metavar="CYCLES", type=count, help="that a worker takes at a time")


def run(arguments: argparse.Namespace) -> int:

    start_logging()
    _check_options(arguments)
    request = _request(arguments)
    try:
        if arguments.speed:
            jobs = _paced(request, arguments)
        elif _is_spread(arguments):
            jobs = _spread(request, arguments)
        else:
            jobs = _serial(request, arguments)
    except KeyboardInterrupt:
        print("feederscope: interrupted; add --resume to go on", file=sys.stderr)
        raise
    counts = [job.checkpoint.statistics.counts for job in jobs]
    estimates = [each["estimates"] for each in counts if each["cycles"]]
    return 0 if estimates and all(estimates) else 1


def _is_spread(arguments: argparse.Namespace) -> bool:
    return arguments.scheduler is not None or arguments.jobs is not None


def _check_options(arguments: argparse.Namespace) -> None:
    if (arguments.port is not None or arguments.stay) and not arguments.speed:
        raise InputError("--port and --stay go with --speed")
    if arguments.summary_only and arguments.speed:
        raise InputError("--summary-only does not go with --speed, whose console needs the history")
    if arguments.stretch and not _is_spread(arguments):
        raise InputError("--stretch goes with --jobs or --scheduler")
    if arguments.verbose and _is_spread(arguments):
        raise InputError("--verbose does not go with --jobs or --scheduler")


def _request(arguments: argparse.Namespace) -> Request:

    site = load_site(arguments.config, secrets=False)
    with site.feeders[0].conventions.applied():
        zone = parse_zone(name) if (name := Conventions.current().timezone) else None
        start, stop = _time("--from", arguments.start, zone), _time("--to", arguments.stop, zone)
    if start and stop and start >= stop:
        raise InputError("--from must be earlier than --to")
    return Request(
        site,
        arguments.recording,
        out=arguments.out,
        history=arguments.history,
        feeder=arguments.feeder,
        window=Window(start, stop),
        warm_up_s=arguments.warm_up,
        influxdb=not arguments.no_influxdb,
        resume=arguments.resume,
        keeps_cycles=not arguments.summary_only,
    )


def _serial(request: Request, arguments: argparse.Namespace) -> list[Job]:

    jobs = prepare(request)
    with _bar(jobs, arguments) as bar:
        run_serially(jobs, _follower(bar, arguments))
    _report(request, jobs)
    return jobs


def _spread(request: Request, arguments: argparse.Namespace) -> list[Job]:

    pool = local_workers(arguments.jobs) if arguments.jobs else dask_workers(arguments.scheduler)
    with pool as workers, shared_folder(request) as shared:
        jobs = prepare(request, shared)
        with _bar(jobs, arguments) as bar:
            run_spread(jobs, workers, shared, bar.reach, arguments.stretch)
    _report(request, jobs)
    return jobs


def _paced(request: Request, arguments: argparse.Namespace) -> list[Job]:

    async def show() -> None:
        async with PacedReplay(request.site, jobs, arguments.port or 0) as showing:
            print(f"The replay is at {showing.url}", flush=True)
            with _bar(jobs, arguments) as bar:
                await showing.play(arguments.speed, _follower(bar, arguments))
            with stop_on_signals() as stop:
                _report(request, jobs)
                if arguments.stay:
                    print("The console stays up until Ctrl-C.", flush=True)
                    await stop.wait()

    jobs = prepare(request)
    event_loop.run(show())
    return jobs


@contextmanager
def _bar(jobs: Sequence[Job], arguments: argparse.Namespace) -> Iterator[Bar]:

    done = sum(job.checkpoint.statistics.counts["cycles"] for job in jobs)
    left = sum(job.scan_source.count(job.checkpoint.mark) for job in jobs)
    if done:
        print(f"Resuming after {done} cycles, with {left} to go.", flush=True)
    with progress_bar("cycles", done, left, hidden=arguments.verbose) as bar:
        yield bar


def _follower(bar: Bar, arguments: argparse.Namespace) -> Callable[[Turn], None]:

    def follow(turn: Turn) -> None:
        bar.advance()
        for result in turn.results if arguments.verbose else ():
            print(describe(result), flush=True)

    return follow


def _report(request: Request, jobs: Sequence[Job]) -> None:

    statistics_by_feeder = {job.scan_source.feeder.name: job.checkpoint.statistics for job in jobs}
    for job, (name, statistics) in zip(jobs, statistics_by_feeder.items(), strict=True):
        print(report.describe(name, statistics), flush=True)
        if job.destination.tables is not None:
            report.write_report(job.destination.tables, name, statistics)
    if request.out is not None and len(jobs) > 1:
        report.write_overview(request.out, statistics_by_feeder)


def _time(option: str, text: str | None, zone: tzinfo | None) -> datetime | None:

    try:
        return None if text is None else parse_time(text, zone)
    except InputError as error:
        raise error.at(option) from None


def _speed(text: str) -> float:
    return number(text, lambda x: x >= 1e-3, "a number of 0.001 or more")


def _warm_up(text: str) -> float:
    return math.inf if text == "all" else number(text, lambda s: s >= 0, "seconds, or 'all'")

"""The `calibrate` command: find the errors in the model, from many scans."""

import argparse
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from feederscope.cli import options
from feederscope.cli.progress import progress_bar
from feederscope.cli.report import Report
from feederscope.cli.study import read_study_network
from feederscope.cli.terminal import say
from feederscope.errors import InputError
from feederscope.estimator.calibration import Calibration, calibrate
from feederscope.estimator.calibration.hypotheses import Hypothesis
from feederscope.estimator.measurements.readings import Scan
from feederscope.estimator.measurements.scan_file import open_scans
from feederscope.files.output import write_text
from feederscope.files.times import parse_zone
from feederscope.network.model.network import Network
from feederscope.readers import read_network
from feederscope.readers.opendss.corrections import corrections_script
from feederscope.reports.pages.calibration import describe, page_of, verdict
from feederscope.services.config.loader import load_site
from feederscope.services.replay.opening import feeders_in, recorded_scans

_FILES = ("corrections.csv", "corrections.dss", "report.html")
_LINES_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "network",
        metavar="CONFIG_OR_NETWORK",
        help=f"a daemon's .toml file, or {options.NETWORK_HELP}",
    )
    add(
        "readings",
        metavar="READINGS",
        type=Path,
        help="a table of readings; with a daemon's file, its recording or a historian's export",
    )
    options.add_study_flags(parser)
    add("--feeder", metavar="NAME", help="where the daemon has several")
    add("--pseudo-sigma", type=options.positive, metavar="X", help="as for estimate")


def run(arguments: argparse.Namespace) -> int:
    if arguments.corrections:
        raise InputError("calibrate starts from the model on record; leave out --corrections")
    is_daemon = arguments.network.lower().endswith(".toml")
    network, source, scans, sigma = _of_daemon(arguments) if is_daemon else _of_table(arguments)
    with Report(arguments, "calibrate", _FILES) as report:
        report.introduce(network)
        with progress_bar("estimates", 0, 1) as bar:
            result = calibrate(network, scans, arguments.pseudo_sigma or sigma, bar.reach)
        report.summary |= _summary(result)
        _describe(result)
        report.table("corrections.csv", result.table())
        if report.folder:
            page_of(network, result).write(report.folder / "report.html")
            if source.lower().endswith(".dss"):
                write_text(
                    report.folder / "corrections.dss",
                    corrections_script(result.network, result.corrections),
                )
    return 0 if result.is_confirmed else 1


_Input = tuple[Network, str, Callable[[], Iterable[Scan]], float]
"""The network, the file that it came from, the scans, and the pseudo-measurements' sigma."""


def _of_table(arguments: argparse.Namespace) -> _Input:
    if arguments.feeder:
        raise InputError("--feeder goes with a daemon's .toml file")
    network = read_study_network(arguments)
    zone = parse_zone(arguments.timezone) if arguments.timezone else None
    return network, arguments.network, open_scans(arguments.readings, network, zone), 0.3


def _of_daemon(arguments: argparse.Namespace) -> _Input:
    if arguments.ders or arguments.hour is not None:
        raise InputError(f"--ders and --hour go with a network; {arguments.network} has its own")
    site = load_site(Path(arguments.network), secrets=False)
    feeder, *others = feeders_in(site, arguments.readings, arguments.feeder)
    if others:
        raise InputError(f"{arguments.readings}: records several feeders; name one with --feeder")
    settings = feeder.settings
    with feeder.conventions.applied():
        network = read_network(settings.network, settings.ders, settings.spectra)
    return (
        network,
        settings.network,
        partial(recorded_scans, feeder, arguments.readings),
        settings.estimator.pseudo_sigma,
    )


def _summary(result: Calibration) -> dict[str, Any]:
    def entry(each: Hypothesis) -> dict[str, Any]:
        change = each.correction._asdict() if each.correction else {}
        return {"element": each.element, "kind": each.kind, **change, "evidence": each.evidence}

    summary = {
        "scans": result.scans,
        "kept_back": result.kept_back,
        "before": result.before._asdict(),
        "after": result.after._asdict(),
        "findings": [entry(each) for each in result.findings],
        "undecided": [
            {"alternatives": [entry(one) for one in each.alternatives], "meter": each.meter}
            for each in result.undecided
        ],
    }
    return (
        summary
        if result.is_confirmed
        else summary | {"status": "no_better", "message": verdict(result)}
    )


def _describe(result: Calibration) -> None:
    say(verdict(result))
    for each in result.findings[:_LINES_SHOWN]:
        say(f"  {describe(each)}: {each.evidence}")
    for undecided in result.undecided[:_LINES_SHOWN]:
        alternatives = " or ".join(map(describe, undecided.alternatives))
        say(f"  undecided: {alternatives}; it needs {undecided.meter}")
    if max(len(result.findings), len(result.undecided)) > _LINES_SHOWN:
        say("  and more in report.html")
    say(
        f"On the {result.kept_back} scans that were kept back, the misfit is "
        f"{result.before.cost:.2f} before and {result.after.cost:.2f} after; 1 or less is good."
    )

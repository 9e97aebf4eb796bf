"""The command line. Each command imports what it needs when it runs, so `--help` is quick."""

import argparse
import os
import sys
from collections.abc import Sequence

from feederscope.cli import conventions, daemon, grafana, lab, probe, replay, studies
from feederscope.errors import InputError, SolveError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 when done, 1 with no valid answer, 2 for bad input."""
    # The matrices are small, and BLAS threads would only wait for each other and for ours.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = _parser().parse_args(argv)
    try:
        with conventions.given(arguments).applied():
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="feederscope", description="An open distribution management service."
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for group in (lab, daemon, replay, probe, studies, grafana):
        group.add_commands(commands)
    for name, command in commands.choices.items():
        if name not in ("demo", "grafana"):
            conventions.add_flags(command)
    return parser

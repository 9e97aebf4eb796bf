"""The commands that emulate a SCADA system: demo and lab."""

import argparse


def add_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add each command, with its function as the default of `run`."""

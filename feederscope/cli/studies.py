"""The commands that study a network from files."""

import argparse


def add_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add each command, with its function as the default of `run`."""

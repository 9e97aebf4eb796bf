"""The commands that run the control-room cycle: run and replay."""

import argparse


def add_commands(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add each command, with its function as the default of `run`."""

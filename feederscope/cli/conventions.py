"""The flags that settle ambiguous files, which every command that reads a file takes."""

import argparse
from contextlib import suppress
from typing import get_args

from feederscope.files.conventions import Conventions, DateOrder, DecimalMark, Pass


def add_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("where a file is ambiguous").add_argument
    with suppress(argparse.ArgumentError):  # some commands have more to say of it
        add("--timezone", metavar="ZONE", help="of times with no offset, such as Europe/Madrid")
    add("--date-order", choices=get_args(DateOrder), help="of dates such as 03/04/2026")
    add("--decimal", choices=get_args(DecimalMark), help="the mark in numbers such as 1,234")
    add("--encoding", metavar="NAME", help="the code page of text that is not Unicode")
    add("--sheet", metavar="NAME", help="of a workbook in which several sheets fit")
    add("--repeated-hour", choices=get_args(Pass), help="of the two when the clocks go back")


def given(arguments: argparse.Namespace) -> Conventions:
    return Conventions(**{key: vars(arguments).get(key) for key in vars(Conventions())})

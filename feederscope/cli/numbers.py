"""The numbers that options take, each refused with what was needed."""

import argparse
import math
from collections.abc import Callable


def number(text: str, is_valid: Callable[[float], bool], needed: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (math.isfinite(value) and is_valid(value)):
        raise argparse.ArgumentTypeError(f"{text!r} is not {needed}")
    return value


def not_negative(text: str) -> float:
    return number(text, lambda x: x >= 0, "a number of 0 or more")


def positive(text: str) -> float:
    return number(text, lambda x: x > 0, "a number above 0")


def count(text: str) -> int:
    return int(number(text, lambda n: n >= 1 and n.is_integer(), "a whole number above 0"))


def port(text: str) -> int:
    return int(number(text, lambda p: 0 <= p <= 65535 and p.is_integer(), "a port from 0 to 65535"))

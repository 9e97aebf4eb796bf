"""Numbers as spreadsheets write them, with either decimal mark."""

import math
import re
from collections.abc import Callable

from feederscope.errors import InputError

_DECIMAL = re.compile(r"[+-]?(\d+([.,])\d*|([.,])\d+)([eE][+-]?\d+)?")
_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' \xa0\u202f\u2019])\d{3}(?:\2\d{3})*)([.,]\d+)?")


def parse_number(text: str, is_decimal_mark: Callable[[str], bool]) -> float:
    """A finite number. `is_decimal_mark` settles 1,234 and 1.234, or they are refused."""
    plain = text.replace("\N{MINUS SIGN}", "-")
    if either := _DECIMAL_OR_THOUSANDS.fullmatch(plain):
        if not is_decimal_mark(mark := either[1]):
            raise InputError(
                f"{text!r} is ambiguous in this file: write {text}0 if {mark!r} is the decimal "
                f"mark, or {text.replace(mark, '')} if it separates thousands"
            )
    elif (grouped := _GROUPED.fullmatch(plain)) and grouped[2] not in (grouped[3] or ""):
        plain = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    try:
        value = float(plain.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in plain:
        raise InputError(f"{text!r} is not a number")
    return value


def decimal_mark(text: str) -> str | None:
    """The decimal mark that a cell proves its file to use, if it proves one."""
    if _DECIMAL_OR_THOUSANDS.fullmatch(text):
        return None
    if decimal := _DECIMAL.fullmatch(text):
        return decimal[2] or decimal[3]
    grouped = _GROUPED.fullmatch(text)
    return grouped[3][0] if grouped and grouped[3] else None

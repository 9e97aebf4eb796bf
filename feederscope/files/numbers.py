"""Numbers as spreadsheets write them, with either decimal mark."""

import math
import re
from collections.abc import Callable

from feederscope.errors import InputError
from feederscope.files.conventions import UnsettledError

_DECIMAL = re.compile(r"[+-]?(\d+([.,])\d*|([.,])\d+)([eE][+-]?\d+)?")
_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' \xa0\u202f\u2019])\d{3}(?:\2\d{3})*)([.,]\d+)?")


class Exact(str):
    """A number that its file stored as one, so that its point is decimal beyond doubt."""

    __slots__ = ()


def parse_number(text: str, is_decimal_mark: Callable[[str], bool | None]) -> float:
    """A finite number. `is_decimal_mark` settles 1,234 and 1.234; with None they are refused."""
    try:
        value = float(text)
        if text[-4:-3] == "." and not isinstance(text, Exact):
            value = float(_plain(text, is_decimal_mark))
    except ValueError:
        try:
            value = float(_plain(text, is_decimal_mark))
        except ValueError:
            value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise InputError(f"{text!r} is not a number")
    return value


def _plain(text: str, is_decimal_mark: Callable[[str], bool | None]) -> str:
    plain = text.replace("\N{MINUS SIGN}", "-")
    if either := _DECIMAL_OR_THOUSANDS.fullmatch(plain):
        if (is_decimal := is_decimal_mark(mark := either[1])) is None:
            raise UnsettledError(
                f"{text!r} is ambiguous in this file, as {mark!r} could separate thousands; "
                f"name the decimal mark with",
                "decimal",
                "point or comma",
            )
        return plain.replace(mark, "." if is_decimal else "")
    if (grouped := _GROUPED.fullmatch(plain)) and grouped[2] not in (grouped[3] or ""):
        plain = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    return plain.replace(",", ".")


def decimal_mark(text: str) -> str | None:
    """The decimal mark that a cell proves its file to use, if it proves one."""
    if isinstance(text, Exact) or _DECIMAL_OR_THOUSANDS.fullmatch(text):
        return None
    if decimal := _DECIMAL.fullmatch(text):
        return decimal[2] or decimal[3]
    grouped = _GROUPED.fullmatch(text)
    return grouped[3][0] if grouped and grouped[3] else None

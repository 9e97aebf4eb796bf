"""Times in files: ISO 8601 or Unix epoch on input, ISO 8601 in UTC on output."""

import re
import zoneinfo
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal

from feederscope.errors import InputError, unknown

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_RANGE_S = (631_152_000, 4_102_444_800)
"""1990 to 2100: narrow enough that the size of a number gives its unit."""
_EXAMPLE = "2026-03-04T12:00:00Z"


def parse_time(text: str, zone: tzinfo | None = None) -> datetime:
    """A time in UTC. One that states no offset needs the `zone` that its clock kept."""
    text = text.strip()
    if re.fullmatch(r"\d{1,20}([.,]\d+)?", text):
        return _from_epoch(text)
    if re.match(r"\d{1,2}[./-]\d{1,2}[./-]\d{2}", text):
        raise InputError(f"{text!r} could have the day or the month first; write it as {_EXAMPLE}")
    iso = re.sub(r"\s*(UTC|GMT|Z)$", "Z", text.upper().replace("/", "-"))
    try:
        time = datetime.fromisoformat(re.sub(r"\s+(?=[+-]\d)", "", iso))
        return (time if time.tzinfo else _in_zone(time, zone, text)).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(f"{text!r} is not a time; write it as {_EXAMPLE}") from None


def format_time(time: datetime) -> str:
    """ISO 8601 in UTC, with a fraction of a second only where there is one."""
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def parse_zone(name: str) -> tzinfo:
    """A zone of the IANA database, such as `America/Bogota` or `UTC`, in any letter case."""
    if name.upper() == "UTC":
        return UTC
    zones = {zone.lower(): zone for zone in zoneinfo.available_timezones()}
    if name.lower() not in zones:
        raise unknown("time zone", name, zones)
    return zoneinfo.ZoneInfo(zones[name.lower()])


def _from_epoch(text: str) -> datetime:
    for per_second in (1, 10**3, 10**6, 10**9):
        seconds = Decimal(text.replace(",", ".")) / per_second
        if _EPOCH_RANGE_S[0] <= seconds < _EPOCH_RANGE_S[1]:
            return _EPOCH + timedelta(microseconds=round(seconds * 10**6))
    raise InputError(f"{text!r} is no Unix time between 1990 and 2100; write it as {_EXAMPLE}")


def _in_zone(clock: datetime, zone: tzinfo | None, text: str) -> datetime:
    if zone is None:
        raise InputError(
            f"{text!r} has no time zone; end it with Z for UTC or with an offset such as -05:00, "
            "or name the zone with --timezone"
        )
    time = clock.replace(tzinfo=zone)
    if time.utcoffset() != time.replace(fold=1).utcoffset():
        raise InputError(f"{text!r} falls in a change of the clocks in {zone}; add its offset")
    return time

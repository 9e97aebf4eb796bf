import pytest

from feederscope import InputError
from feederscope.files.times import format_time, parse_time, parse_zone


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-04T12:00:00Z",
        "2026-03-04t12:00z",
        "2026-03-04 07:00:00 -05:00",
        "2026/03/04 12:00:00 UTC",
        "20260304T130000+0100",
        "1772625600",
        "1772625600000",
        "1772625600000000000",
    ],
)
def test_forms_of_one_instant(text):
    assert format_time(parse_time(text)) == "2026-03-04T12:00:00Z"


def test_local_times_follow_their_zone():
    madrid = parse_zone("europe/madrid")
    assert (
        format_time(parse_time("2026-01-01 12:00:00.25", madrid)) == "2026-01-01T11:00:00.250000Z"
    )
    assert format_time(parse_time("2026-07-01 12:00", madrid)) == "2026-07-01T10:00:00Z"
    for skipped_or_repeated in ("2026-03-29 02:30", "2026-10-25 02:30"):
        with pytest.raises(InputError, match="change of the clocks"):
            parse_time(skipped_or_repeated, madrid)
    with pytest.raises(InputError, match="europe/madrid"):
        parse_zone("Europe/Madird")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("03/04/2026 12:00", "day or the month first"),
        ("2026-03-04 12:00", "--timezone"),
        ("46085.5", "no Unix time"),
        ("noon", "is not a time"),
        ("0001-01-01T00:00+01:00", "is not a time"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_time(text)

import pytest

from mpp_dist.formats.durations import format_clock, format_duration, parse_clock, parse_duration


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        (" 1.5 H ", 5400),
        ("1h 30min", 5400),
        ("2 days\xa012 hours", 216_000),
        ("250ms", 0.25),
        ("3 600 s", 3600),
        ("100:00:01", 360_001),
        ("1-12:00:00", 129_600),
    ],
)
def test_durations_are_read(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    "text", ["", "01:30", "1 12:00:00", "1  30", "1 5m", "1h 30", "1,5h", "1:60:00", "-5s", "1w", "1s" * 51]
)
def test_a_duration_that_could_be_misread_is_refused(text):
    with pytest.raises(ValueError, match="expected seconds or a duration"):
        parse_duration(text)


def test_a_batch_systems_clock_is_read_and_written():
    assert [parse_clock(text) for text in ("5:07", "2-00:00:01", "UNLIMITED")] == [307, 172_801, None]
    assert format_clock(360_060.2) == "100:01:01"


def test_durations_are_rounded_for_reading():
    shown = [format_duration(seconds) for seconds in (0.1234, 61, 600, 3590, 3900, 180_000)]
    assert shown == ["0.12 s", "61 s", "10 min", "1 h 00 min", "1 h 05 min", "2 d 2 h"]

from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloc.core.errors import InputError
from gpuloc.core.time import format_time
from gpuloc.formats.times import parse_time

INSTANT_NS = 1_408_885_268_500_000_000


@pytest.mark.parametrize(
    "text",
    [
        "2014-08-24T13:01:08.5Z",
        "2014/8/24 13:01:08.500",
        "24.08.2014 13:01:08,5",
        "24/08/2014 13:01:08.5",
        "8/24/2014 1:01:08.5 PM",
        "24-Aug-2014 13:01:08.5 UTC",
        "Sunday, August 24th, 2014 at 13:01:08.5",
        "20140824T130108.5",
        "20140824130108500",
        "2014-236T13:01:08.5",
        "2014,236,13:01:08.5",
        "2014-08-24_13-01-08.5",
        "2014 08 24 13:01:8.5",
        "2014-08-24 18:31:08.5+0530",
        "2014-08-24 10:01:08.5 UTC-3",
        "2014-08-25 01:01:08.5 NZST",
        "2014年8月24日 13:01:08.5",
        "1408885268.5",
        "1408885268500",
    ],
)
def test_spellings_of_one_instant(text):
    assert parse_time(text) == INSTANT_NS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("03/04/2014 10:00:00", "day or the month"),
        ("2014-08-24 10:00:00 CST", "time zone"),
        ("2014-02-30T00:00:00", "day"),
        ("2014-366T00:00:00", "no day 366"),
        ("2014-08-24 25:00:00", "no such time"),
        ("2014-08-24 13:00:00 pm", "no such time"),
        ("8/24/14 10:00:00", "not a date"),
        ("01:08.9", "not a date"),
        ("41875.5425", "spreadsheet"),
    ],
)
def test_what_is_unclear_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_time(text)


def test_second_sixty_is_the_next_minute():
    assert parse_time("2014-08-24T23:59:60.00") == parse_time("2014-08-25")


@given(st.integers(-(2**62), 2**62))
def test_nanoseconds_survive(time_ns):
    assert parse_time(format_time(time_ns)) == time_ns


@given(st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1)), st.integers(-48, 56))
def test_zones_agree_with_the_standard_library(moment, quarters):
    moment = moment.replace(tzinfo=timezone(timedelta(minutes=15 * quarters)))
    expected = (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1) * 1000
    assert parse_time(moment) == expected
    assert parse_time(f"{moment:%d.%m.%Y %I:%M:%S.%f %p %z}") == expected


@given(st.lists(st.sampled_from([*"-/.:, TZ+٣", "2014", "08", "99", "0", "aug", "pm"])))
def test_any_text_is_a_time_or_an_input_error(parts):
    with suppress(InputError):
        assert isinstance(parse_time("2014-08-" + "".join(parts)), int)

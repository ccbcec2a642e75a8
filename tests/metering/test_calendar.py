from datetime import date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tollhouse.metering.calendar import Calendar, Period

ZONES = st.sampled_from(
    [
        *("UTC", "Europe/Berlin", "America/New_York", "Asia/Kathmandu", "Australia/Lord_Howe"),
        *("Pacific/Kiritimati", "Etc/GMT+12"),  # 26 hours apart
        *("America/Santiago", "America/Havana", "Africa/Cairo"),  # their clocks change at midnight
    ]
)
INSTANTS = st.integers(1_767_225_600, 1_830_297_600)  # 2026 and 2027


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    ("zone", "day", "start", "hours"),
    [
        ("Europe/Berlin", "2026-03-29", "2026-03-28T23:00Z", 23),
        ("Europe/Berlin", "2026-10-25", "2026-10-24T22:00Z", 25),
        ("America/Santiago", "2026-09-06", "2026-09-06T04:00Z", 23),  # it has no midnight
        ("America/Havana", "2026-11-01", "2026-11-01T04:00Z", 25),  # it has two
        ("Australia/Lord_Howe", "2026-10-04", "2026-10-03T13:30Z", 23.5),
        ("Asia/Kathmandu", "2028-02-29", "2028-02-28T18:15Z", 24),
    ],
)
def test_a_day_is_as_long_as_the_clocks_make_it(zone, day, start, hours):
    calendar, day = Calendar(zone), date.fromisoformat(day)
    begin, end = calendar.bounds(Period.DAY, day)
    assert (begin, end - begin) == (at(start), hours * 3600)
    assert [calendar.day_at(instant) == day for instant in (begin - 1, begin, end - 1, end)] == [
        False,
        True,
        True,
        False,
    ]


def test_a_month_ends_at_local_midnight():
    bounds = Calendar("America/New_York").bounds(Period.MONTH, date(2026, 11, 15))
    assert bounds == (at("2026-11-01T04:00Z"), at("2026-12-01T05:00Z"))


@given(ZONES, INSTANTS, st.lists(st.tuples(st.integers(0, 40 * 3600), ZONES), max_size=6), st.booleans())
def test_changing_the_zone_never_shortens_or_repeats_a_period(zone, now, changes, near_month_end):
    calendar = Calendar(zone)
    if near_month_end:
        now = calendar.bounds(Period.MONTH, calendar.day_at(now))[1] - 30 * 3600
    for pause, new_zone in changes:
        earlier, now = calendar.day_at(now), now + pause
        today, changed = calendar.day_at(now), Calendar(new_zone, calendar.left_at(now))
        assert earlier <= today == changed.day_at(now)
        for period in Period.DAY, Period.MONTH:
            end = changed.bounds(period, today)[1]
            assert calendar.bounds(period, today)[1] <= end
            assert (
                period.name_on(changed.day_at(end - 1)) == period.name_on(today) < period.name_on(changed.day_at(end))
            )
        later = now + timedelta(days=40).total_seconds()
        assert changed.day_at(later) == Calendar(new_zone).day_at(later)
        calendar = changed

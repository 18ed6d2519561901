"""Local times around the days on which a clock is set, and the shortcut that reads a column of times."""

import math
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kextd import zones
from kextd.constraints.fields import Fields
from kextd.durations import SECOND, UNITS
from kextd.errors import BadEvent
from kextd.expressions import values
from kextd.problem.times import TimeReader
from kextd.problem.windows import NEVER, Grid, WindowOptions

CHANGES = [
    ("UTC", datetime(2026, 3, 8)),
    ("America/Chicago", datetime(2026, 3, 8)),
    ("America/Chicago", datetime(2026, 11, 1)),
    ("America/Santiago", datetime(2026, 9, 6)),
    ("America/Santiago", datetime(2026, 4, 5)),
    ("Australia/Lord_Howe", datetime(2026, 10, 4)),
    ("Pacific/Apia", datetime(2011, 12, 30)),  # the whole day was skipped
]
SHAPES = ["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%f789"]


def around(day):
    return [day + timedelta(minutes=10 * n) for n in range(-300, 300)]


@pytest.mark.parametrize(("name", "day"), CHANGES)
def test_local_times_keep_their_order(name, day):
    times = [values.moment(local.isoformat(), "", zones.named(name)) for local in around(day)]
    assert times == sorted(times)


@pytest.mark.parametrize(("name", "day"), CHANGES)
def test_a_later_event_never_stops_waiting_earlier(name, day):
    grid = Grid(WindowOptions(size="10m", wait="1d", timezone=name))
    ends = [grid.wait_end(int(time.replace(tzinfo=UTC).timestamp()) * SECOND) for time in around(day)]
    assert ends == sorted(ends)


def test_a_wait_ends_with_the_events_own_window_if_none_is_set_and_needs_no_calendar_for_no_time():
    assert Grid(WindowOptions(size="1h")).wait_end(5) == UNITS["h"]
    grid = Grid(WindowOptions(size="1h", wait="1w", timezone="America/Chicago"))
    assert grid.after(NEVER, "1w") == NEVER + 7 * UNITS["d"]


@given(
    st.sampled_from(CHANGES),
    st.lists(st.tuples(st.timedeltas(timedelta(hours=-26), timedelta(hours=26)), st.sampled_from(SHAPES)), min_size=1),
    st.sampled_from(["", "Z", "+02:00", "-0530", "+01"]),
)
def test_the_shortcut_for_a_column_gives_what_each_time_gives_alone(change, times, offset):
    name, day = change
    zone = zones.named(name)
    texts = [(day + step).strftime(shape) + offset for step, shape in times]
    each = [math.floor(values.moment(text, "", zone) * SECOND) for text in texts]
    has_date_with_offset = offset and any(shape == SHAPES[0] for _, shape in times)
    assert values.usual_moments(texts, zone) == (None if has_date_with_offset else each)


@pytest.mark.parametrize(
    "odd", [None, 5, "", "2026-02-30", "2026-03-01 10.30", "2026-03-01T10:00Z", "0001-01-01", "9999-12-31", "\ud800"]
)
def test_an_odd_time_changes_no_other_in_its_column(odd):
    def read(column):
        reader = TimeReader(Grid(WindowOptions(size="1h", time="at", timezone="Asia/Tokyo")))
        events = Fields({"at": column}.__getitem__, {}, range(len(column)), {})
        times = reader.read(events, [0] * len(column), None)
        return [(time, str(events.failures.get(place))) for place, time in enumerate(times)]

    usual = "2026-03-01 10:00"
    assert read([usual, odd, usual]) == read([usual]) + read([odd]) + read([usual])


@pytest.mark.parametrize("text", ["1970-01-02+02:00", "1970-01-02 +0200", "1970-01-02+02", "19700102+0200"])
def test_a_date_with_an_offset_begins_at_that_offset(text):
    assert values.moment(text, "", zones.named("Asia/Tokyo")) == 22 * 3600


def test_a_time_of_day_in_the_place_of_an_offset_is_refused():
    with pytest.raises(BadEvent, match="before a time of day, write T"):
        values.moment("2026-03-01-17:20", "")

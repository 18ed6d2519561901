"""A date, or a time with no zone, lies in `window.timezone`; and days and weeks follow that zone's calendar.

In Chicago, 8 March 2026 has 23 hours and 1 November 2026 has 25.
"""

from datetime import date, timedelta

import pytest

import kextd
from kextd import config
from kextd.codecs.options import InputOptions
from kextd.problem.lines import Copy

DAY = 86_400
CHICAGO = "America/Chicago"
ONE = {"type": "count", "limit": 1}
ROOM = {"type": "no_overlap", "start": "arrive", "end": "leave"}
NIGHTS = {"type": "no_overlap", "start": "arrive", "length": "stay"}
UNEVEN_DAYS = [
    (CHICAGO, date(2026, 3, 8)),
    (CHICAGO, date(2026, 11, 1)),
    ("America/Santiago", date(2026, 9, 6)),  # it has no midnight
    ("America/Havana", date(2026, 11, 1)),  # it has two
    ("Australia/Lord_Howe", date(2026, 4, 5)),  # it has half an hour more
]


def solutions(constraint, events, *, problem=None, solver=None, **window):
    settings = {
        "problem": {"id": "id", "constraints": [constraint], **(problem or {})},
        "window": {"time": "at", "size": "1h", "timezone": CHICAGO, **window},
        "solver": solver or {},
    }
    usual = {"weight": 1, "at": "2026-01-15T12:00Z"}
    return list(kextd.replay(settings, [{"id": str(n), **usual, **event} for n, event in enumerate(events)]))


def chosen(*arguments, **settings):
    """The places of the chosen events."""
    return sorted(int(element.id) for solution in solutions(*arguments, **settings) for element in solution.elements)


def days_around(day, count):
    return [str(day + timedelta(days=n)) for n in range(-count, count + 1)]


@pytest.mark.parametrize(
    ("written", "start"),
    [
        ("2026-01-15 02:00", "2026-01-15T08:00:00Z"),
        ("2026-07-15T02:00:00.25", "2026-07-15T07:00:00Z"),
        ("2026-01-15", "2026-01-15T06:00:00Z"),
        ("2026-01-15T02:00+01:00", "2026-01-15T01:00:00Z"),
        ("2026-11-01 01:30", "2026-11-01T06:30:00Z"),  # the first of two
        ("2026-03-08 02:30", "2026-03-08T08:00:00Z"),  # skipped: when the clock is set forward
        ("2026-01-15+02:00", "2026-01-14T22:00:00Z"),
        ("2026-01-15-05:00", "2026-01-15T05:00:00Z"),
        ("2026-01-15Z", "2026-01-15T00:00:00Z"),
    ],
)
def test_an_events_time_lies_in_the_zone_unless_it_has_its_own(written, start):
    assert [solution.window.start for solution in solutions(ONE, [{"at": written}], size="1m")] == [start]


def test_a_local_day_has_one_budget():
    budget = {"type": "budget", "cost": "price", "limit": 5, "period": "1d"}
    times = ["2026-01-15 01:00", "2026-01-15 20:00", "2026-01-16 00:00"]
    assert chosen(budget, [{"at": at, "price": 5} for at in times]) == [0, 2]


def test_a_deadline_with_no_zone_is_local():
    events = [{"at": "2026-01-15T09:10-06:00", "by": "2026-01-15 11:30", "weight": 9 - n} for n in range(5)]
    assert chosen(ONE | {"lasts": "window"}, events, wait_until="by") == [0, 1, 2]


def test_a_stay_is_pinned_until_its_last_local_evening_is_over():
    stay = {"arrive": "2026-01-15", "leave": "2026-01-16"}
    events = [stay | {"at": f"2026-01-15T{hour}:00-06:00"} for hour in (11, 19, 23)]
    assert chosen(ROOM | {"lasts": "interval"}, events) == [0]


def test_a_local_interval_meets_one_that_has_an_offset():
    events = [
        {"arrive": "2026-01-15 09:00", "leave": "2026-01-15 10:00", "weight": 2},
        {"arrive": "2026-01-15T15:30Z", "leave": "2026-01-15T16:30Z"},
        {"arrive": "2026-01-15T09:00Z", "leave": "2026-01-15T10:00Z"},
    ]
    assert chosen(ROOM, events) == [0, 2]


def test_the_rereader_and_the_shortcut_for_one_event_read_in_the_zone():
    settings = {"problem": {"constraints": [ROOM]}, "window": {"size": "1h", "timezone": CHICAGO}}
    plan = config.from_mapping(settings).plan(InputOptions())
    line = Copy(b'{"weight": 1, "arrive": "1970-01-01", "leave": "1970-01-02"}', 0, None, -1)
    stay = ("", 6 * 3600, 30 * 3600, 1)
    assert plan.rereader.read([line]).pieces == [[stay]]
    assert plan.read_element(line).footprint == (stay,)


@pytest.mark.parametrize(
    "condition",
    [
        "local == zoned",
        "time(local) == time(zoned)",
        "zoned == '2026-01-15 20:00'",
        "zoned in ['2026-01-15 20:00']",
        "zoned < '2026-01-16'",
        "time(zoned) == time('2026-01-15 20:00')",
        "hour(local, 'UTC') == 2",
        "hour('2026-01-15 20:00', 'UTC') == 2",
        "date(local, 'Asia/Tokyo') == '2026-01-16' and hour(local, 'Asia/Tokyo') == 11",
    ],
)
def test_an_expression_reads_times_in_the_zone_of_its_own_problem(condition):
    events = [{"local": "2026-01-15 20:00", "zoned": "2026-01-16T02:00Z"}]
    found = [chosen(ONE, events, problem={"where": condition}, timezone=zone) for zone in ("UTC", CHICAGO, "UTC")]
    assert found == [[], [0], []]


@pytest.mark.parametrize(
    ("time", "day", "hour"),
    [
        ("2026-01-15 20:00", "2026-01-15", 20),
        ("2026-03-08 02:30", "2026-03-08", 2),
        ("2026-01-15T20:00-06:00", "2026-01-16", 2),
        ("2026-01-15+02:00", "2026-01-15", 0),
        (7200, "1970-01-01", 2),
        ("09:30", "1970-01-01", 9),
    ],
)
def test_with_no_zone_argument_a_local_time_is_as_written_and_any_other_is_in_utc(time, day, hour):
    where = f"text(date(t)) == '{day}' and hour(t) == {hour}"
    assert chosen(ONE, [{"t": time}], problem={"where": where}) == [0]


@pytest.mark.parametrize(("zone", "day"), UNEVEN_DAYS)
def test_nights_in_a_row_neither_overlap_nor_leave_a_gap(zone, day):
    nights = [{"arrive": arrive, "stay": DAY, "weight": 2} for arrive in days_around(day, 2)]
    late_evening = {"arrive": f"{day} 23:45", "stay": 60}
    assert chosen(NIGHTS, [*nights, late_evening], timezone=zone) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("zone", "day"), UNEVEN_DAYS)
@pytest.mark.parametrize("constraint", [ROOM, NIGHTS])
def test_a_short_or_long_night_is_within_a_declared_length_of_a_day(constraint, zone, day):
    days = days_around(day, 2)
    events = [{"arrive": days[n], "leave": days[n + 1], "stay": DAY} for n in range(4)]
    assert chosen(constraint | {"min_length": DAY, "max_length": DAY}, events, timezone=zone) == [0, 1, 2, 3]


def test_23_hours_between_two_times_are_less_than_a_day():
    with pytest.raises(kextd.BadEvent, match="82800, outside min_length"):
        chosen(ROOM | {"min_length": DAY}, [{"arrive": "2026-03-07 12:00", "leave": "2026-03-08 12:00"}])


@pytest.mark.parametrize("solver", [{}, {"mode": "paper"}])
def test_k_allows_for_a_long_night_that_meets_three_days(solver):
    days = ROOM | {"min_length": DAY, "max_length": DAY}
    night = {"arrive": "2026-11-01", "leave": "2026-11-02", "weight": 1.1}
    edges = ["2026-10-31T05:30Z", "2026-11-01T05:30Z", "2026-11-02T05:30Z", "2026-11-03T05:30Z"]
    others = [{"arrive": edges[n], "leave": edges[n + 1]} for n in range(3)]
    (without,) = solutions(days, others, solver=solver)
    (with_night,) = solutions(days, [night, *others], solver=solver)
    assert (without.k, with_night.k) == (2, 3)
    assert with_night.upper_bound >= 3


@pytest.mark.parametrize(("zone", "day"), UNEVEN_DAYS)
@pytest.mark.parametrize(("lasts", "days"), [("1d", 1), ("2d", 2), ("1w", 7)])
def test_a_pin_lasts_for_calendar_days(zone, day, lasts, days):
    for first in range(3):
        events = [{"at": at} for at in days_around(day, 9)[first:]]
        assert chosen(ONE | {"lasts": lasts}, events, size="1d", timezone=zone) == list(range(0, len(events), days))


@pytest.mark.parametrize(("zone", "day"), UNEVEN_DAYS)
@pytest.mark.parametrize(("wait", "days"), [("1d", 1), ("1w", 7)])
@pytest.mark.parametrize("on_repeat", ["reject", "replace"])
def test_an_element_waits_for_calendar_days(zone, day, wait, days, on_repeat):
    window = {"size": "1d", "timezone": zone, "wait": wait}
    for at in days_around(day, 2):
        served = chosen(ONE | {"lasts": "window"}, [{"at": at}] * 10, problem={"on_repeat": on_repeat}, **window)
        assert len(served) == 1 + days


@pytest.mark.parametrize(("lasts", "expected"), [("1d", [0, 1]), ("24h", [0, 2])])
def test_24_hours_are_not_a_day(lasts, expected):
    times = ["2026-03-07T12:30-06:00", "2026-03-08T12:30-05:00", "2026-03-08T13:30-05:00"]
    assert chosen(ONE | {"lasts": lasts}, [{"at": at} for at in times]) == expected


@pytest.mark.parametrize("setting", ["size", "grace", "idle", "max_ahead"])
def test_other_durations_take_no_weeks(setting):
    with pytest.raises(kextd.KextdError, match=setting):
        chosen(ONE, [], **{setting: "1w"})


@pytest.mark.parametrize("spell", [int, str])
def test_eight_digits_are_a_date_if_the_length_is_in_days(spell):
    stays = [(20260130, 3, 2), (20260201, 1, 1), (20260202, 1, 1), (20260501, 1, 1)]
    events = [{"arrive": spell(day), "stay": nights * DAY, "weight": weight} for day, nights, weight in stays]
    assert chosen(NIGHTS, events) == [0, 2, 3]


def test_eight_digits_are_a_date_beside_a_date_or_under_a_range_in_days():
    beside = [{"arrive": 20260131, "leave": "2026-02-01"}, {"arrive": "2026-01-30", "leave": 20260131}]
    assert chosen(ROOM, beside) == [0, 1]
    week = ROOM | {"max_length": 7 * DAY}
    assert chosen(week, [{"arrive": 20260131, "leave": 20260207}]) == [0]
    with pytest.raises(kextd.BadEvent, match="outside max_length"):
        chosen(week, [{"arrive": 20260131, "leave": 20260208}])


def test_plain_numbers_that_look_like_dates_stay_numbers():
    spans = [{"arrive": 20260290, "leave": 20260302, "weight": 2}, {"arrive": 20260301, "leave": 20260305}]
    assert chosen(ROOM, spans) == [0]
    starts = [{"arrive": 20260290, "stay": DAY, "weight": 2}, {"arrive": 20260301, "stay": 50}]
    assert chosen(NIGHTS, starts) == [0]
    starts[1]["stay"] = DAY
    assert chosen(NIGHTS, starts, problem={"fields": {"arrive": "number(arrive)"}}) == [0]


@pytest.mark.parametrize(
    ("constraint", "window"),
    [
        (ROOM | {"lasts": "interval"}, {}),
        (ROOM | {"max_length": 7}, {}),
        (ONE | {"lasts": "window"}, {"wait_until": "leave"}),
    ],
)
def test_eight_digits_that_make_no_sense_as_a_number_are_asked_about(constraint, window):
    with pytest.raises(kextd.BadEvent, match="if it is a date, write it with dashes"):
        chosen(constraint, [{"arrive": 20260131, "leave": 20260201}], **window)

import json
import random
from collections import defaultdict
from datetime import datetime
from itertools import accumulate
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

import kextd
from kextd import KextdError, marker
from kextd.engine.cursor import input_partition
from kextd.engine.watermark import Arrivals, Watermark
from kextd.offline.run import Offline
from kextd.problem.windows import Grid, WindowOptions, iso
from tests.support.shards import NOW, Streams

MINUTE = {"size": "1m", "time": "t", "grace": "5s"}


def event(id, t, stream="x"):
    return {"id": id, "s": stream, "weight": 1, "t": t}


def published(streams):
    return [
        (s.stream, seconds(s.window.start), ids) for ids, s in zip(streams.chosen(), streams.solutions, strict=True)
    ]


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def test_a_window_closes_when_the_clock_passes_its_end_and_is_half_open():
    streams = Streams(window=MINUTE).write(event(1, 0), event(2, 59.999), event(3, 60), event(4, 64.9), event(5, 30))
    assert streams.read().chosen() == []
    assert published(streams.write(event(6, 65), event(7, 59), event(8, 500)).read()) == [
        ("x", 0, [1, 2, 5]),
        ("x", 60, [3, 4, 6]),
    ]
    assert (streams.counts["late"], streams.rejected[0].field) == (1, "t")
    first = json.loads(streams.solutions[0].to_json())
    assert (first["trigger"], first["final"]) == ("window", True)
    assert first["window"] == {"start": "1970-01-01T00:00:00Z", "end": "1970-01-01T00:01:00Z"}


@given(
    st.lists(st.tuples(st.sampled_from("xy"), st.integers(0, 2), st.integers(0, 40), st.integers(0, 5)), max_size=60),
    st.lists(st.tuples(st.integers(0, 2), st.integers(1, 20), st.booleans())),
    st.sampled_from([60, 20]),
)
def test_any_reading_of_a_backlog_gives_each_window_once_and_whole(writes, reads, every):
    streams, expected, now = Streams(window=MINUTE | {"every": f"{every}s"}, partitions=3), defaultdict(list), 100
    for n, (name, partition, step, lateness) in enumerate(writes):
        streams.write(event(n, t := (now := now + step) - lateness, name), partition=partition)
        for start in range(t // every * every, t - 60, -every):
            expected[name, start].append(n)
    for partition in range(3):
        streams.write(event(0, now + 200, "last"), partition=partition)
    for partition, most, restart in [*reads, *((p, None, False) for p in range(3))]:
        before = streams.view.watermark()
        streams.read(partition, most).publish()
        assert (streams.restart() if restart else streams).view.watermark() >= before
    assert streams.rejected == []
    assert sorted(published(streams)) == sorted((*key, ids) for key, ids in expected.items())


def test_an_event_from_the_future_is_rejected_and_moves_no_clock():
    streams = Streams(window=MINUTE).write(event(1, NOW), event(2, NOW + 3601), event(3, NOW * 1000), event(4, NOW))
    assert streams.read().counts["kept"] == 2
    assert ["max_ahead" in str(error) for error in streams.rejected] == [True, True]
    assert "window.unit" in str(streams.rejected[1])


@pytest.mark.parametrize("t", [None, "soon", [1], -1e30, 1e999, True, "9999-12-31T23:59:59Z", "0001-01-01"])
def test_an_event_with_no_usable_time_is_rejected(t):
    streams = Streams(window=MINUTE).write(json.dumps(event(1, t)).replace("Infinity", "1e999").encode()).read()
    assert ([error.field for error in streams.rejected], streams.view.open_windows()) == (["t"], [])


@pytest.mark.parametrize(
    ("options", "t"),
    [
        ({"unit": "ms"}, 119_999),
        ({"unit": "us"}, "60000000"),
        ({"unit": "ms"}, "1970-01-01T02:01:30+02:00"),
        ({}, None),
    ],
)
def test_times_come_in_any_unit_or_from_the_record(options, t):
    streams = Streams(window={"size": "1m"} | ({"time": "t"} | options if t else {})).write(event(1, t), stamp=61_000)
    assert [window.start for window in streams.read().view.open_windows()] == [60_000_000]


@pytest.mark.parametrize(
    ("zone", "size", "time", "start", "end"),
    [
        ("Europe/Oslo", "1d", "2026-03-29T12:00Z", "2026-03-28T23:00:00Z", "2026-03-29T22:00:00Z"),
        ("Europe/Oslo", "1d", "2026-10-25T22:59Z", "2026-10-24T22:00:00Z", "2026-10-25T23:00:00Z"),
        ("Europe/Oslo", "1h", "2026-10-25T01:30Z", "2026-10-25T01:00:00Z", "2026-10-25T02:00:00Z"),
        ("Europe/Oslo", "6h", "2026-03-29T03:59Z", "2026-03-28T23:00:00Z", "2026-03-29T04:00:00Z"),
        ("America/Santiago", "1d", "2026-09-06T04:00Z", "2026-09-06T04:00:00Z", "2026-09-07T03:00:00Z"),
        ("Asia/Kolkata", "1h", "2026-01-01T00:00Z", "2025-12-31T23:30:00Z", "2026-01-01T00:30:00Z"),
    ],
)
def test_windows_follow_their_zone(zone, size, time, start, end):
    grid = Grid(WindowOptions(size=size, timezone=zone))
    (window,) = grid.windows(grid.pane(int(seconds(time) * 1e6)))
    assert tuple(map(iso, window)) == (start, end)


@pytest.mark.parametrize("every", ["1h", "15m"])
@pytest.mark.parametrize(("noon", "hours"), [("2026-03-28T11:00Z", 23), ("2026-10-24T10:00Z", 25)])
def test_overlapping_days_follow_their_zone(every, noon, hours):
    grid = Grid(WindowOptions(size="1d", every=every, timezone="Europe/Oslo"))
    start = int(seconds(noon) * 1e6)
    assert grid.windows(grid.pane(start))[-1] == (start, start + hours * 3600 * 10**6)
    for time in range(start, start + 48 * 3600 * 10**6, 1000 * 10**6):
        windows = grid.windows(grid.pane(time))
        assert all(window.start <= time < window.end for window in windows)
        assert windows == sorted(set(windows), key=lambda window: (window.end, window.start))


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Tokyo", "America/Santiago"])
def test_a_date_lies_in_its_own_day(zone):
    streams = Streams(window={"size": "1d", "time": "t", "timezone": zone}).write(event(1, "2026-09-06")).read()
    (window,) = streams.view.open_windows()
    assert str(datetime.fromtimestamp(window.start / 1e6, ZoneInfo(zone)).date()) == "2026-09-06"


def test_a_peek_shows_a_names_windows_and_an_end_publishes_them_once():
    streams = Streams(window=MINUTE, partitions=2).write(event(1, 0), event(2, 61), event(3, 61, "y"))
    streams.write(marker("peek", "x"), end := marker("end", "x", "m"), event(5, 62), event(6, 130))
    streams.write(event(4, 1), end, partition=1).read().restart().read(1).restart().write(event(7, 63)).read()
    assert published(streams) == [("x", 0, [1, 4]), ("x", 60, [2]), ("x", 120, [6]), ("x", 0, [1, 4]), ("x", 60, [2])]
    assert [s.trigger for s in streams.solutions] == ["peek"] * 3 + ["end"] * 2
    assert ["is late" in error.reason for error in streams.rejected] == [True, True]


def test_a_file_gives_its_windows_in_order_however_it_is_sorted():
    streams = Streams(window=MINUTE)
    run = Offline(streams.plan(), streams.options.memory(), streams.limits)
    solutions = run.run([[json.dumps(event(n, t)).encode() for n, t in enumerate([500, 0, 250, 1])]])
    assert [(seconds(s.window.start), s.size) for s in solutions] == [(0, 2), (240, 1), (480, 1)]


def test_open_windows_are_not_read_as_windows_of_another_shape():
    streams = Streams(window=MINUTE).write(event(1, 0)).read()
    streams.window = MINUTE | {"grace": "1s"}
    streams.restart()
    for streams.window in MINUTE | {"size": "2m"}, None:
        with pytest.raises(KextdError, match="other windows"):
            streams._open()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"size": 30}, 'such as "30s"'),
        ({"size": "0s"}, "at least"),
        ({"size": "1m", "every": "7s"}, "divide"),
        ({"size": "1d", "every": "1s"}, "86,400 windows"),
        ({"size": "1m", "timezone": "Oslo"}, "not a time zone"),
        ({"size": "1m", "time": "kextd.time"}, "kextd.timestamp"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(ValidationError, match=cause):
        WindowOptions(**options)


def test_a_solution_with_no_window_has_only_the_fields_of_the_first_release():
    solution = json.loads(kextd.Solver([kextd.Count(limit=1)]).solution().to_json())
    assert "window" not in solution
    assert "withdrawn" not in solution["stats"]
    assert (solution["format"], solution["part"], solution["parts"]) == (1, 1, 1)


@given(st.integers(0, 10**9), st.sampled_from(["0s", "5s"]), st.sampled_from(["never", "30s"]))
def test_a_batch_moves_the_time_as_its_records_would_one_by_one(seed, grace, idle):
    draw, grid = random.Random(seed), Grid(WindowOptions(size="10s", grace=grace, idle=idle))
    delays = draw.choice([[0], [0, 1, 3], [0] * 99 + [20, -9], [1000, 1001]])
    stamps = list(accumulate(draw.choices([0] * 200 + [1] * 30 + [40], k=200), initial=NOW - 999))
    times = [(stamp - draw.choice(delays)) * 10**6 for stamp in stamps]
    stamps, partition, found = [stamp * 10**6 for stamp in stamps], input_partition(0), []
    for size in 1, 40:
        watermark = Watermark(grid, [partition], None, is_share=False)
        batches = [(times[at : at + size], stamps[at : at + size]) for at in range(0, len(times), size)]
        found.append(
            (
                [h for batch in batches for h in watermark.take(partition, Arrivals(*batch, (), 0), NOW).horizons],
                watermark.saved(),
            )
        )
    assert found[0] == found[1]

"""Between a zone's clock and real time.

A *local* time is what the zone's clock shows, as a datetime with no tzinfo. Other times are whole microseconds since
1970. One rule holds for the times at which the clock is set, and it keeps local times in their order:

- A local time that comes twice is the first of the two.
- A local time that is skipped is the moment at which the clock is set forward.
"""

from bisect import bisect_left
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import repeat
from operator import add, sub
from typing import cast
from zoneinfo import ZoneInfo

LOCAL_EPOCH = datetime(1970, 1, 1)
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
_SECOND = timedelta(seconds=1)
_DAY = timedelta(days=1)


def named(name: str) -> tzinfo:
    """The zone of this name. For "UTC" it is `datetime.UTC`, so that `zone is UTC` can skip the calendar."""
    return UTC if name == "UTC" else ZoneInfo(name)


def offsets(local_times: Sequence[datetime], zone: tzinfo) -> list[timedelta]:
    """What to take from each local time to get the time in UTC. Raises OverflowError at the calendar's very end."""
    found = cast("list[timedelta]", list(map(zone.utcoffset, local_times)))
    a_day_later = list(map(zone.utcoffset, map(add, local_times, repeat(_DAY))))
    if found == a_day_later:  # so none is skipped
        return found
    return [
        now if now == later else offset(local, zone)
        for local, now, later in zip(local_times, found, a_day_later, strict=True)
    ]


def offset(local: datetime, zone: tzinfo) -> timedelta:
    """What to take from one local time to get the time in UTC."""
    before, after = _offsets_around(local, zone)
    if before < after:  # it is skipped
        return after - (_end_of_change(local, zone) - local)
    return before


def _offsets_around(local: datetime, zone: tzinfo) -> tuple[timedelta, timedelta]:
    """The zone's offsets before and after the clock is set. They differ only if this time is skipped or comes twice."""
    return cast("tuple[timedelta, timedelta]", (zone.utcoffset(local), zone.utcoffset(local.replace(fold=1))))


def _end_of_change(local: datetime, zone: tzinfo) -> datetime:
    """The end of the stretch of skipped or repeated local times that this one lies in."""
    before, after = _offsets_around(local, zone)
    whole = local.replace(microsecond=0)
    seconds = range(abs(after - before) // _SECOND + 1)
    return whole + _SECOND * bisect_left(seconds, True, key=lambda n: zone.utcoffset(whole + n * _SECOND) == after)


def since_epoch(times: Sequence[datetime], zone: tzinfo) -> list[timedelta]:
    """How long after 1970 each time is. All must have a tzinfo, or all be local: a mixture raises TypeError."""
    if times[0].tzinfo:
        return list(map(sub, times, repeat(EPOCH)))
    on_the_clock = map(sub, times, repeat(LOCAL_EPOCH))
    if zone is UTC:
        return list(on_the_clock)
    return list(map(sub, on_the_clock, offsets(times, zone)))


def later(time: int, length: int, zone: tzinfo) -> int:
    """When the zone's clock has gone on by `length` from `time`: a day after noon is noon, even 23 hours later.

    A later `time` never gives an earlier result.
    """
    if zone is UTC or not length:
        return time + length
    try:
        local = _reached(time, zone) + length * MICROSECOND
        return (local - LOCAL_EPOCH - offset(local, zone)) // MICROSECOND
    except OverflowError:  # no calendar goes so far
        return time + length


def _reached(time: int, zone: tzinfo) -> datetime:
    """The furthest that the zone's clock has run up to by this time.

    So a day ends at midnight even if the clock then jumps to 01:00, and a repeated hour counts as its own end.
    """
    just_before = (EPOCH + (time - 1) * MICROSECOND).astimezone(zone)
    local = just_before.replace(tzinfo=None, fold=0)
    return _end_of_change(local, zone) if just_before.fold else local + MICROSECOND

"""`[window]`: where windows lie in time. All times are whole microseconds since 1970."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple, Self, cast
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec
from pydantic import AfterValidator, BeforeValidator, model_validator

from kextd import zones
from kextd.constraints.stated import Roles
from kextd.durations import UNITS, CalendarDuration, Duration, after, checked, duration
from kextd.errors import quote
from kextd.problem import metadata
from kextd.settings import FieldName, Section

MOST_OVERLAP = 1440
NEVER = -(2**62)
"""Earlier than any event."""
FOREVER = 2**62
"""Later than any event."""
_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_USUAL_AHEAD = "1h"


def _zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'{quote(name)} is not a time zone; they are spelled like "Europe/Oslo"') from None


class WindowOptions(Section):
    """The settings of `[window]`."""

    size: Duration
    every: Duration | None = None
    time: FieldName = metadata.TIMESTAMP
    unit: Literal["s", "ms", "us"] = "s"
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    grace: Duration = "10s"
    idle: Annotated[str, BeforeValidator(lambda text: text if text == "never" else checked(text))] = "30s"
    max_ahead: Duration = _USUAL_AHEAD
    wait: CalendarDuration | None = None
    wait_until: FieldName | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if metadata.NOW in (self.time, self.wait_until):
            raise ValueError(f"time and wait_until cannot be {metadata.NOW}, which is the end of a window")
        metadata.check(self.time)
        metadata.check(self.wait_until or "")
        size = duration(self.size)
        every = duration(self.every or self.size)
        if min(size, every) < UNITS["ms"]:
            raise ValueError("size and every must be at least 1ms")
        if size % every:
            raise ValueError("every must divide size")
        if size // every > MOST_OVERLAP:
            raise ValueError(f"an event would lie in {size // every:,} windows, and the most is {MOST_OVERLAP:,}")
        if self.wait and duration(self.wait) < size:
            raise ValueError("wait is shorter than size, so no later window would end within it; make it at least size")
        return self

    def roles(self) -> Roles:
        return dict.fromkeys(filter(None, [self.time, self.wait_until]), "time")


class Window(NamedTuple):
    """The times from `start` up to, and not with, `end`."""

    start: int
    end: int


class Period(msgspec.Struct, frozen=True):
    """A half-open window, as ISO 8601 times in UTC."""

    start: str
    end: str

    @classmethod
    def of(cls, window: Window) -> Self:
        return cls(iso(window.start), iso(window.end))


@lru_cache(16)  # a window begins where the last one ended, and all names have the same
def iso(time: int) -> str:
    return (_EPOCH + timedelta(microseconds=time)).isoformat(timespec="milliseconds").removesuffix(".000") + "Z"


class Grid:
    """Time, cut into numbered *panes* of length `every`. A tumbling window is one pane, and a hopping one several."""

    def __init__(self, options: WindowOptions) -> None:
        self.options = options
        self.step = duration(options.every or options.size)
        self.size = duration(options.size)
        self.overlap = self.size // self.step
        """How many windows an event lies in."""
        self.grace = duration(options.grace)
        self.idle = FOREVER if options.idle == "never" else duration(options.idle)
        self.max_ahead = duration(options.max_ahead)
        self.runs_ahead = self.max_ahead > duration(_USUAL_AHEAD)
        """Whether the user has said that events are dated after they are written, as bookings are."""
        self.wait = duration(options.wait or "0s")
        """`window.wait`, with days of 24 hours. To add it to a time, use `wait_end`."""
        self.waits = bool(options.wait or options.wait_until)
        """Whether an element that is not chosen may compete again."""
        self.shape = f"{self.overlap}x{self.step}us {options.timezone}"
        """Equal for equal windows. It is stored."""

        self.zone = zones.named(options.timezone)
        # Windows of over an hour follow the zone's clock. Shorter ones keep their length in an hour that comes twice.
        hour = UNITS["h"]
        fits_the_clock = self.step > hour or hour % self.step == 0
        self._follows_zone = self.size > hour and fits_the_clock and options.timezone != "UTC"
        self._shift = self._offset(datetime(2025, 1, 1)) % hour
        self.edge = lru_cache(4 * MOST_OVERLAP)(self._edge)
        self._wait_end_of = lru_cache(1024)(self._wait_end_of_pane)
        self._latest_wait = 0, 0, 0
        """The start and the end of the pane that `wait_end` was last asked about, and its answer."""

    def _offset(self, local: datetime) -> int:
        return (self.zone.utcoffset(local) or timedelta()) // _MICROSECOND

    def _edge(self, pane: int) -> int:
        """When a pane starts. Short panes that the zone's clock skips are empty."""
        if not self._follows_zone:
            return pane * self.step - self._shift
        local = _EPOCH + pane * self.step * _MICROSECOND
        if self.step <= UNITS["h"]:
            local = self._after_skip(local)
        return (local - _EPOCH) // _MICROSECOND - self._offset(local)

    def _after_skip(self, local: datetime) -> datetime:
        """This time or, if the zone's clock skips it, the whole minute that the clock is set forward to."""
        while self._offset(local) < self._offset(local.replace(fold=1)):
            local = local.replace(second=0, microsecond=0) + timedelta(minutes=1)
        return local

    def start_of(self, day: date) -> int:
        """When a day begins in the zone."""
        midnight = datetime(day.year, day.month, day.day)
        return (midnight - _EPOCH - zones.offset(midnight, self.zone)) // _MICROSECOND

    def pane(self, time: int) -> int:
        if not self._follows_zone:
            return (time + self._shift) // self.step
        local = (_EPOCH + time * _MICROSECOND).replace(tzinfo=UTC).astimezone(self.zone)
        pane = (time + (local.utcoffset() or timedelta()) // _MICROSECOND) // self.step
        while self.edge(pane) > time:
            pane -= 1
        while self.edge(pane + 1) <= time:
            pane += 1
        return pane

    def panes(self, times: Sequence[int | None]) -> list[int]:
        """An event with no time gets any pane."""
        known = [time for time in times if time is not None] if None in times else cast("Sequence[int]", times)
        if not known:
            return [0] * len(times)
        first = self.pane(min(known))
        if first == self.pane(max(known)):
            return [first] * len(times)
        if not self._follows_zone:
            return [0 if time is None else (time + self._shift) // self.step for time in times]
        return [0 if time is None else self.pane(time) for time in times]

    def windows(self, pane: int) -> list[Window]:
        """The windows that a pane lies in, earliest first."""
        starts = range(pane - self.overlap + 1, pane + 1)
        found = [Window(self.edge(start), self.edge(start + self.overlap)) for start in starts]
        return list(dict.fromkeys(found)) if self._follows_zone else found

    def last_end(self, time: int) -> int:
        """When the last window that has this time in it ends."""
        return self.edge(self.pane(time) + self.overlap)

    def after(self, time: int, duration: str) -> int:
        """A time plus a `CalendarDuration`, whose days and weeks follow the calendar of `window.timezone`."""
        return after(time, duration, self.zone)

    def wait_end(self, time: int) -> int:
        """The end of the last window in which an event with this time may compete, by `window.wait`.

        With no wait it is the end of the event's own window. A later time never gives an earlier end.
        """
        start, end, wait_end = self._latest_wait
        if not start <= time < end:
            pane = self.pane(time)
            wait_end = self._wait_end_of(pane)
            self._latest_wait = self.edge(pane), self.edge(pane + 1), wait_end
        return wait_end

    def last_chance(self, time: int, deadline: int) -> int:
        """Where elements wait: the end of one's last window. `deadline` is that end by `window.wait_until`."""
        by_wait = self.wait_end(time) if self.options.wait else FOREVER
        return min(by_wait, deadline) if self.options.wait_until else by_wait

    def _wait_end_of_pane(self, pane: int) -> int:
        return self.closed_by(self.after(self.edge(pane + self.overlap), self.options.wait or "0s"))

    def closed_by(self, time: int) -> int:
        """The latest end of a window that is not after this time."""
        return self.edge(self.pane(time))

    def first_ending_from(self, time: int) -> Window:
        """The earliest window that does not end before this time."""
        return self.windows(self.pane(time - 1))[0]

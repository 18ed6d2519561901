"""Reading the times of events, and the timestamps of their records. Both are whole microseconds since 1970."""

import math
from collections.abc import Sequence
from decimal import Decimal
from operator import le
from types import NoneType
from typing import cast

from kextd.codecs.base import Record
from kextd.constraints.fields import Fields
from kextd.durations import LONGEST, SECOND, UNITS
from kextd.errors import BadEvent, quote
from kextd.expressions import values
from kextd.problem import metadata
from kextd.problem.windows import Grid

_EARLIEST = -50_000_000_000 * SECOND
_LATEST = 200_000_000_000 * SECOND


def timestamps_of(records: Sequence[Record]) -> list[int]:
    """Zero or less for a record that has none."""
    return [milliseconds * 1000 for _, milliseconds in map(type(records[0]).timestamp, records)]


class TimeReader:
    """Reads `window.time`, and rejects an event that is dated more than `max_ahead` after it was written."""

    def __init__(self, grid: Grid, field: str | None = None) -> None:
        """`field` is for another field than `window.time`."""
        self._grid = grid
        self.field = field or grid.options.time
        self._unit = SECOND if self.field == metadata.TIMESTAMP else UNITS[grid.options.unit]

    def read(self, events: Fields, timestamps: Sequence[int], now: float | None) -> list[int | None]:
        """Each event's time; None, and a failure, where it has none that counts.

        `timestamps` are those of the whole batch. `now` is the wall clock in seconds; a file is read without one.
        """
        column = events[self.field]
        if not column:
            return []
        types = set(map(type, column))
        if Decimal in types:  # a time is the same whether or not something else needs all its digits
            column = [float(value) if type(value) is Decimal else value for value in column]
        earliest_written = min(timestamps)
        latest = self._latest_allowed(earliest_written, now) if earliest_written > 0 or now is None else _EARLIEST
        if types <= {int, float, Decimal}:
            numbers = cast("list[float]", column)
            in_range = min(numbers) * self._unit > _EARLIEST and max(numbers) * self._unit <= latest
            if in_range and types == {int}:
                return cast("list[int | None]", column if self._unit == 1 else [n * self._unit for n in numbers])
            if in_range and sum(numbers) < 1e30:  # which a NaN is not
                return [round(number * self._unit) for number in numbers]
        if types == {str, NoneType}:  # some events have no time, which must not slow the others
            has_time = [value is not None for value in column]
            timed = iter(self.read(events.where(has_time), timestamps, now))
            self.read(events.where([not flag for flag in has_time]), timestamps, now)  # notes their failures
            return [next(timed) if flag else None for flag in has_time]
        times = values.usual_moments(column, self._grid.zone)
        if times and min(times) >= _EARLIEST and max(times) <= latest:
            return cast("list[int | None]", times)
        allowed = [self._latest_allowed(timestamps[index], now) for index in events.places]
        if times and min(times) >= _EARLIEST and all(map(le, times, allowed)):
            return cast("list[int | None]", times)
        return events.each(self._read_one, column, allowed, blank=None)

    def _latest_allowed(self, timestamp: int, now: float | None) -> int:
        """The record's timestamp stands for the moment of writing, so the verdict is the same in a replay."""
        if now is None:
            return _LATEST
        written = int(now * SECOND)
        if 0 < timestamp < written:
            written = timestamp
        return min(written + self._grid.max_ahead, _LATEST)

    def _read_one(self, value: object, latest: int) -> int | None:
        time, unit = self._time(value)
        if time > latest:
            raise self._too_late(value, might_be_the_unit=unit > 1 and time > min(100 * latest, _LATEST))
        if time < _EARLIEST:
            raise BadEvent(f"{quote(value)} is too long ago to be a time", self.field)
        return time

    def read_deadline(self, value: object, event_time: int | None) -> int:
        """Read a value of `window.wait_until`."""
        time, _ = self._time(value)
        if not _EARLIEST < time < _LATEST or (event_time is not None and abs(time - event_time) > LONGEST):
            reason = f"{quote(value)} is over ten years from its event's time; it has to be a time, in window.unit"
            raise BadEvent(reason + values.date_hint(value), self.field)
        return time

    def _time(self, value: object) -> tuple[int, int]:
        """The time, and the unit that it was given in."""
        unit = SECOND if values.is_time_text(value) else self._unit
        scaled = values.EXACT.multiply(values.moment(value, self.field, self._grid.zone), unit)
        if type(value) is float and abs(value) < 1e30:  # rounded as a column of floats is
            return round(value * unit), unit
        return math.floor(scaled), unit

    def _too_late(self, value: object, *, might_be_the_unit: bool) -> BadEvent:
        reason = f"{quote(value)} is over window.max_ahead = {self._grid.options.max_ahead} in the future"
        if might_be_the_unit:
            return BadEvent(f"{reason}; is window.unit right?", self.field)
        return BadEvent(f"{reason}, as of when its record was written", self.field)

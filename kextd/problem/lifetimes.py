"""Reading an element's `Lifetime`: what a withdrawal may name it by, how long it waits, and how long it counts."""

import math
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import cast

from kextd.constraints import NoOverlap
from kextd.constraints.base import Piece
from kextd.constraints.fields import Fields
from kextd.durations import LONGEST, SECOND, UNITS
from kextd.errors import BadEvent, quote
from kextd.expressions import values
from kextd.expressions.values import Exact
from kextd.problem.lasting import Lasting
from kextd.problem.payloads import LifetimeTuple
from kextd.problem.times import TimeReader
from kextd.problem.windows import FOREVER, NEVER, Grid


class LifetimeReader:
    """Reads the `Lifetime` of one problem's elements."""

    def __init__(
        self,
        withdraw_by: str | None,
        lasting: Sequence[Lasting],
        grid: Grid | None,
        wait_until: str | None,
        record_fields: Sequence[str] = (),
    ) -> None:
        self._record_fields = record_fields
        self._withdraw_by = withdraw_by
        self._lasting = lasting
        self._grid = grid
        self._deadlines = TimeReader(grid, wait_until) if grid and wait_until else None
        self.is_needed = bool(
            withdraw_by or wait_until or record_fields or any(rule.is_per_element for rule in lasting)
        )

    def read(self, events: Fields, pieces: list[list[Piece]], times: Sequence[int | None]) -> list[LifetimeTuple]:
        """`times` are the events' own, where they have any."""
        lasts = [self.lasts(rule, events, pieces[rule.number], times) for rule in self._lasting if rule.is_per_element]
        each = zip(*lasts, strict=True) if lasts else repeat(())
        columns: list[Iterable[object]] = [self.handles(events), self._last_ends(events, times), each]
        if names := self._record_fields:
            columns.append([dict(zip(names, own, strict=True)) for own in zip(*map(events.given, names), strict=True)])
        return cast("list[LifetimeTuple]", list(zip(*columns, strict=False)))

    def handles(self, events: Fields) -> Sequence[str | None]:
        name = self._withdraw_by
        if not name:
            return [None] * len(events)
        return events.texts(name) or events.each(
            lambda value: None if value is None else values.key(value, name), events[name], blank=None
        )

    def _last_ends(self, events: Fields, times: Sequence[int | None]) -> list[int]:
        if not self._grid or not self._deadlines:
            return [NEVER] * len(events)
        deadlines = events.each(self._deadlines.read_deadline, events[self._deadlines.field], times, blank=0)
        return list(map(self._grid.last_end, deadlines))

    def lasts(self, rule: Lasting, events: Fields, pieces: list[Piece], times: Sequence[int | None]) -> list[int]:
        """Each element's entry for a rule in `Lifetime.lasts`; 0 where the rule's `where` does not match."""
        binds = [piece is not None for piece in pieces] if rule.constraint.where else None
        bound = events.where(binds) if binds else events
        if field := rule.constraint.lasts_field:
            found = _durations(bound, field)
        else:
            constraint = cast("NoOverlap", rule.constraint)
            field = constraint.end or constraint.start
            ends = [(piece[2], time) for piece, time in zip(pieces, times, strict=True) if piece is not None]
            found = bound.each(self._interval_end, repeat(field), constraint.with_dates(bound, field), ends, blank=0)
        remaining = iter(found)
        return [next(remaining) if is_bound else 0 for is_bound in binds] if binds else found

    def _interval_end(self, field: str, given: object, end_and_time: tuple[Exact, int | None]) -> int:
        """Text gives seconds. A number is in `window.unit`, unless only seconds make sense of it."""
        end, time = end_and_time
        is_text = values.is_time_text(given)
        unit = UNITS[self._grid.options.unit] if self._grid and not is_text else SECOND
        earliest = NEVER if time is None else time - LONGEST
        for scale in unit, SECOND:
            if (until := values.EXACT.multiply(end, scale)) >= earliest:
                return min(math.ceil(until), FOREVER)
        remedy = 'lasts = "interval" needs times like the window\'s' + values.date_hint(given)
        raise BadEvent(f"{quote(given)} lies over ten years before its event; {remedy}", field)


def _durations(events: Fields, field: str) -> list[int]:
    seconds = events.numbers(field)
    if seconds and not 0 <= min(seconds) <= max(seconds) <= LONGEST / SECOND:
        seconds = events.each(_checked, seconds, repeat(field), blank=0.0)
    return [round(one * SECOND) for one in seconds]


def _checked(seconds: float, field: str) -> float:
    if seconds < 0:
        raise BadEvent(f"{seconds:g} is negative, and a duration cannot be", field)
    if seconds > LONGEST / SECOND:
        raise BadEvent(f"{seconds:g} is over ten years; lasts_field needs a number of seconds, not a time", field)
    return seconds

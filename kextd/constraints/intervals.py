"""The scheduling constraint: `no_overlap`."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from datetime import UTC, timedelta, tzinfo
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import chain, repeat
from operator import itemgetter
from typing import TYPE_CHECKING, ClassVar, Literal, Self, TypeGuard, cast

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd import zones
from kextd.constraints import cells
from kextd.constraints.base import (
    CUT_ENTRIES,
    Cut,
    Cuts,
    Index,
    RowName,
    Rows,
    Rule,
    Sized,
    Span,
    groups,
    whole_numbers,
)
from kextd.constraints.fields import Column, Fields, storable
from kextd.constraints.stated import KeyName, Limited, Positive, Range, Roles, Whole, for_each
from kextd.constraints.timelines import Interval, Timelines
from kextd.errors import BadEvent, quote
from kextd.expressions import values
from kextd.expressions.values import EXACT, Exact
from kextd.settings import STRICT, FieldName

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries, Shape

SPREADSHEET_DAYS = range(20_000, 80_000)
DAY = 86_400
"""In seconds."""
_LONGEST_CALENDAR = 10_000 * 366 * DAY


@dataclass(frozen=True, kw_only=True, config=STRICT)
class NoOverlap(Limited, Rows[Interval], Cuts[Interval], Sized[Interval]):
    """At most `limit` of the half-open intervals from `start` to `end` share a moment, for each value of `per`."""

    decimal: ClassVar[bool] = True
    piece_type: ClassVar[object] = Interval
    type: Literal["no_overlap"] = "no_overlap"
    start: FieldName
    end: FieldName | None = None
    length: FieldName | None = None
    min_length: Positive | None = None
    max_length: Positive | None = None
    per: KeyName | None = None
    limit: Whole | None = None
    limits: dict[str, Whole] = Field(default_factory=dict)

    def __post_init__(self) -> None:
        _ = self._range
        self._check_limits(self.per, required=False)
        if bool(self.end) == bool(self.length):
            raise ValueError("needs end or length, and not both")

    @cached_property
    def _range(self) -> Range:
        return Range("length", self.min_length, self.max_length)

    @cached_property
    def _has_uneven_days(self) -> bool:
        """Whether a night between two dates may be an hour outside the declared range. `in_zone` sets it."""
        return False

    def in_zone(self, zone: tzinfo) -> Self:
        local = copy(self)
        vars(local)["_has_uneven_days"] = zone is not UTC  # it is no setting, so it is in no fingerprint
        return local

    @cached_property
    def default(self) -> int:
        return 1 if self.limit is None else self.limit

    def roles(self) -> Roles:
        times: Roles = {self.start: "time", self.end or self.length or "": "time" if self.end else "number"}
        return self._limit_roles(self.per) | times

    def meaning(self) -> str:
        spans = f"from {self.start} to {self.end}" if self.end else f"from {self.start} for {self.length}"
        many = f"are never more at once than {self._limit_in_words()}"
        return f"{for_each(self.per)} chosen intervals {spans} {many if self._stacks else 'do not overlap'}"

    def _rules(self) -> Sequence[Rule[Interval]]:
        return [self]

    @cached_property
    def _stacks(self) -> bool:
        """Whether intervals may overlap at all."""
        return bool(self.limit_field) or max([self.default, *self.limits.values()]) > 1

    def extendibility(self, sizes: Span | None = None) -> int:
        """To make room for u, remove a minimal cover of the moments in u that are full.

        All but the first and the last of that cover lie strictly inside u. With a limit of 1 they are disjoint;
        with more, every other one of them is. And fewer than ⌈most / least⌉ disjoint intervals fit there.
        """
        ratio = self._range.ratio(sizes)
        return 2 * ratio if self._stacks else ratio + 1

    @property
    def open_ended(self) -> bool:
        return self._range.open_ended or self._has_uneven_days

    def size(self, interval: Interval) -> Exact | None:
        length = _length(interval[1], interval[2])
        if not self._range.open_ended and length in self._range:  # k allows for it already
            return None
        return storable(length) or None

    def read(self, fields: Fields) -> list[Interval]:
        given, starts, ends = self._read_times(fields)
        lengths = list(map(_length, starts, ends))
        if lengths and not (min(lengths) in self._range and max(lengths) in self._range):
            fields.each(self._check, given, starts, ends, repeat(fields.zone), blank=None)
        resources = fields.keys(self.per)
        limits = cast(list[int], self.read_limits(fields, resources, self.per))
        if not all(limits):
            fields.rule_out(not limit for limit in limits)
        return list(zip(resources, starts, ends, limits, strict=True))

    def lengths(self, fields: Fields) -> list[Exact]:
        """Each event's length in seconds, or in its own numbers. A day between two dates counts as 24 hours."""
        return fields.each(_calendar_length, *self._read_times(fields), repeat(fields.zone), blank=0)

    def _read_times(self, fields: Fields) -> tuple[Column, list[Exact], list[Exact]]:
        """Each event's start as it is written, its start, and its end."""
        given = self.with_dates(fields, self.start)
        starts = fields.moments(given, self.start)
        if self.end:
            return given, starts, fields.moments(self.with_dates(fields, self.end), self.end)
        lengths = fields.amounts(self.length or "")
        ends = [storable(values.plain(EXACT.add(*pair))) for pair in zip(starts, lengths, strict=True)]
        if fields.zone is not UTC:
            for row, length in enumerate(lengths):
                if _is_whole_days(length) and values.is_date(given[row]):
                    ends[row] = _midnight_after(given[row], length, fields.zone)
        return given, starts, ends

    def with_dates(self, fields: Fields, name: str) -> Column:
        """The column of `start` or of `end`, with dashes put into eight digits that are clearly a date.

        That is clear if the event's `length` is whole days, or if its other end is a time. Where both ends are such
        digits, it is clear if a declared length is whole days. Other digits stay the number that they are.
        """
        column = fields[name]
        if fields.is_computed_number(name) or not _may_have_compact_dates(column):
            return column
        other = self.length or (self.end if name == self.start else self.start) or ""
        return [
            day if (day := values.compact_date(value)) and self._implies_dates(beside) else value
            for value, beside in zip(column, fields[other], strict=True)
        ]

    def _implies_dates(self, beside: object) -> bool:
        """Whether an event's `length`, or its other end, shows that eight digits are a date."""
        if self.length:
            try:
                return _is_whole_days(values.exact(beside, ""))
            except BadEvent:  # it is reported when the length is read
                return False
        if values.compact_date(beside):
            return any(map(_is_whole_days, (self._range.least, self._range.most)))
        return values.is_time_text(beside)

    def _check(self, given: object, start: Exact, end: Exact, zone: tzinfo) -> None:
        field = self.end or self.length or ""
        length = _length(start, end)
        if length < 0 and not self.min_length:
            raise BadEvent(f"gives a length of {quote(length)}: it ends before it starts", field)
        if length not in self._range and _calendar_length(given, start, end, zone) not in self._range:
            serial = self.end and int(start) in SPREADSHEET_DAYS and 0 < length < (self.min_length or 0)
            hint = "; if these are a spreadsheet's day numbers, format the cells as dates" if serial else ""
            hint += values.date_hint(given)
            raise BadEvent(f"gives a length of {quote(length)}, outside {self._range.text}{hint}", field)

    def index(self) -> Index[Interval]:
        return Timelines()

    def carried(self, interval: Interval) -> Iterable[tuple[str, int]]:
        return ((interval[0], interval[3]),)

    @cached_property
    def _cell(self) -> cells.Ratio | None:
        if not self.min_length or not self.max_length:
            return None
        return Decimal.as_integer_ratio(max(self.min_length, self.max_length / cells.MOST_CELLS))

    def rows(self, interval: Interval) -> Iterator[tuple[RowName, float]]:
        return chain.from_iterable(map(cells.shares, cells.runs(interval, self._cell)))

    def entries(self, intervals: Sequence[Interval]) -> "Entries":
        from kextd.constraints import arrays

        runs = list(map(cells.runs, intervals, repeat(self._cell)))
        return arrays.cells(list(chain.from_iterable(runs)), [i for i, own in enumerate(runs) for _ in own])

    def cuts(self, intervals: Sequence[Interval]) -> list[Cut] | None:
        """The maximal cliques, by a sweep: what is under way just before an end that follows a start."""
        sweep = sorted(
            (resource, time, starts, i, limit)
            for i, (resource, start, end, limit) in enumerate(intervals)
            if start < end
            for time, starts in ((start, True), (end, False))
        )
        under_way: dict[int, None] = {}
        cliques = []
        entries = 0
        grown = False
        for _, _, starts, i, limit in sweep:
            if starts:
                under_way[i] = None
            else:
                if grown and len(under_way) > limit:
                    cliques.append(Cut(list(under_way), limit))
                    if (entries := entries + len(under_way)) > CUT_ENTRIES * len(intervals):
                        return None
                del under_way[i]
            grown = starts
        return cliques

    def conflicts(self, intervals: Sequence[Interval]) -> list[Cut] | None:
        return self.cuts(intervals)

    def shape(self, intervals: Sequence[Interval]) -> "Shape":
        from kextd.constraints import arrays

        return arrays.cliques(intervals)

    def optimum(self, intervals: Sequence[Interval], weights: Sequence[float]) -> list[int] | None:
        """Weighted interval scheduling, by dynamic programming for each resource."""
        if self._stacks:
            return None
        whole, _ = whole_numbers(weights)
        chosen = []
        for members in groups(map(itemgetter(0), intervals)).values():
            chosen += _schedule(intervals, whole, members)
        return chosen


def _schedule(intervals: Sequence[Interval], weights: Sequence[int], members: list[int]) -> list[int]:
    chosen = [i for i in members if intervals[i][1] == intervals[i][2]]
    order = sorted([i for i in members if intervals[i][1] < intervals[i][2]], key=lambda i: intervals[i][2])
    ends = [intervals[i][2] for i in order]
    before = [bisect_right(ends, intervals[i][1]) for i in order]
    best = [0]
    for i, earlier in zip(order, before, strict=True):
        best.append(max(best[-1], best[earlier] + weights[i]))
    n = len(order)
    while n:
        if best[n] == best[n - 1]:
            n -= 1
        else:
            chosen.append(order[n - 1])
            n = before[n - 1]
    return chosen


def _may_have_compact_dates(column: Column) -> bool:
    """A quick look at a column, which rules out most."""
    types = set(map(type, column))
    if types == {int}:
        numbers = cast("list[int]", column)
        return max(numbers) >= values.FIRST_COMPACT_DATE and min(numbers) <= values.LAST_COMPACT_DATE
    if types == {str}:
        return any(map(str.isdigit, map(str.strip, cast("list[str]", column))))
    return int in types or str in types


def _is_whole_days(seconds: Exact | None) -> TypeGuard[int]:
    return type(seconds) is int and 0 < seconds < _LONGEST_CALENDAR and seconds % DAY == 0


@lru_cache(4096)
def _midnight_after(day: object, seconds: int, zone: tzinfo) -> Exact:
    """When the day begins that is so many whole days, in seconds, after a date."""
    in_utc = int(values.moment(day, "")) + seconds
    try:
        midnight = zones.LOCAL_EPOCH + timedelta(seconds=in_utc)
    except OverflowError:  # no calendar goes so far
        return in_utc
    return in_utc - int(zones.offset(midnight, zone).total_seconds())


def _calendar_length(given: object, start: Exact, end: Exact, zone: tzinfo) -> Exact:
    """An interval's length, in which a day counts as 24 hours if it runs from a date to a local midnight."""
    length = _length(start, end)
    if zone is not UTC and values.is_date(given):
        whole_days = round(length / DAY) * DAY
        if _is_whole_days(whole_days) and _midnight_after(given, whole_days, zone) == end:
            return whole_days
    return length


def _length(start: Exact, end: Exact) -> Exact:
    return end - start if type(start) is int is type(end) else values.plain(EXACT.subtract(end, start))

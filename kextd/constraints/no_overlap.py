"""The scheduling constraint: `no_overlap`."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from datetime import UTC, timedelta, tzinfo
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import accumulate, islice, pairwise, repeat
from math import inf
from operator import itemgetter
from typing import TYPE_CHECKING, ClassVar, Literal, Self, TypeGuard, cast

from pydantic import Field
from pydantic.dataclasses import dataclass
from sortedcontainers import SortedDict

from kextd import zones
from kextd.constraints import cells
from kextd.constraints.base import CUT_ENTRIES, Cut, Id, RowName, Span, count_up, groups, whole_numbers
from kextd.constraints.cells import Interval
from kextd.constraints.fields import Column, Fields, storable
from kextd.constraints.occupancy import Occupancy
from kextd.constraints.rule import MOST_NAMED, Gauge, Index, LimitRow, Residual, Rule, Usage
from kextd.constraints.stated import KeyName, Limited, Positive, Range, Roles, Whole, amounts_in, for_each, listing
from kextd.errors import BadEvent, quote
from kextd.expressions import values
from kextd.expressions.values import EXACT, Exact
from kextd.settings import STRICT, FieldName

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries, Places, Runs, Shape

Booking = tuple[str, Exact, Exact]
"""The resource, the start and the end."""
Stay = tuple[range, Interval]
"""The rows of `_Vacancies` that an interval draws on, and the interval."""

SPREADSHEET_DAYS = range(20_000, 80_000)
DAY = 86_400
"""In seconds."""
_LONGEST_CALENDAR = 10_000 * 366 * DAY
MOST_CELLS = 48
"""About the most cells of one size that an interval spans."""
STEP_BLOCK = 512
"""The most steps in one list, so that an insertion moves few."""
LOOK_BACK = 500
"""How many earlier bookings are looked through for those that are still under way."""


@dataclass(frozen=True, kw_only=True, config=STRICT)
class NoOverlap(Limited, Rule[Interval]):
    """At most `limit` of the half-open intervals from `start` to `end` share a moment, for each value of `per`."""

    decimal: ClassVar[bool] = True
    has_rows = has_cuts = has_shape = True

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
        spans = f"from {self.start} to {self.end}" if self.end else f"from {self.start}, as long as their {self.length}"
        many = f"overlap, but no more at once than {self._limit_in_words()}" if self._stacks else "not overlap"
        return f"{for_each(self.per)} chosen events run {spans}, and may {many}"

    def measures(self, fields: Fields) -> Iterator[tuple[str, Iterable[Exact]]]:
        """A day between two dates counts as 24 hours."""
        if self.length:
            yield amounts_in(fields, self.length)
        else:
            own = fields.noting({})
            lengths: list[Exact] = own.each(_calendar_length, *self._read_times(own), repeat(own.zone), blank=0)
            yield f"length from {self.start} to {self.end}", own.of_sound(lengths)

    def keys_by_field(self, fields: Fields) -> Iterator[tuple[str, Sequence[str]]]:
        if self.per:
            yield listing(self.per), fields.keys(self.per)

    def counted(self, part: int) -> dict[str, object]:
        return {"per": self.per, "start": self.start, "end": self.end, "length": self.length}

    def piece_type(self) -> object:
        return Interval

    @cached_property
    def _stacks(self) -> bool:
        """Whether intervals may overlap at all."""
        return bool(self.limit_field) or max([self.default, *self.limits.values()]) > 1

    def extendibility(self, sizes: Span | None) -> int:
        """To make room for u, remove a minimal cover of the moments in u that are full.

        All but the first and the last of that cover lie strictly inside u. With a limit of 1 they are disjoint;
        with more, every other one of them is. And fewer than ⌈most / least⌉ disjoint intervals fit there.
        """
        ratio = self._range.ratio(sizes)
        return 2 * ratio if self._stacks else ratio + 1

    @property
    def is_open_ended(self) -> bool:
        return self._range.open_ended or self._has_uneven_days

    def size(self, interval: Interval) -> Exact | None:
        length = _length(interval[1], interval[2])
        if not self._range.open_ended and length in self._range:  # k allows for it already
            return None
        return storable(length) or None

    def sizes(self, intervals: Sequence[Interval]) -> Iterable[Exact | None]:
        """One interval stands for all of its length."""
        lengths = map(_length, map(itemgetter(1), intervals), map(itemgetter(2), intervals))
        return map(self.size, dict(zip(lengths, intervals, strict=True)).values())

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

    def piece_bytes(self, interval: Interval) -> int:
        return 200

    def index(self) -> Index[Interval]:
        return _Timelines()

    def usage(self, *, names_ids: bool = False) -> Usage[Interval]:
        return _Bookings(self, names_ids)

    def carried_field(self) -> str | None:
        return self.limit_field

    def carried(self, interval: Interval) -> Iterable[tuple[str, int]]:
        return ((interval[0], interval[3]),)

    def with_limits(self, interval: Interval, limits: Sequence[Exact]) -> Interval:
        return *interval[:3], int(limits[0])

    @cached_property
    def _cell(self) -> cells.Ratio | None:
        if not self.min_length or not self.max_length:
            return None
        return Decimal.as_integer_ratio(max(self.min_length, self.max_length / MOST_CELLS))

    def rows(self, interval: Interval) -> list[tuple[RowName, float]]:
        return cells.rows(interval, self._cell)

    def entries(self, intervals: Sequence[Interval]) -> "Entries":
        return cells.entries(intervals, self._cell)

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
        return _cliques(intervals)

    def optimum(self, intervals: Sequence[Interval], weights: Sequence[float]) -> list[int] | None:
        """Weighted interval scheduling, by dynamic programming for each resource."""
        if self._stacks:
            return None
        whole, _ = whole_numbers(weights)
        chosen = []
        for members in groups(map(itemgetter(0), intervals)).values():
            chosen += _schedule(intervals, whole, members)
        return chosen


# Dates and lengths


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


# Exact methods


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


def _cliques(intervals: Sequence[Interval]) -> "Runs":
    """`NoOverlap.cuts` as runs: a row for each moment at which too many are under way, just before one ends."""
    import numpy as np

    from kextd.constraints.arrays import Runs, numbered

    size = len(intervals)
    resources, starts, ends, limits = (list(map(itemgetter(n), intervals)) for n in range(4))
    time = _comparable(ends + starts)  # so that a stable sort puts an end before a start at the same time
    _, resource = numbered(resources)
    lasts = (time[:size] != time[size:]).astype(np.intp)
    sweep = np.lexsort((time, np.concatenate([resource, resource])))
    step = np.concatenate([-lasts, lasts])[sweep]
    sweep = sweep[step != 0]
    step = step[step != 0]
    limit = np.array(limits, np.intp)[sweep % size]
    is_row = step.cumsum() > limit
    is_row[:-1] &= step[:-1] > step[1:]
    rows_before = np.zeros(2 * size, np.intp)
    rows_before[sweep] = is_row.cumsum() - is_row
    return Runs(rows_before[size:], rows_before[:size], limit[is_row])


def _comparable(times: list[Exact]) -> "Places":
    """Small whole numbers that are in the same order as the times."""
    import numpy as np

    if set(map(type, times)) == {int}:
        with suppress(OverflowError):
            return np.array(times, np.intp)
    rank = {time: n for n, time in enumerate(sorted(set(times)))}
    return np.array([rank[time] for time in times], np.intp)


# The index


class _Timelines:
    """For each resource, a step function of time: the sets in which it has no room left."""

    __slots__ = ("lines", "steps")

    def __init__(self) -> None:
        self.lines: dict[tuple[str, int], tuple[list[Exact], list[_Steps]]] = {}
        """For each resource and limit: the blocks of its step function, after the times at which they meet."""
        self.steps = 0

    def free(self, interval: Interval, among: int) -> int:
        resource, start, end, limit = interval
        if (line := self.lines.get((resource, limit))) and start < end:
            edges, blocks = line
            for block in blocks[bisect_right(edges, start) : bisect_left(edges, end) + 1] if edges else blocks:
                times = block.times
                full = block.full
                for i in range(bisect_right(times, start), bisect_left(times, end) + 1):
                    if not (among := among & ~full[i]):
                        return 0
        return among

    def add(self, interval: Interval, sets: int) -> None:
        resource, start, end, limit = interval
        if start == end:
            return
        if (line := self.lines.get((resource, limit))) is None:
            line = self.lines[resource, limit] = [], [_Steps([], [0], [None] if limit > 1 else [])]
        edges, blocks = line
        first = bisect_right(edges, start)
        last = bisect_left(edges, end)
        self.steps += (blocks[first].break_at(start) + blocks[last].break_at(end)) * (1 if limit == 1 else 3)
        for n in range(last, first - 1, -1):
            block = blocks[n]
            times = block.times
            full = block.full
            counts = block.counts
            filled = sets
            for i in range(bisect_right(times, start), bisect_left(times, end) + 1):
                if counts:
                    counts[i], filled = count_up(counts[i], limit, sets)
                full[i] |= filled
            if len(times) > STEP_BLOCK:
                edge, later = block.split()
                edges.insert(n, edge)
                blocks.insert(n + 1, later)

    def nbytes(self) -> int:
        return 150 + 550 * len(self.lines) + 50 * self.steps


class _Steps:
    """Part of a step function. From `times[i - 1]` to `times[i]`, the sets in `full[i]` have no room left."""

    __slots__ = ("counts", "full", "times")

    def __init__(self, times: list[Exact], full: list[int], counts: list[list[int] | None]) -> None:
        self.times = times
        self.full = full
        self.counts = counts
        """Each step's counters; empty where the limit is 1."""

    def break_at(self, time: Exact) -> bool:
        """Returns whether a step was added."""
        i = bisect_left(self.times, time)
        if i < len(self.times) and self.times[i] == time:
            return False
        self.times.insert(i, time)
        self.full.insert(i, self.full[i])
        if self.counts:
            self.counts.insert(i, self.counts[i])
        return True

    def split(self) -> tuple[Exact, "_Steps"]:
        """Give up the later half. Returns the time at which it starts, and that half."""
        at = STEP_BLOCK // 2
        edge = self.times[at - 1]
        later = _Steps(self.times[at:], self.full[at:], self.counts[at:])
        del self.times[at - 1 :], self.full[at:], self.counts[at:]
        return edge, later


# The usage, and the rule that is left beside it


class _Bookings(Usage[Interval]):
    """The usage: for each resource, how many intervals are under way at each time."""

    has_keys = has_limits = True

    def __init__(self, rule: NoOverlap, names_ids: bool) -> None:
        self._rule = rule
        self._resources: dict[str, Occupancy] = {}
        self._ends: SortedDict[tuple[str, Exact | float, str], Exact] | None = SortedDict() if names_ids else None
        """By resource, start and id."""
        self._count = 0

    def use_type(self) -> object:
        return Booking

    def use(self, interval: Interval) -> Booking:
        return interval[:3]

    def add(self, booking: Booking, id: Id) -> None:
        self._change(booking, 1)
        if self._ends is not None:
            self._ends[booking[0], booking[1], str(id)] = booking[2]

    def remove(self, booking: Booking, id: Id) -> Iterable[str]:
        self._change(booking, -1)
        if self._ends is not None:
            del self._ends[booking[0], booking[1], str(id)]
        return booking[:1]

    def totals(self, bookings: Sequence[Booking]) -> dict[str, int]:
        """Each resource at its fullest."""
        steps: dict[str, list[tuple[Exact, int]]] = {}
        for resource, start, end in bookings:
            steps.setdefault(resource, []).extend([(start, 1), (end, -1)])
        return {resource: max(accumulate(map(itemgetter(1), sorted(own)))) for resource, own in steps.items()}

    def _change(self, booking: Booking, by: int) -> None:
        self._count += by
        resource, start, end = booking
        if start == end:
            return
        if resource not in self._resources:
            self._resources[resource] = Occupancy()
        self._resources[resource].add(start, end, by)
        if not self._resources[resource]:
            del self._resources[resource]

    def nbytes(self) -> int:
        return 3000 + 700 * len(self._resources) + self._count * (240 if self._ends is None else 380)

    def peak(self, resource: str, start: Exact, end: Exact) -> int:
        """The most that are under way at any time from `start` to before `end`."""
        return self._resources[resource].peak(start, end) if resource in self._resources else 0

    def obstacles(self, intervals: Sequence[Interval]) -> list[str | None]:
        peak = self.peak
        return [resource if peak(resource, start, end) >= limit else None for resource, start, end, limit in intervals]

    def residual(self, intervals: Sequence[Interval]) -> Residual:
        if not self._resources or max(map(itemgetter(3), intervals), default=1) == 1:
            return Residual(self._rule, intervals)
        rooms: list[int] = []
        stays = [(range(0), interval) for interval in intervals]
        for resource, members in groups(map(itemgetter(0), intervals)).items():
            first_row = self._add_rows(resource, [intervals[i] for i in members], rooms)
            for i in members:
                _, start, end, _ = intervals[i]
                stays[i] = range(first_row[start], first_row[end]), intervals[i]
        return Residual(_Vacancies(self._rule, rooms), stays)

    def _add_rows(self, resource: str, intervals: list[Interval], rooms: list[int]) -> dict[Exact, int]:
        """A row for each stretch of time that cannot take all. Returns the first row after each start and end."""
        changes: dict[Exact, int] = {}
        for _, start, end, _ in intervals:
            changes[start] = changes.get(start, 0) + 1
            changes[end] = changes.get(end, 0) - 1
        times = sorted(changes)
        first_row = {times[0]: len(rooms)}
        for (start, end), wanted in zip(pairwise(times), accumulate(map(changes.__getitem__, times)), strict=False):
            if wanted and wanted > (room := intervals[0][3] - self.peak(resource, start, end)):
                rooms.append(room)
            first_row[end] = len(rooms)
        return first_row

    def in_the_way(self, key: str, interval: Interval) -> Iterable[Id]:
        """The intervals that are under way at a moment when the resource is full."""
        ends = self._ends
        if not ends or not (count := self.peak(*interval[:3])):
            return ()
        moment = self._resources[key].fullest(*interval[1:3])
        begun = ends.irange((key, -inf, ""), (key, moment, "\U0010ffff"), reverse=True)
        under_way = (entry[2] for entry in islice(begun, LOOK_BACK) if ends[entry] > moment)
        return islice(under_way, min(count, MOST_NAMED))

    def gauges(self, intervals: Sequence[Interval]) -> dict[str, Gauge]:
        """Each resource at its fullest, in the time that the intervals span."""
        found = {}
        for resource, members in groups(map(itemgetter(0), intervals)).items():
            _, starts, ends, limits = zip(*map(intervals.__getitem__, members), strict=True)
            found[resource] = Gauge(self.peak(resource, min(starts), max(ends)), limits[-1])
        return found

    def limit_rows(self, intervals: Sequence[Interval]) -> list[LimitRow] | None:
        found = []
        entries = 0
        for resource, members in groups(map(itemgetter(0), intervals)).items():
            for row in self._tight_stretches(resource, {i: intervals[i] for i in members}):
                found.append(row)
                entries += len(row.members)
                if entries > CUT_ENTRIES * max(len(intervals), 10_000):
                    return None
        return found

    def _tight_stretches(self, resource: str, intervals: dict[int, Interval]) -> Iterator[LimitRow]:
        """A stretch of time is left out if the one beside it has all its intervals, and no more room."""
        starting: dict[Exact, list[int]] = {}
        ending: dict[Exact, list[int]] = {}
        for i, (_, start, end, _) in intervals.items():
            if start < end:
                starting.setdefault(start, []).append(i)
                ending.setdefault(end, []).append(i)
        limit = next(reversed(intervals.values()))[3]
        stretches = list(pairwise(sorted({*starting, *ending})))
        rooms = [max(limit - self.peak(resource, *stretch), 0) for stretch in stretches]
        under_way: set[int] = set()
        for n, (start, end) in enumerate(stretches):
            under_way.difference_update(ending.get(start, ()))
            under_way.update(starting.get(start, ()))
            follows_tighter = start not in starting and rooms[n - 1] <= rooms[n]
            precedes_tighter = end not in ending and rooms[n + 1] <= rooms[n]
            if len(under_way) > rooms[n] and not follows_tighter and not precedes_tighter:
                yield LimitRow(resource, sorted(under_way), [1.0] * len(under_way), rooms[n])


class _Vacancies(Rule[Stay]):
    """`no_overlap` beside what is pinned: the room differs from one stretch of time to the next.

    Its cuts are exact. Its k and its rows are those of the whole rule, which hold all the more.
    """

    has_rows = has_cuts = has_shape = True

    def __init__(self, rule: NoOverlap, rooms: list[int]) -> None:
        self._rule = rule
        self._rooms = rooms

    def piece_type(self) -> object:
        return Stay

    def read(self, fields: Fields) -> list[Stay]:
        raise TypeError("a residual rule is made for pieces that have been read")

    def index(self) -> Index[Stay]:
        return _Filling(self._rooms)

    def extendibility(self, sizes: Span | None) -> int:
        return self._rule.extendibility(sizes)

    @property
    def is_open_ended(self) -> bool:
        return self._rule.is_open_ended

    def size(self, stay: Stay) -> Exact | None:
        return self._rule.size(stay[1])

    def rows(self, stay: Stay) -> list[tuple[RowName, float]]:
        return self._rule.rows(stay[1])

    def entries(self, stays: Sequence[Stay]) -> "Entries":
        return self._rule.entries([interval for _, interval in stays])

    def cuts(self, stays: Sequence[Stay]) -> list[Cut] | None:
        if sum([len(rows) for rows, _ in stays]) > CUT_ENTRIES * len(stays):
            return None
        members: dict[int, list[int]] = {}
        for i, (rows, _) in enumerate(stays):
            for row in rows:
                members.setdefault(row, []).append(i)
        return [Cut(some, self._rooms[row]) for row, some in members.items() if len(some) > self._rooms[row]]

    def conflicts(self, stays: Sequence[Stay]) -> list[Cut] | None:
        return self.cuts(stays)

    def shape(self, stays: Sequence[Stay]) -> "Shape":
        import numpy as np

        from kextd.constraints.arrays import Runs

        first = np.array([rows.start for rows, _ in stays], np.intp)
        return Runs(first, np.array([rows.stop for rows, _ in stays], np.intp), np.array(self._rooms, np.intp))


class _Filling:
    """The index of `_Vacancies`."""

    def __init__(self, rooms: list[int]) -> None:
        self._rooms = rooms
        self._counts: list[list[int] | None] = [None] * len(rooms)
        self._full = [0] * len(rooms)

    def free(self, stay: Stay, among: int) -> int:
        for row in stay[0]:
            among &= ~self._full[row]
            if not among:
                break
        return among

    def add(self, stay: Stay, sets: int) -> None:
        for row in stay[0]:
            self._counts[row], filled = count_up(self._counts[row], self._rooms[row], sets)
            self._full[row] |= filled

    def nbytes(self) -> int:
        return 150 * len(self._rooms)

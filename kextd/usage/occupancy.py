"""The usage of `no_overlap`: how many pinned intervals are under way at each time, on each resource."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import TYPE_CHECKING

from sortedcontainers import SortedDict

from kextd.constraints.base import CUT_ENTRIES, Cut, Cuts, Index, RowName, Rows, Sized, Span, count_up, groups
from kextd.constraints.fields import Fields
from kextd.constraints.intervals import NoOverlap
from kextd.constraints.timelines import Interval
from kextd.expressions.values import Exact
from kextd.usage.base import Gauge, Residual, Row

if TYPE_CHECKING:
    from kextd.constraints.arrays import Entries, Shape

Booking = tuple[str, Exact, Exact]
"""The resource, the start and the end."""
Stay = tuple[range, Interval]
"""The rows of `Vacancies` that an interval draws on, and the interval."""


class Occupancy:
    """A step function of time for each resource."""

    use_type = Booking

    def __init__(self, rule: NoOverlap) -> None:
        self._rule = rule
        self._steps: SortedDict[tuple[str, Exact], int] = SortedDict()
        """By resource and time: how many are under way from then on. Each resource's last step is to 0."""

    def use(self, interval: Interval) -> Booking:
        return interval[:3]

    def add(self, booking: Booking) -> None:
        self._change(booking, 1)

    def remove(self, booking: Booking) -> Iterable[str]:
        self._change(booking, -1)
        return booking[:1]

    def _change(self, booking: Booking, by: int) -> None:
        resource, start, end = booking
        if start == end:
            return
        steps = self._steps
        first = resource, start
        last = resource, end
        before = self._before(first)
        steps.setdefault(first, before)
        steps.setdefault(last, self._before(last))
        for step in steps.irange(first, last, inclusive=(True, False)):
            steps[step] += by
        if steps[last] == self._before(last):
            del steps[last]
        if steps[first] == before:
            del steps[first]

    def _before(self, step: tuple[str, Exact]) -> int:
        earlier = next(self._steps.irange(maximum=step, inclusive=(True, False), reverse=True), None)
        return self._steps[earlier] if earlier else 0

    def peak(self, resource: str, start: Exact, end: Exact) -> tuple[int, Exact]:
        """The most that are under way at any time from `start` to before `end`, and such a time."""
        most = 0
        moment = start
        if start < end:
            for step in self._steps.irange(maximum=(resource, end), inclusive=(True, False), reverse=True):
                if step[0] != resource:
                    break
                if self._steps[step] > most:
                    most = self._steps[step]
                    moment = step[1]
                if step[1] <= start:
                    break
        return most, max(moment, start)

    def obstacles(self, intervals: Sequence[Interval]) -> list[str | None]:
        full = {interval for interval in set(intervals) if self.peak(*interval[:3])[0] >= interval[3]}
        return [interval[0] if interval in full else None for interval in intervals]

    def residual(self, intervals: Sequence[Interval]) -> Residual:
        if not self._steps or max(map(itemgetter(3), intervals), default=1) == 1:
            return Residual(self._rule, intervals)
        rooms: list[int] = []
        stays = [(range(0), interval) for interval in intervals]
        for resource, members in groups(map(itemgetter(0), intervals)).items():
            first_row = self._add_rows(resource, [intervals[i] for i in members], rooms)
            for i in members:
                _, start, end, _ = intervals[i]
                stays[i] = range(first_row[start], first_row[end]), intervals[i]
        return Residual(Vacancies(self._rule, rooms), stays)

    def _add_rows(self, resource: str, intervals: list[Interval], rooms: list[int]) -> dict[Exact, int]:
        """A row for each stretch of time that cannot take all. Returns the first row after each start and end."""
        changes: dict[Exact, int] = {}
        for _, start, end, _ in intervals:
            changes[start] = changes.get(start, 0) + 1
            changes[end] = changes.get(end, 0) - 1
        times = sorted(changes)
        first_row = {times[0]: len(rooms)}
        for (start, end), wanted in zip(pairwise(times), accumulate(map(changes.__getitem__, times)), strict=False):
            if wanted and wanted > (room := intervals[0][3] - self.peak(resource, start, end)[0]):
                rooms.append(room)
            first_row[end] = len(rooms)
        return first_row

    def with_limits(self, interval: Interval, limits: Sequence[Exact]) -> Interval:
        return *interval[:3], int(limits[0])

    def gauges(self, intervals: Sequence[Interval]) -> dict[str, Gauge]:
        """Each resource at its fullest, in the time that the intervals span."""
        found = {}
        for resource, members in groups(map(itemgetter(0), intervals)).items():
            _, starts, ends, limits = zip(*map(intervals.__getitem__, members), strict=True)
            found[resource] = Gauge(self.peak(resource, min(starts), max(ends))[0], limits[-1])
        return found

    def rows(self, intervals: Sequence[Interval]) -> list[Row] | None:
        found = []
        entries = 0
        for resource, members in groups(map(itemgetter(0), intervals)).items():
            for row in self._tight_stretches(resource, {i: intervals[i] for i in members}):
                found.append(row)
                entries += len(row.members)
                if entries > CUT_ENTRIES * max(len(intervals), 10_000):
                    return None
        return found

    def _tight_stretches(self, resource: str, intervals: dict[int, Interval]) -> Iterator[Row]:
        """A stretch of time is left out if the one beside it has all its intervals, and no more room."""
        starting: dict[Exact, list[int]] = {}
        ending: dict[Exact, list[int]] = {}
        for i, (_, start, end, _) in intervals.items():
            if start < end:
                starting.setdefault(start, []).append(i)
                ending.setdefault(end, []).append(i)
        limit = next(reversed(intervals.values()))[3]
        stretches = list(pairwise(sorted({*starting, *ending})))
        rooms = [max(limit - self.peak(resource, *stretch)[0], 0) for stretch in stretches]
        under_way: set[int] = set()
        for n, (start, end) in enumerate(stretches):
            under_way.difference_update(ending.get(start, ()))
            under_way.update(starting.get(start, ()))
            follows_tighter = start not in starting and rooms[n - 1] <= rooms[n]
            precedes_tighter = end not in ending and rooms[n + 1] <= rooms[n]
            if len(under_way) > rooms[n] and not follows_tighter and not precedes_tighter:
                yield Row(resource, sorted(under_way), [1.0] * len(under_way), rooms[n])


class _Filling:
    """The index of `Vacancies`."""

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


class Vacancies(Rows[Stay], Cuts[Stay], Sized[Stay]):
    """`no_overlap` beside what is pinned: the room differs from one stretch of time to the next.

    Its cuts are exact. Its k and its rows are those of the whole rule, which hold all the more.
    """

    piece_type = Stay

    def __init__(self, rule: NoOverlap, rooms: list[int]) -> None:
        self._rule = rule
        self._rooms = rooms

    def read(self, fields: Fields) -> list[Stay]:
        raise TypeError("a residual rule is made for pieces that have been read")

    def index(self) -> Index[Stay]:
        return _Filling(self._rooms)

    def extendibility(self, sizes: Span | None) -> int:
        return self._rule.extendibility(sizes)

    @property
    def open_ended(self) -> bool:
        return self._rule.open_ended

    def size(self, stay: Stay) -> Exact | None:
        return self._rule.size(stay[1])

    def rows(self, stay: Stay) -> Iterator[tuple[RowName, float]]:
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
        from kextd.constraints import arrays

        return arrays.runs([rows for rows, _ in stays], self._rooms)

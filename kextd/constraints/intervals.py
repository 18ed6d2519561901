"""The scheduling constraint: `no_overlap`."""

from bisect import bisect_right
from collections.abc import Hashable, Iterable, Iterator, Sequence
from decimal import Decimal
from functools import cached_property
from typing import ClassVar, Literal, cast

from pydantic import Field
from pydantic.dataclasses import dataclass

from kextd.constraints.base import CUT_ENTRIES, Cut, Cuts, Index, Rows, Rule, Sized, Span
from kextd.constraints.fields import Fields, storable
from kextd.constraints.stated import KeyName, Limited, Positive, Range, Roles, Whole, for_each
from kextd.constraints.timelines import Interval, Timelines
from kextd.errors import BadEvent, quote
from kextd.expressions import values
from kextd.expressions.values import EXACT, Exact
from kextd.settings import STRICT, FieldName

MOST_CELLS = 48
"""The most rows that one interval spans."""
SCALES = 3
"""With no declared range, cells come in powers of eight, and an interval draws on this many sizes of them."""
SPREADSHEET_DAYS = range(20_000, 80_000)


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
        return self._range.open_ended

    def size(self, interval: Interval) -> Exact | None:
        return storable(_length(interval[1], interval[2])) or None

    def read(self, fields: Fields) -> list[Interval]:
        starts = fields.amounts(self.start, values.moment)
        if self.end:
            ends = fields.amounts(self.end, values.moment)
        else:
            lengths = fields.amounts(self.length or "")
            ends = [storable(values.plain(EXACT.add(*pair))) for pair in zip(starts, lengths, strict=True)]
        lengths = list(map(_length, starts, ends))
        if lengths and not (min(lengths) in self._range and max(lengths) in self._range):
            fields.each(self._check, starts, lengths, blank=None)
        resources = fields.keys(self.per)
        limits = cast(list[int], self.read_limits(fields, resources, self.per))
        if not all(limits):
            fields.rule_out(not limit for limit in limits)
        return list(zip(resources, starts, ends, limits, strict=True))

    def _check(self, start: Exact, length: Exact) -> None:
        field = self.end or self.length or ""
        if length < 0 and not self.min_length:
            raise BadEvent(f"gives a length of {quote(length)}: it ends before it starts", field)
        if length not in self._range:
            serial = self.end and int(start) in SPREADSHEET_DAYS and 0 < length < (self.min_length or 0)
            hint = "; if these are a spreadsheet's day numbers, format the cells as dates" if serial else ""
            raise BadEvent(f"gives a length of {quote(length)}, outside {self._range.text}{hint}", field)

    def index(self) -> Index[Interval]:
        return Timelines()

    def carried(self, interval: Interval) -> Iterable[tuple[str, int]]:
        return ((interval[0], interval[3]),)

    @cached_property
    def _cell(self) -> tuple[int, int] | None:
        if not self.min_length or not self.max_length:
            return None
        return Decimal.as_integer_ratio(max(self.min_length, self.max_length / MOST_CELLS))

    def rows(self, interval: Interval) -> Iterator[tuple[Hashable, float]]:
        """Time is cut into cells, and the shares that intervals take of a cell sum to at most the limit."""
        resource, start, end, limit = interval
        if self._cell:
            yield from _shares(start, end, limit, self._cell, f" {resource}")
        elif start < end:
            top, bottom = _length(start, end).as_integer_ratio()
            finest = (top.bit_length() - bottom.bit_length() - 1) // 3
            for scale in range(finest, finest + SCALES):
                cell = (8**scale, 1) if scale >= 0 else (1, 8**-scale)
                yield from _shares(start, end, limit, cell, f"@{scale} {resource}")

    def cuts(self, intervals: Sequence[Interval]) -> list[Cut] | None:
        """The maximal cliques, by a sweep: what is under way just before an end that follows a start."""
        sweep = sorted(
            (resource, time, starts, i, limit)
            for i, (resource, start, end, limit) in enumerate(intervals)
            if start < end
            for time, starts in ((start, True), (end, False))
        )
        under_way: dict[int, None] = {}
        cliques, entries, grown = [], 0, False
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

    def optimum(self, intervals: Sequence[Interval], weights: Sequence[int]) -> list[int] | None:
        """Weighted interval scheduling, by dynamic programming over the resources laid end to end."""
        if self._stacks:
            return None
        chosen = [i for i, (_, start, end, _) in enumerate(intervals) if start == end]
        order = sorted(set(range(len(intervals))).difference(chosen), key=lambda i: (*intervals[i][::2], i))
        ends = [intervals[i][::2] for i in order]
        before = [bisect_right(ends, intervals[i][:2]) for i in order]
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


def _length(start: Exact, end: Exact) -> Exact:
    return end - start if type(start) is int is type(end) else values.plain(EXACT.subtract(end, start))


def _shares(start: Exact, end: Exact, limit: int, cell: tuple[int, int], suffix: str) -> Iterator[tuple[str, float]]:
    """The cells that an interval touches, and its share of the room in each. `cell` is their length, as a ratio."""
    (a, b), (c, d) = start.as_integer_ratio(), end.as_integer_ratio()
    whole = b * d * cell[0]
    (first, before), (last, within) = divmod(a * d * cell[1], whole), divmod(c * b * cell[1], whole)
    if first == last:
        yield f"{first}{suffix}", (within - before) / (whole * limit)
        return
    yield f"{first}{suffix}", (whole - before) / (whole * limit)
    for between in range(first + 1, last):
        yield f"{between}{suffix}", 1 / limit
    if within:
        yield f"{last}{suffix}", within / (whole * limit)

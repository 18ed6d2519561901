"""The scheduling constraint: `no_overlap`."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Hashable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import ClassVar, Literal

from pydantic.dataclasses import dataclass

from kextd.constraints import values
from kextd.constraints.base import CUT_ENTRIES, SETTINGS, Constraint, Cut, Event, FieldName, Index, Role
from kextd.constraints.values import EXACT, Exact, Positive
from kextd.errors import BadEvent, quote

Interval = tuple[str, Exact, Exact]
"""The value of `per`, the start and the end."""

MOST_CELLS = 48
"""The most rows that one interval spans."""


class _Timelines:
    """For each resource, a step function: `busy[i]` is the sets that use it from `times[i - 1]` to `times[i]`."""

    __slots__ = ("lines", "steps")

    def __init__(self) -> None:
        self.lines: dict[str, tuple[list[Exact], list[int]]] = {}
        self.steps = 0

    def free(self, footprint: Interval, among: int) -> int:
        resource, start, end = footprint
        if resource in self.lines:
            times, busy = self.lines[resource]
            for i in range(bisect_right(times, start), bisect_left(times, end) + 1):
                among &= ~busy[i]
                if not among:
                    break
        return among

    def add(self, footprint: Interval, sets: int) -> None:
        resource, start, end = footprint
        times, busy = self.lines.setdefault(resource, ([], [0]))
        for time in start, end:
            i = bisect_left(times, time)
            if i == len(times) or times[i] != time:
                times.insert(i, time)
                busy.insert(i, busy[i])
                self.steps += 1
        for i in range(bisect_right(times, start), bisect_left(times, end) + 1):
            busy[i] |= sets

    def nbytes(self) -> int:
        return 150 + 300 * len(self.lines) + 80 * self.steps


@dataclass(frozen=True, kw_only=True, config=SETTINGS)
class NoOverlap(Constraint[Interval]):
    """The half-open intervals from `start` to `end` are disjoint, for each value of `per`."""

    decimal: ClassVar[bool] = True
    type: Literal["no_overlap"] = "no_overlap"
    start: FieldName
    end: FieldName
    min_length: Positive
    max_length: Positive
    per: FieldName | None = None

    def __post_init__(self) -> None:
        if self.min_length > self.max_length:
            raise ValueError("min_length is greater than max_length")

    def extendibility(self) -> int:
        return math.ceil(Fraction(self.max_length) / Fraction(self.min_length)) + 1

    def roles(self) -> dict[str, Role]:
        times: dict[str, Role] = {self.start: "time", self.end: "time"}
        return {self.per: "key", **times} if self.per else times

    def read(self, event: Event) -> Interval:
        start = values.moment(event.get(self.start), self.start)
        end = values.moment(event.get(self.end), self.end)
        length = EXACT.subtract(end, start)
        if not self.min_length <= length <= self.max_length:
            bounds = f"min_length = {self.min_length} to max_length = {self.max_length}"
            raise BadEvent(f"gives a length of {quote(length)}, outside {bounds}", self.end)
        return values.key(event.get(self.per), self.per) if self.per else "", start, end

    def index(self) -> Index[Interval]:
        return _Timelines()

    @cached_property
    def _cell(self) -> tuple[int, int]:
        return Decimal.as_integer_ratio(max(self.min_length, self.max_length / MOST_CELLS))

    def rows(self, footprint: Interval) -> Iterator[tuple[Hashable, float]]:
        """Time is cut into cells, and the shares that disjoint intervals take of a cell sum to at most 1."""
        resource, start, end = footprint
        (first, before), (last, within) = self._locate(start), self._locate(end)
        if first == last:
            yield f"{first} {resource}", float(Fraction(*within) - Fraction(*before))
            return
        yield f"{first} {resource}", (before[1] - before[0]) / before[1]
        for cell in range(first + 1, last):
            yield f"{cell} {resource}", 1.0
        if within[0]:
            yield f"{last} {resource}", within[0] / within[1]

    def _locate(self, time: Exact) -> tuple[int, tuple[int, int]]:
        """The cell that a time lies in, and how far into it, as an exact ratio."""
        top, bottom = time.as_integer_ratio()
        cell, rest = divmod(top * self._cell[1], bottom * self._cell[0])
        return cell, (rest, bottom * self._cell[0])

    def cuts(self, footprints: Sequence[Interval]) -> list[Cut] | None:
        """The maximal cliques, by a sweep: what is under way just before an end that follows a start."""
        sweep = sorted(
            (resource, time, starts, i)
            for i, (resource, start, end) in enumerate(footprints)
            for time, starts in ((start, True), (end, False))
        )
        under_way: dict[int, None] = {}
        cliques, entries, grown = [], 0, False
        for _, _, starts, i in sweep:
            if starts:
                under_way[i] = None
            else:
                if grown and len(under_way) > 1:
                    cliques.append(Cut(list(under_way)))
                    if (entries := entries + len(under_way)) > CUT_ENTRIES * len(footprints):
                        return None
                del under_way[i]
            grown = starts
        return cliques

    def optimum(self, footprints: Sequence[Interval], weights: Sequence[int]) -> list[int]:
        """Weighted interval scheduling, by dynamic programming over the resources laid end to end."""
        order = sorted(range(len(footprints)), key=lambda i: footprints[i][::2])
        ends = [footprints[i][::2] for i in order]
        before = [bisect_right(ends, footprints[i][:2]) for i in order]
        best = [0]
        for i, earlier in zip(order, before, strict=True):
            best.append(max(best[-1], best[earlier] + weights[i]))
        chosen, n = [], len(order)
        while n:
            if best[n] == best[n - 1]:
                n -= 1
            else:
                chosen.append(order[n - 1])
                n = before[n - 1]
        return chosen

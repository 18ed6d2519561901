"""Greedy sets under rules that only count: each element draws on some rows, and each row has a room.

A row keeps its counters for all the sets in one integer, a few bits for each. A counter starts so that its top bit
stays set for as long as there is room. So one `&` tests all the sets, and one subtraction counts an element in.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import repeat

import numpy as np

from kextd.constraints.arrays import NO_KEY, Quota, Shapes
from kextd.constraints.base import bits

LONGEST_RUNS = 40
"""With more rows than this to an element, on average, an index that merges equal neighbours is faster."""


class CountedSets(ABC):
    """`GreedySets` by counters. Nearly all the time goes to the inner loops, so each subclass has its own."""

    def __init__(self, rooms: list[int], *, least_draw: int = 1) -> None:
        """A counter begins at its row's room less `least_draw`, below its top bit."""
        self._rooms = rooms
        self._least_draw = least_draw
        self._top = (max(rooms, default=1) - least_draw).bit_length()
        """The place of the top bit in a counter."""

    @abstractmethod
    def greedy(self, order: Sequence[int]) -> list[int]: ...

    @abstractmethod
    def _count_in(self, order: Iterable[int], masks: Iterable[int], counters: list[int]) -> dict[int, int]:
        """`feed`, where a mask has the top bits of its sets' counters."""

    def feed(self, order: Sequence[int], masks: Sequence[int]) -> dict[int, int]:
        top = self._top
        distinct = set(masks)
        ones = _spread((1 << max(distinct).bit_length()) - 1, top) >> top
        start = {room: ((1 << top) + room - self._least_draw) * ones for room in set(self._rooms)}
        counters = list(map(start.__getitem__, self._rooms))
        if not top:
            return self._count_in(order, masks, counters)
        spread = {mask: _spread(mask, top) for mask in distinct}
        taken = self._count_in(order, map(spread.__getitem__, masks), counters)
        return dict(zip(taken, map(_gathered, taken.values(), repeat(top)), strict=True))


def counted_sets(shapes: Shapes, size: int) -> CountedSets | None:
    """The fastest greedy sets for `size` elements. None if a timeline has long runs, or is not the only rule."""
    if shapes.timelines:
        runs, *others = shapes.timelines
        if others or shapes.quotas or shapes.budgets or (runs.end - runs.first).sum() > LONGEST_RUNS * size:
            return None
        return _Rows(list(map(range, runs.first.tolist(), runs.end.tolist())), runs.room.tolist())

    rooms: list[int] = []
    rows = [_rows_of(quota, rooms) for quota in shapes.quotas]
    if not shapes.budgets:
        if len(rows) == 2:
            return _TwoRows(rows[0], rows[1], rooms)
        return _Rows(list(zip(*rows, strict=True)) if rows else [()] * size, rooms)
    draws = [zip(column, repeat(1)) for column in rows]
    for budget in shapes.budgets:
        draws.append(zip([len(rooms) + account for account in budget.account], budget.cost, strict=True))
        rooms += budget.room
    return _Amounts(list(zip(*draws, strict=True)), rooms)


def _rows_of(quota: Quota, rooms: list[int]) -> list[int]:
    """Add a quota's rows to `rooms`, and return each element's. One with no key gets a row of its own."""
    key, room = quota
    if key.min() == NO_KEY:
        key = np.where(key == NO_KEY, len(room) + np.arange(len(key)), key)
        room = np.concatenate([room, np.ones(len(key), np.intp)])
    rows: list[int] = (key + len(rooms)).tolist()
    rooms += np.minimum(room, len(key)).tolist()
    return rows


class _Rows(CountedSets):
    """Each element draws 1 on each of its rows."""

    def __init__(self, rows: Sequence[Iterable[int]], rooms: list[int]) -> None:
        super().__init__(rooms)
        self._rows = rows

    def greedy(self, order: Sequence[int]) -> list[int]:
        rows_of = self._rows
        room = self._rooms.copy()
        taken = []
        for i in order:
            for row in rows_of[i]:
                if not room[row]:
                    break
            else:
                taken.append(i)
                for row in rows_of[i]:
                    room[row] -= 1
        return taken

    def _count_in(self, order: Iterable[int], masks: Iterable[int], counters: list[int]) -> dict[int, int]:
        rows_of = self._rows
        taken = {}
        for i, sets in zip(order, masks, strict=True):
            for row in rows_of[i]:
                sets &= counters[row]
                if not sets:
                    break
            if sets:
                taken[i] = sets
                one_each = sets >> self._top
                for row in rows_of[i]:
                    counters[row] -= one_each
        return taken


class _TwoRows(CountedSets):
    """The same for just two rows, as in a matching, at half the cost."""

    def __init__(self, firsts: list[int], seconds: list[int], rooms: list[int]) -> None:
        super().__init__(rooms)
        self._firsts = firsts
        self._seconds = seconds

    def greedy(self, order: Sequence[int]) -> list[int]:
        firsts = self._firsts
        seconds = self._seconds
        room = self._rooms.copy()
        taken = []
        for i in order:
            if room[firsts[i]] and room[seconds[i]]:
                taken.append(i)
                room[firsts[i]] -= 1
                room[seconds[i]] -= 1
        return taken

    def _count_in(self, order: Iterable[int], masks: Iterable[int], counters: list[int]) -> dict[int, int]:
        firsts = self._firsts
        seconds = self._seconds
        top = self._top
        taken = {}
        for i, mask in zip(order, masks, strict=True):
            if sets := mask & counters[firsts[i]] & counters[seconds[i]]:
                taken[i] = sets
                counters[firsts[i]] -= sets >> top
                counters[seconds[i]] -= sets >> top
        return taken


class _Amounts(CountedSets):
    """Each element draws any amount on each of its rows, up to the row's room."""

    def __init__(self, draws: Sequence[Iterable[tuple[int, int]]], rooms: list[int]) -> None:
        super().__init__(rooms, least_draw=0)
        self._draws = draws

    def greedy(self, order: Sequence[int]) -> list[int]:
        draws_of = self._draws
        room = self._rooms.copy()
        taken = []
        for i in order:
            for row, amount in draws_of[i]:
                if room[row] < amount:
                    break
            else:
                taken.append(i)
                for row, amount in draws_of[i]:
                    room[row] -= amount
        return taken

    def _count_in(self, order: Iterable[int], masks: Iterable[int], counters: list[int]) -> dict[int, int]:
        draws_of = self._draws
        top = self._top
        taken = {}
        for i, sets in zip(order, masks, strict=True):
            for row, amount in draws_of[i]:
                sets &= counters[row] - amount * (sets >> top)
                if not sets:
                    break
            if sets:
                taken[i] = sets
                for row, amount in draws_of[i]:
                    counters[row] -= amount * (sets >> top)
        return taken


@lru_cache(4096)
def _spread(mask: int, top: int) -> int:
    """The top bits of the counters of a mask's sets."""
    return sum([1 << (top + 1) * bit.bit_length() - 1 for bit in bits(mask)])


@lru_cache(4096)
def _gathered(top_bits: int, top: int) -> int:
    """The inverse of `_spread`."""
    return sum([1 << bit.bit_length() // (top + 1) - 1 for bit in bits(top_bits)])
